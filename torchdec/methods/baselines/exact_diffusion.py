from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import FIXED, NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import GradientState
from torchdec.mixing import Neighbours
from torchdec.networks import Network


class State(GradientState):
    correction: Tensor  # x − ψ⁻, which sums to zero over the workers


@dataclass(frozen=True)
class ExactDiffusion(Method):
    """Exact diffusion (Yuan, Ying, Zhao and Sayed, 2019). It needs η < 2/L, on any fixed network.

        ψ = x − η ∇F(x)        v = ψ + x − ψ⁻        x ← v − Wv/2

    ψ⁻ is the last iteration's ψ, and at first x.
    """

    name = "exact_diffusion"
    state_type = State
    copies = 3
    assumes = (FIXED, SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.correction = torch.zeros_like(block.x)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        block.x += block.state.correction - block.lr * block.state.gradient
        return (block.x,)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        half = neighbours.gossip(message[0]) / 2
        block.x -= half
        block.state.correction -= half
