"""Fills the ledger through the real API."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from .api import Api
from .ledger import Ledger

LOADERS = 16
PRODUCT_SLUG = "editor"


@dataclass(frozen=True)
class KeyFiles:
    """Files with one license key a line. Every license has unlimited seats and one active site."""

    busy: Path
    single: Path


def load_customers(ledger: Ledger, busy_count: int, folder: Path) -> KeyFiles:
    api_key = ledger.run("brand", "create", "acme", "--name", "Acme")["api_key"]
    with ledger.serve({}) as api, ThreadPoolExecutor(LOADERS) as pool:
        with api.connect() as connection:
            product = {"slug": PRODUCT_SLUG, "name": "Editor", "duration_days": 365}
            connection.post("/brands/products", product, api_key)
        shares = [range(first, busy_count + 1, LOADERS) for first in range(LOADERS)]
        loaded = pool.map(lambda customers: _provision(api, api_key, customers), shares)
        single_key, *busy_keys = [key for share in loaded for key in share]
    ledger.database.query("VACUUM ANALYZE")

    files = KeyFiles(busy=folder / "busy-keys.txt", single=folder / "single-key.txt")
    files.busy.write_text("\n".join(busy_keys))
    files.single.write_text(single_key)
    return files


def _provision(api: Api, api_key: str, customers: range) -> list[str]:
    keys = []
    with api.connect() as connection:
        for customer in customers:
            order = {"customer_email": f"buyer-{customer}@example.com", "product_slug": PRODUCT_SLUG}
            key = connection.post("/brands/licenses", order, api_key)["license_key_str"]
            seat = {"license_key": key, "instance_identifier": f"https://{customer}.example.com"}
            connection.post("/products/activations", seat, api_key)
            keys.append(key)
    return keys
