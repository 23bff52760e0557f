"""One module per scenario, each with a function `run`."""

from collections.abc import Callable

from ..bench import Bench
from ..report import Outcome
from ..throughput import Throughput
from . import (
    activation,
    activation_one_key,
    activation_two_nodes,
    bulk,
    export,
    importing,
    large_brand,
    latency,
    lists,
    long_key,
    rebuild,
    scale,
    status,
    status_uncached,
    storage,
    stripe_backlog,
    tokens,
    verify,
    verify_bundle,
)

# In running order. Reads come first, so that they always meet the ledger as it was loaded.
SCENARIOS: dict[str, Callable[[Bench], Outcome]] = {
    "status": status.run,
    "status-uncached": status_uncached.run,
    "tokens": tokens.run,
    "activation": activation.run,
    "activation-two-nodes": activation_two_nodes.run,
    "activation-one-key": activation_one_key.run,
    "long-key": long_key.run,
    "storage": storage.run,
    "stripe-backlog": stripe_backlog.run,
    "large-brand": large_brand.run,
    "import": importing.run,
    "bulk": bulk.run,
    "latency": latency.run,
    "scale": scale.run,
    "lists": lists.run,
    "verify": verify.run,
    "rebuild": rebuild.run,
    "export": export.run,
    "verify-bundle": verify_bundle.run,
}

# The scenarios that `--against` can run on two binaries, in the same order.
COMPARABLE: dict[str, Callable[[Bench], Throughput]] = {
    "status": status.work,
    "status-uncached": status_uncached.work,
    "activation": activation.work,
    "activation-two-nodes": activation_two_nodes.work,
    "activation-one-key": activation_one_key.work,
}
