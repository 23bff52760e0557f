"""One module per scenario, each with a function `run`."""

from collections.abc import Callable

from ..measure import Bench, Result
from . import activation, activation_one_key, status, status_uncached

# In running order. Reads come first, so that they always meet the ledger as it was loaded.
SCENARIOS: dict[str, Callable[[Bench], Result]] = {
    "status": status.run,
    "status-uncached": status_uncached.run,
    "activation": activation.run,
    "activation-one-key": activation_one_key.run,
}
