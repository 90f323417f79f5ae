import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.spectral import Spectral
from torchdec.networks import Network
from torchdec.transport import Neighbours

GAINS = (10.0, 0.5)


class _Constants(NamedTuple):
    step: float  # 1/η
    dual_step: float  # 1/τ
    alpha: float
    weight: float  # θ_k over the sum of the θ so far


@dataclass(frozen=True, kw_only=True)
class Dcs(Spectral):
    """Decentralized communication sliding (Lan, Lee and Zhou, 2020), for non-smooth problems on a fixed network.

    Iteration k, from 1, takes two exchanges:

        for t = 1..T, from u = x:   u ← (x + β_t u − (w + ∇F(u))/η_k)/(1 + β_t)        x̂ = Σ ℓ_t u_t / Σ ℓ_t
        y ← y + W(u + α_{k+1}(x̂ − x))/τ_{k+1}        w = Wy        x ← u                 answer: Σ θ_k x̂_k / Σ θ_k

        convex:            α = θ = 1   η = 2λ₊/lr   τ = λ₊·lr   ℓ_t = t + 1   β_t = t/2
        strongly convex:   α = k/(k+1)   θ = k + 1   η = kr/2   τ = 4λ₊²/((k+1)r)   ℓ_t = t   β_t = (t+1)/k + (t−1)/2

    With T in proportion to K, the gap falls as 1/K and as 1/K². The published rule has lr = 1.

    Args:
        strongly_convex: take the second set of constants, which needs r > 0 and ignores lr.
        one_exchange: w ← w + W(...)/τ, with √λ₊ for λ₊. This variant is not the published method.
        lambda_min, lambda_max: replace the network's λ₋ and λ₊.
    """

    name = "dcs"
    copies = 6
    assumes = (FIXED,)

    strongly_convex: bool = False
    one_exchange: bool = False

    def check(self, r: float) -> None:
        if self.strongly_convex and r == 0:
            raise ValueError("The option strongly_convex of 'dcs' needs a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, b: Block, clock: Clock) -> None:
        s = b.state
        s.x, s.x_hat, s.mean, s.y, s.w = b.x, b.x, b.x, torch.zeros_like(b.x), torch.zeros_like(b.x)

    def exchanges(self, b: Block, iteration: int) -> int:
        return 1 if self.one_exchange else 2

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep | None:
        def take(g: Tensor) -> None:
            s, k, t = b.state, clock.iteration + 1, clock.t + 1
            beta = (t + 1) / k + (t - 1) / 2 if self.strongly_convex else t / 2
            b.step_size = step = self._constants(b, k).step
            b.x.lerp_(s.x - step * (s.w + steps.with_penalties(b, g)), 1 / (1 + beta))
            s.x_hat.lerp_(b.x, 2 / (t + 1) if self.strongly_convex else 2 * (t + 1) / (t * (t + 3)))

        return None if clock.exchange else take

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        return (s.y if clock.exchange else b.x + self._constants(b, clock.iteration + 2).alpha * (s.x_hat - s.x),)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, k, mixed = b.state, clock.iteration + 1, neighbours.gossip(message[0])
        if clock.exchange:
            s.w = mixed
        else:
            (s.w if self.one_exchange else s.y).add_(mixed, alpha=self._constants(b, k + 1).dual_step)
            s.x, s.mean = b.x, s.mean.lerp(s.x_hat, self._constants(b, k).weight)

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.mean

    def _constants(self, b: Block, k: int) -> _Constants:
        norm = self._eigenvalues[1] ** (0.5 if self.one_exchange else 1)
        if self.strongly_convex:
            return _Constants(2 / (k * b.r), (k + 1) * b.r / (4 * norm**2), k / (k + 1), 2 * (k + 1) / (k * (k + 3)))
        return _Constants(b.lr / (2 * norm), 1 / (norm * b.lr or math.inf), 1.0, 1 / k)
