from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import GradientState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network
from torchdec.support import checks


class State(GradientState):
    d: Tensor
    before: Tensor  # ∇F(x⁻)
    phi: Tensor  # a column: the push-sum weights


@dataclass(frozen=True, kw_only=True)
class Sonata(Method):
    """SONATA (Scutari and Sun, 2019), with the linear surrogate, for changing and one-way links.

    With C the matrix by which `Push` splits, and from φ = 1:

        y = d + (∇F(x) − ∇F(x⁻))/φ        x̂ = prox(x − ηy)
        φ⁺ = Cφ        x ← C(φ (x + a(x̂ − x)))/φ⁺        d ← C(φy)/φ⁺

    Args:
        damping: a, at most 1.
    """

    name = "sonata"
    state_type = State
    copies = 4
    one_way = True
    assumes = (SMOOTH,)

    damping: float = 0.2

    def __post_init__(self) -> None:
        checks.fraction("damping", self.damping, zero=False)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.d = torch.zeros_like(block.x)
        block.state.before = torch.zeros_like(block.x)
        block.state.phi = block.x.new_ones(len(block.x), 1)

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep:
        return steps.mean_gradient(block, clock, l1=False)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        y = state.d + (state.gradient - state.before) / state.phi
        x = block.x.lerp(block.prox(block.x - block.lr * y, block.lr), self.damping)
        return Message(parameters=x, gradients=y, control=state.phi)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        x, y, phi = message
        block.x, state.phi = neighbours.push(x, phi)
        state.d, _ = neighbours.push(y, phi)
        state.before = state.gradient
