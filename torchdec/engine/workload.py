"""Workers that take different numbers of local steps, or have different shares of the objective.

The method takes the same number of steps on every worker. One that computes fewer gradients uses each for several of
them, and one that computes more averages them. So no worker counts for less, whatever the method.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.engine.buffer import FlatBlock
from torchdec.mixing.product import column
from torchdec.support import checks


@dataclass
class HeldGradient:
    held_gradient: Tensor


def checked_steps(local_steps: Any) -> int | list[int]:
    if _is_list(local_steps):
        return [checks.integer("Each entry of local_steps", count) for count in np.asarray(local_steps).tolist()]
    return checks.integer("local_steps", local_steps)


def checked_weight(weight: Any) -> float | list[float] | None:
    if _is_list(weight):
        return [checks.positive("Each entry of weight", own) for own in np.asarray(weight).tolist()]
    if isinstance(weight, Tensor):
        weight = weight.item()
    return None if weight is None else checks.positive("weight", weight)


def _is_list(value: Any) -> bool:
    return not isinstance(value, Number | str) and np.ndim(value) == 1 and len(value) > 0


class Workload:
    """A *call* is one gradient of this process's workers, and a *step* is one local step of the method.

    Args:
        steps: in a round.
        own_calls: in a round, for each of this process's workers.
        weights: of those workers, in any unit.
    """

    def __init__(self, steps: int, own_calls: Sequence[int], weights: Sequence[float] | None = None) -> None:
        self.steps = steps
        self.calls = max(own_calls)
        self.weights = np.ones(len(own_calls)) if weights is None else np.array(weights)
        self.factors: np.ndarray | None = None  # the weights divided by their mean over all workers, unless all are 1
        self.is_even = min(own_calls) == self.calls == steps
        self.waiting = 0  # the calls whose gradients have not led to a step yet
        self._own_calls = np.array(own_calls)

    def set_mean_weight(self, mean: float) -> None:
        factors = self.weights / (mean or 1.0)
        self.factors = None if np.allclose(factors, 1, rtol=1e-12, atol=0) else factors

    def calls_made(self, steps: int) -> int:
        k, t = divmod(steps, self.steps)
        return k * self.calls + -(-t * self.calls // self.steps) + self.waiting

    def steps_due(self, steps: int) -> int:
        """Return how many steps the next call leads to, after so many."""
        return 1 if self.is_even else (self.calls_made(steps) + 1) * self.steps // self.calls - steps

    def gradient(self, block: FlatBlock, g: Tensor, steps: int, is_weighted: bool = True) -> Tensor:
        """Return the gradient that the next steps use, from this call's, which stays as it is."""
        if self._own_calls.min() < self.calls or self.calls > self.steps:
            g = self._with_held(block, g, self.calls_made(steps) % self.calls)
        return g * column(self.factors, g) if is_weighted and self.factors is not None else g

    def _with_held(self, block: FlatBlock, g: Tensor, call: int) -> Tensor:
        held = block.part(HeldGradient) or block.add_part(HeldGradient(g.clone()))
        is_due = -(-call * self._own_calls // self.calls) * self.calls // self._own_calls == call
        if self.waiting:
            held.held_gradient.lerp_(g, column(is_due / (1 + self.waiting), g))
        else:
            held.held_gradient = torch.where(column(is_due, g).bool(), g, held.held_gradient)
        return held.held_gradient.clone()
