import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED
from torchdec.methods.baselines.spectral import Spectral
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import MethodState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network

GAINS = (10.0, 0.5)


class _Constants(NamedTuple):
    step: float  # 1/η
    dual_step: float  # 1/τ
    alpha: float
    weight: float  # θ_k over the sum of the θ so far


class State(MethodState):
    x: Tensor  # `block.x` is u
    x_hat: Tensor
    mean: Tensor  # the answer
    y: Tensor  # the dual variable
    w: Tensor  # W y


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
    state_type = State
    copies = 6
    assumes = (FIXED,)

    strongly_convex: bool = False
    one_exchange: bool = False

    def check(self, r: float) -> None:
        if self.strongly_convex and r == 0:
            raise ValueError("The option strongly_convex of 'dcs' needs a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, block: Block[State], clock: Clock) -> None:
        state = block.state
        state.x = block.x
        state.x_hat = block.x
        state.mean = block.x
        state.y = torch.zeros_like(block.x)
        state.w = torch.zeros_like(block.x)

    def exchanges(self, block: Block[State], iteration: int) -> int:
        return 1 if self.one_exchange else 2

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep | None:
        def take(g: Tensor) -> None:
            state = block.state
            k = clock.iteration + 1
            t = clock.t + 1
            beta = (t + 1) / k + (t - 1) / 2 if self.strongly_convex else t / 2
            block.step_size = step = self._constants(block, k).step
            block.x.lerp_(state.x - step * (state.w + steps.with_penalties(block, g)), 1 / (1 + beta))
            state.x_hat.lerp_(block.x, 2 / (t + 1) if self.strongly_convex else 2 * (t + 1) / (t * (t + 3)))

        return None if clock.exchange else take

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        if clock.exchange and block.compress:  # The workers' y never agree, so each direction needs its own reference.
            return Message(gradients=state.y[block.neighbours.worker], by_link=True)
        if clock.exchange:
            return Message(gradients=state.y)
        return (block.x + self._constants(block, clock.iteration + 2).alpha * (state.x_hat - state.x),)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        k = clock.iteration + 1
        mixed = neighbours.gossip(message[0])
        if clock.exchange:
            state.w = mixed
        else:
            (state.w if self.one_exchange else state.y).add_(mixed, alpha=self._constants(block, k + 1).dual_step)
            state.x = block.x
            state.mean = state.mean.lerp(state.x_hat, self._constants(block, k).weight)

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.mean

    def _constants(self, block: Block[State], k: int) -> _Constants:
        norm = self._eigenvalues[1] ** (0.5 if self.one_exchange else 1)
        if self.strongly_convex:
            return _Constants(
                2 / (k * block.r), (k + 1) * block.r / (4 * norm**2), k / (k + 1), 2 * (k + 1) / (k * (k + 3))
            )
        return _Constants(block.lr / (2 * norm), 1 / (norm * block.lr or math.inf), 1.0, 1 / k)
