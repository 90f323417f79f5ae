from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours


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
    copies = 4
    one_way = True
    assumes = (SMOOTH,)

    damping: float = 0.2

    def __post_init__(self) -> None:
        checks.fraction("damping", self.damping, zero=False)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.d, b.state.before, b.state.phi = torch.zeros_like(b.x), torch.zeros_like(b.x), b.x.new_ones(len(b.x), 1)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.mean_gradient(b, clock, l1=False)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        y = s.d + (s.gradient - s.before) / s.phi
        return b.x.lerp(b.prox(b.x - b.lr * y, b.lr), self.damping), y, s.phi

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, (x, y, phi) = b.state, message
        (b.x, s.phi), (s.d, _) = neighbours.push(x, phi), neighbours.push(y, phi)
        s.before = s.gradient
