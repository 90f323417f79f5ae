from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.networks import Network
from torchdec.transport import Neighbours

GAIN = 0.25


@dataclass(frozen=True)
class Diging(Method):
    """DIGing (Nedić, Olshevsky and Shi, 2017), for changing networks.

        y = d + ∇F(x)        x ← x − Wx − ηy        d ← d − Wy

    y tracks the mean gradient. The theory's η is far smaller than the default.
    """

    name = "diging"
    copies = 3
    assumes = (SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return GAIN * (2 - max(network.eigenvalues()[1], 1)) ** 2 / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.d = torch.zeros_like(b.x)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.x, b.state.d + b.state.gradient

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        w_x, w_y = map(neighbours.gossip, message)
        b.x -= w_x + b.lr * (b.state.d + b.state.gradient)
        b.state.d -= w_y
