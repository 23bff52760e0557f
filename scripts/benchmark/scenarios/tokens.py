"""Active sites ask for signed tokens, beside bare RSA-4096 signing on every core."""

import os
import re
from dataclasses import dataclass
from statistics import median

from ..bench import Bench
from ..process import BenchmarkError, output_of
from ..throughput import WARM_UP_SECONDS
from ..wrk import run_wrk

RATIO_MIN = 0.6


@dataclass(frozen=True)
class Result:
    per_second: float
    bare_per_second: float
    p95_ms: float

    @property
    def ratio(self) -> float:
        return self.per_second / self.bare_per_second

    @property
    def meets_targets(self) -> bool:
        return self.ratio >= RATIO_MIN

    def rows(self) -> list[dict[str, str]]:
        row = {
            "Work": "Signed tokens, busy keys",
            "Tokens/s": f"{self.per_second:,.0f}",
            "p95 ms": f"{self.p95_ms:.1f}",
            "openssl speed rsa4096/s": f"{self.bare_per_second:,.0f}",
            "Ratio": f"{self.ratio:.2f}",
            "Target": f"{RATIO_MIN:.2f}",
            "Verdict": "met" if self.meets_targets else "MISSED",
        }
        return [row]


def run(bench: Bench) -> Result:
    busy, seconds = bench.busy, bench.load.seconds
    busy.ledger.run("signing-key", "list")
    runs, baselines = [], []
    with busy.ledger.serve({}) as api:
        run_wrk(api.url, "token.lua", busy.keys, WARM_UP_SECONDS)
        for _ in range(bench.load.rounds):
            baselines.append(_bare_signatures_per_second(seconds))
            runs.append(run_wrk(api.url, "token.lua", busy.keys, seconds))
    return Result(
        median(run.per_second for run in runs), median(baselines), median(run.p95_ms for run in runs)
    )


def _bare_signatures_per_second(seconds: int) -> float:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    options = ["-mr", "-elapsed", "-seconds", str(seconds), "-multi", str(cores)]
    report = output_of(["openssl", "speed", *options, "rsa4096"])
    # The total over all processes; each one's own line starts with "Got:".
    if not (total := re.search(r"^\+F2:\d+:4096:([\d.]+)", report, re.MULTILINE)):
        raise BenchmarkError(f"openssl printed no rate:\n{report}")
    return float(total[1])
