"""Two nodes write to one brand, so they take turns at its counter and outdate each other's caches."""

from dataclasses import replace

from ..bench import Bench
from ..pgbench import Baseline
from ..report import Limit, Limits
from ..throughput import Throughput, measure

LOSS_PERCENT_MAX = 20


def work(bench: Bench) -> Throughput:
    return Throughput(
        title="Activation, two nodes",
        script="activate.lua",
        keys=bench.busy.keys,
        baseline=Baseline.INSERT,
        ratio_min=0,
        statements_max=4.99,
        events_per_request=1,
        nodes=2,
    )


def run(bench: Bench) -> Limits:
    """Each side gets a ledger of its own, since an activation costs more on a key that has had many."""
    results = []
    for nodes, title in ((1, "Activation, one node"), (2, "Activation, two nodes")):
        with bench.fresh_busy() as loaded:
            results.append(
                measure(bench, replace(work(bench), title=title, nodes=nodes, keys=loaded.keys), loaded)
            )
    one, two = results
    share = two.ratio / one.ratio
    detail = f"{share:.2f} times one node's ratio"
    return Limits([Limit("Lost with two nodes", 100 * (1 - share), LOSS_PERCENT_MAX, "%", detail)], results)
