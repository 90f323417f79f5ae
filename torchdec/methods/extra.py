from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.networks import Network
from torchdec.transport import Neighbours

SHARE_OF_LARGEST_STEP = 0.9


@dataclass(frozen=True)
class Extra(Method):
    """EXTRA, and with an L1 penalty PG-EXTRA (Shi, Ling, Wu and Yin, 2015).

        x ← prox(x − Wx − s − η ∇F(x))        s ← s + Wx/2

    It needs η < (2 − λ₊)/L.
    """

    name = "extra"
    copies = 3
    assumes = (FIXED, SMOOTH)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return SHARE_OF_LARGEST_STEP * (2 - max(network.eigenvalues()[1], 1)) / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.s = torch.zeros_like(b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.mean_gradient(b, clock, l1=False)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        w_x = neighbours.gossip(message[0])
        b.x = b.prox(b.x - w_x - b.state.s - b.lr * b.state.gradient, b.lr)
        b.state.s += w_x / 2
