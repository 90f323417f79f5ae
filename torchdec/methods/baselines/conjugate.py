"""For dual methods, which need the gradient of the conjugate: ∇F*(z) = argmin F(u) − z·u."""

import math
import warnings
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.baselines.spectral import Spectral
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import MethodState
from torchdec.networks import Network
from torchdec.support import checks

_MARGIN = 3.0
_MOST_SILENT_ROUNDS = 4


class ConjugateState(MethodState):
    u: Tensor  # the estimate of ∇F*(z), and the answer; `block.x` is its extrapolation
    z: Tensor
    inner_steps: int  # for the present z
    conjugate_calls: int  # how often ∇F* was solved for


S = TypeVar("S", bound=ConjugateState)


@dataclass(frozen=True, kw_only=True)
class Conjugate(Spectral):
    """The local steps are Nesterov's method on F(u) − z·u, from the last solution. L = 1/lr and μ = `weight_decay`."""

    inner: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("inner", self.inner)

    def check(self, r: float) -> None:
        if r == 0:
            raise ValueError(f"The method '{self.name}' needs a strongly convex problem. Use a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, block: Block[S], clock: Clock) -> None:
        block.state.u = block.x
        block.state.z = torch.zeros_like(block.x)
        block.state.inner_steps = block.state.conjugate_calls = 0
        if _MOST_SILENT_ROUNDS * clock.T < (needed := self._steps_needed(block)) < math.inf:
            warnings.warn(
                f"The method '{self.name}' takes {math.ceil(needed):,} local steps for each gradient of the conjugate, "
                f"and sends nothing meanwhile. With local_steps={clock.T}, most rounds are silent, so raise that.",
                stacklevel=6,
            )

    def local_step(self, block: Block[S], clock: Clock) -> steps.LocalStep | None:
        def take(g: Tensor) -> None:
            state = block.state
            u = block.x - block.lr * (steps.with_penalties(block, g) - state.z)
            block.x = u + (1 - root(block)) / (1 + root(block)) * (u - state.u)
            block.step_size = block.lr
            state.u = u
            state.inner_steps += 1

        return take

    def answer(self, block: Block[S], clock: Clock) -> Tensor:
        return block.state.u

    def _steps_needed(self, block: Block[S]) -> float:
        """The outer momentum is damped by √(μ/L), and a larger relative error than that would make it unstable."""
        rate = root(block)
        return self.inner * (_MARGIN - math.log(rate)) / rate if rate else math.inf

    def _is_solved(self, block: Block[S]) -> bool:
        return block.state.inner_steps >= self._steps_needed(block)

    def _solve_for(self, block: Block[S], z: Tensor) -> None:
        state = block.state
        state.z = z
        state.inner_steps = 0
        state.conjugate_calls += 1
        block.x = state.u


def root(block: Block[S]) -> float:
    """Return √(μ/L)."""
    return min(1.0, math.sqrt(block.r * block.lr))
