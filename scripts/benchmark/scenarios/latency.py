"""How long answers take on a large ledger at 1,000 requests a second, of which 80% are reads."""

import json
import random
import secrets
from statistics import median, quantiles

from ..bench import Bench
from ..open_loop import send_at_rate
from ..population import BRAND_SLUG
from ..report import Limit, Limits
from ..throughput import NODE_MIB_MAX
from ..wrk import run_wrk

PER_SECOND = 1_000
SHARES = {"status": 75, "search": 5, "activation": 20}
P95_MS_MAX = {"status": 50, "activation": 100, "search": 200}


def run(bench: Bench) -> Limits:
    with bench.large_ledger(bench.licenses) as loaded:
        keys = loaded.keys.read_text().split()
        api_key = loaded.ledger.run("brand", "new-key", BRAND_SLUG)["api_key"]
        with loaded.ledger.serve({}) as api:
            runs = []
            # The first run only warms up.
            for _ in range(1 + bench.load.rounds):
                kinds = random.choices(list(SHARES), list(SHARES.values()), k=PER_SECOND * bench.load.seconds)
                requests = [(kind, _request(kind, keys, api_key)) for kind in kinds]
                runs.append(send_at_rate(api.url, requests, PER_SECOND))
            # Far more keys than the default cache holds.
            run_wrk(api.url, "status.lua", loaded.keys, 2 * bench.load.seconds)
            run_wrk(api.url, "activate.lua", loaded.keys, 2 * bench.load.seconds)
            memory = Limit("Peak memory, default caches filled", api.peak_mib(), NODE_MIB_MAX, "MiB")

    def percentile_ms(kind: str, percent: int) -> float:
        return 1e3 * median(quantiles(run[kind], n=100)[percent - 1] for run in runs[1:])

    return Limits(
        [
            Limit(
                f"p95 of {kind}, {bench.licenses:,} licenses",
                percentile_ms(kind, 95),
                bound,
                "ms",
                f"p50 {percentile_ms(kind, 50):.1f} ms, p99 {percentile_ms(kind, 99):.1f} ms",
            )
            for kind, bound in P95_MS_MAX.items()
        ]
        + [memory]
    )


def _request(kind: str, keys: list[str], api_key: str) -> bytes:
    key, header, body = random.choice(keys), "", ""
    if kind == "status":
        line = f"GET /api/v1/licenses/{key}/status"
    elif kind == "search":
        customer = f"buyer-{random.randint(1, len(keys))}@example.com"
        line = f"GET /api/v1/brands/licenses/search?customer_email={customer}"
        header = f"X-API-Key: {api_key}\r\n"
    else:
        line = "POST /api/v1/products/activations"
        body = json.dumps({"license_key": key, "instance_identifier": f"{secrets.token_hex(8)}.example.com"})
    return f"{line} HTTP/1.1\r\nHost: bench\r\n{header}Content-Length: {len(body)}\r\n\r\n{body}".encode()
