"""What the overview and a page of each list cost on a ledger, and on one ten times its size."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from ..bench import Bench
from ..growth import growth
from ..population import BRAND_SLUG, PRODUCT_SLUG
from ..report import Limit, Limits
from ..staff import Staff

LICENSES = "/api/v1/brands/licenses"
UNSOLD = "unsold"
# A filter that matches nothing is the worst case, since it cannot stop at a full page.
PATHS = {
    "The overview's figures": "/api/v1/brands/analytics",
    "The overview's page": "/console/overview",
    "Licenses": LICENSES,
    "Licenses, the last page": LICENSES + "?cursor={last_license}",
    "Licenses by status": LICENSES + "?status=valid",
    "Licenses by status, none": LICENSES + "?status=cancelled",
    "Licenses by product": LICENSES + f"?product_slug={PRODUCT_SLUG}",
    "Licenses by product, none": LICENSES + f"?product_slug={UNSOLD}",
    "Licenses by product and status, none": LICENSES + f"?product_slug={PRODUCT_SLUG}&status=suspended",
    "Licenses by expiry": LICENSES + "?expires_before=9999-01-01",
    "Licenses by expiry, none": LICENSES + "?expires_before=2000-01-01",
    "Licenses by product and expiry, none": LICENSES
    + f"?product_slug={PRODUCT_SLUG}&expires_before=2000-01-01",
    "A license's activations": LICENSES + "/{last_license}",
    "Search by email": LICENSES + "/search?customer_email=buyer-7@example.com",
    "The desk's newest licenses": "/console",
    "The desk's search by site": "/console?q=7.example.com",
    "Organizations": "/api/v1/brands/organizations",
    "Stripe's events": "/api/v1/brands/stripe-events?state=unapplied",
    "Events": "/api/v1/audit/events?from=50000",
    "Events by type": "/api/v1/audit/events?type=LicenseProvisioned",
}


@dataclass(frozen=True)
class Brand:
    staff: Staff
    last_license: str


def run(bench: Bench) -> Limits:
    with _brand(bench, bench.licenses // 10) as small, _brand(bench, bench.licenses) as large:
        return Limits(
            [_measure(f"{title}, {bench.licenses:,} licenses", PATHS[title], small, large) for title in PATHS]
        )


def _measure(title: str, path: str, small: Brand, large: Brand) -> Limit:
    def seconds(brand: Brand, _: int) -> float:
        brand.staff.get(path.format(last_license=brand.last_license))
        return brand.staff.last_seconds

    return growth(title, seconds, small, large)


@contextmanager
def _brand(bench: Bench, licenses: int) -> Iterator[Brand]:
    with bench.large_ledger(licenses) as loaded:
        api_key = loaded.ledger.run("brand", "new-key", BRAND_SLUG)["api_key"]
        last_license = loaded.ledger.database.query("SELECT id FROM read.licenses ORDER BY id DESC LIMIT 1")
        with loaded.ledger.serve({}) as api, closing(Staff(api.url, api_key)) as staff:
            products = json.loads(staff.get("/api/v1/brands/products"))["products"]
            if all(product["slug"] != UNSOLD for product in products):
                staff.call("POST", "/brands/products", {"slug": UNSOLD, "name": "Unsold"})
            staff.sign_in()
            yield Brand(staff, last_license)
