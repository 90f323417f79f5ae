"""What a run does where its user has named nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchdec import methods
from torchdec.support import checks
from torchdec.training.problem import Plan

TOLERANCE, MOST_ROUNDS = 1e-3, 5000
NAMED = ("rounds", "local_steps", "lr", "batch_size")


class Choice(NamedTuple):
    method: methods.Method
    rounds: int
    local_steps: int
    tolerance: float  # 0 for none


def choose(method: methods.Method | None, tolerance: float | None, named: Mapping[str, Any], compiled: bool) -> Choice:
    """None stands for what was left open. `named` has the keys `NAMED`; `compiled` is whether the kernel will run.

    Whoever names one of those, and no tolerance, has planned a run of a fixed length, and gets `Damped`.
    """
    if method is None:
        planned = tolerance is None and any(named[key] is not None for key in NAMED)
        method = methods.Adaptive() if compiled and not planned else methods.Damped()
    open_ended = compiled and not method.has_horizon
    usual = {"rounds": MOST_ROUNDS if open_ended else Plan.rounds, "local_steps": Plan.local_steps}
    rounds, local_steps = (value if named[key] is None else named[key] for key, value in usual.items())
    if tolerance is None:
        tolerance = TOLERANCE if open_ended else 0
    return Choice(method, rounds, local_steps, checks.non_negative("The tolerance", tolerance))
