"""What requests cost at a brand with thousands of products, releases, bundles and API keys."""

import io
import zipfile
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ..bench import Bench
from ..growth import growth
from ..population import Population
from ..report import Limit, Limits
from ..staff import Staff

LARGE = 3_000
SMALL = 3
SITE = "https://example.com"
CUSTOMER = "customer@example.com"


@dataclass(frozen=True)
class Brand:
    """Its paths ask for its newest product, which a search from the start would find last."""

    staff: Staff
    slug: str
    size: int
    license: Any
    last_cursors: dict[str, str]

    @property
    def product(self) -> str:
        return f"product-{self.size}"

    def seat(self, site: str) -> dict[str, str]:
        return {"license_key": self.license["license_key_str"], "instance_identifier": site}

    def audit(self, ending: str) -> object:
        return self.staff.call("GET", f"/audit/license-keys/{self.license['license_key_id']}{ending}")

    def last_page(self, path: str) -> object:
        return self.staff.call("GET", f"{path}?cursor={self.last_cursors[path]}")

    def order(self, path: str, **what: str) -> object:
        return self.staff.call("POST", path, {"customer_email": CUSTOMER, **what})

    def rename_and_read(self, number: int) -> object:
        self.staff.call("PATCH", "/brands/products/product-1", {"name": f"Renamed {number}"})
        return self.staff.call("GET", "/brands/products?limit=1")


PATHS: dict[str, Callable[[Brand, int], object]] = {
    "A key's history": lambda brand, _: brand.audit("/events"),
    "A key at an instant": lambda brand, _: brand.audit(f"?at={brand.license['created_at']}"),
    "A key's page": lambda brand, _: brand.staff.get(f"/console/keys/{brand.license['license_key_id']}"),
    "The report": lambda brand, _: brand.staff.call("GET", "/audit/report"),
    "The last page of products": lambda brand, _: brand.last_page("/brands/products"),
    "The last page of bundles": lambda brand, _: brand.last_page("/brands/bundles"),
    "The last page of API keys": lambda brand, _: brand.last_page("/brands/api-keys"),
    "The last page of releases": lambda brand, _: brand.last_page(_releases(brand.product)),
    "The form to provision": lambda brand, _: brand.staff.get("/console/provision"),
    "An update check": lambda brand, _: brand.staff.call("POST", "/products/updates", brand.seat(SITE)),
    "EDD's version by name": lambda brand, _: brand.staff.get(
        f"/edd/{brand.slug}?edd_action=get_version&item_name=PRODUCT+{brand.size}"
    ),
    "An activation": lambda brand, n: brand.staff.call("POST", "/products/activations", brand.seat(f"pc{n}")),
    "A deactivation": lambda brand, n: brand.staff.call(
        "POST", "/products/deactivations", brand.seat(f"pc{n}")
    ),
    "Provisioning a license": lambda brand, _: brand.order("/brands/licenses", product_slug=brand.product),
    "Provisioning a bundle": lambda brand, _: brand.order("/brands/license-keys", bundle_slug=brand.product),
    "A read after a change": Brand.rename_and_read,
    "Adding a product": lambda brand, n: _add_product(brand.staff, brand.size + 1 + n),
    "Publishing a release": lambda brand, n: brand.staff.publish(brand.product, f"2.{n}", _package()),
}


def run(bench: Bench) -> Limits:
    with bench.fixtures.copy(Population(licenses=1, activations=1)) as loaded:
        large_key, small_key = (
            loaded.ledger.run("brand", "create", slug, "--name", slug)["api_key"]
            for slug in ("large", "small")
        )
        with (
            loaded.ledger.serve({}) as api,
            closing(Staff(api.url, large_key)) as of_large,
            closing(Staff(api.url, small_key)) as of_small,
        ):
            large, small = _fill(of_large, "large", LARGE), _fill(of_small, "small", SMALL)
            # Until autovacuum does this, the plans are those for the nearly empty tables at the start.
            loaded.ledger.database.query("ANALYZE")
            return Limits([_measure(title, small, large) for title in PATHS])


def _measure(title: str, small: Brand, large: Brand) -> Limit:
    def seconds(brand: Brand, number: int) -> float:
        PATHS[title](brand, number)
        return brand.staff.last_seconds

    return growth(f"{title}, {LARGE:,} products against {SMALL}", seconds, small, large)


def _fill(staff: Staff, slug: str, size: int) -> Brand:
    for number in range(1, size + 1):
        product = _add_product(staff, number)
        staff.call("POST", "/brands/bundles", {"slug": product, "name": product, "product_slugs": [product]})
        staff.call("POST", "/brands/api-keys", {"scope": "product", "product_slug": product})
    for number in range(size):
        staff.publish(product, f"1.{number}", _package())
    sold = staff.call("POST", "/brands/licenses", {"customer_email": CUSTOMER, "product_slug": product})
    lists = ["/brands/products", "/brands/bundles", "/brands/api-keys", _releases(product)]
    brand = Brand(staff, slug, size, sold, {path: _last_cursor(staff, path) for path in lists})
    staff.call("POST", "/products/activations", brand.seat(SITE))
    staff.sign_in()
    return brand


def _add_product(staff: Staff, number: int) -> str:
    slug = f"product-{number}"
    product = {"slug": slug, "name": f"Product {number}", "external_ids": {"edd_item_id": number}}
    staff.call("POST", "/brands/products", product)
    return slug


def _releases(product: str) -> str:
    return f"/brands/products/{product}/releases"


def _last_cursor(staff: Staff, path: str) -> str:
    """That of a page with only the list's last item."""
    cursor = ""
    for limit in 100, 1:
        while following := staff.call("GET", f"{path}?limit={limit}&cursor={cursor}")["next_cursor"]:
            cursor = following
    return cursor


def _package() -> bytes:
    package = io.BytesIO()
    with zipfile.ZipFile(package, "w") as archive:
        archive.writestr("plugin/plugin.php", "<?php")
    return package.getvalue()
