"""For methods whose constants come from the eigenvalues of a fixed W, and Chebyshev's acceleration of gossip."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdec.methods.base import Method
from torchdec.methods.extras import CONSTANTS_OF_THE_NETWORK
from torchdec.methods.state import MethodState
from torchdec.networks import Network
from torchdec.support import checks


@dataclass(frozen=True, kw_only=True)
class Spectral(Method):
    """`lambda_min` and `lambda_max` replace λ₋ and λ₊, which are `network.eigenvalues()`."""

    why_all_workers = CONSTANTS_OF_THE_NETWORK

    lambda_min: float | None = None
    lambda_max: float | None = None

    def __post_init__(self) -> None:
        for option in ("lambda_min", "lambda_max"):
            if getattr(self, option) is not None:
                checks.positive(option, getattr(self, option))
        if self.lambda_min and self.lambda_max and self.lambda_min > self.lambda_max:
            raise ValueError(f"lambda_min is {self.lambda_min:g}, which is above lambda_max, {self.lambda_max:g}.")

    def prepare(self, network: Network, rounds: int) -> Self:
        low = self.lambda_min or network.eigenvalues()[0]
        high = self.lambda_max or network.eigenvalues()[1]
        return replace(self, lambda_min=low, lambda_max=high)

    @property
    def _eigenvalues(self) -> tuple[float, float]:
        assert self.lambda_min is not None and self.lambda_max is not None  # `prepare` has seen to both.
        return self.lambda_min, self.lambda_max


class ChebyshevState(MethodState):
    v: Tensor  # the vector that P is applied to
    d: Tensor  # d_j
    d_before: Tensor  # d_{j−1}


class Chebyshev(NamedTuple):
    """A polynomial P of W with degree N = ⌊√(λ₊/λ₋)⌋, whose eigenvalues p₋ and p₊ lie close together (Scaman et al.).

    P v takes N exchanges: call `begin`, then N times send `message` and give W times it to `advance`. The state holds
    the partial products d_j = P_j v, not v − d_j, so that rounding scales with the disagreement.
    """

    low: float
    high: float

    @property
    def degree(self) -> int:
        return int(math.sqrt(self.high / self.low) + 1e-9)

    @property
    def eigenvalues(self) -> tuple[float, float]:
        root = math.sqrt(self.high / self.low)
        c = ((root - 1) / (root + 1)) ** self.degree
        return (1 - c) ** 2 / (1 + c**2), (1 + c) ** 2 / (1 + c**2)

    def begin(self, state: ChebyshevState, v: Tensor) -> None:
        state.v = v
        state.d = torch.zeros_like(v)
        state.d_before = torch.zeros_like(v)

    def message(self, state: ChebyshevState) -> Tensor:
        return state.v - state.d

    def advance(self, state: ChebyshevState, mixed: Tensor, j: int) -> Tensor:
        """Return d_{j+1}, which is P v after the last exchange."""
        d = state.d.add(mixed, alpha=2 / (self.high + self.low))
        if j:
            angle = math.acosh(c := (self.high + self.low) / (self.high - self.low))
            d = state.d_before.lerp(d, 2 * c * math.cosh(j * angle) / math.cosh((j + 1) * angle))
        state.d_before = state.d
        state.d = d
        return d
