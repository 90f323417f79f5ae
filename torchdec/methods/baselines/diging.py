from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import GradientState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network

GAIN = 0.25


class State(GradientState):
    d: Tensor  # the tracked gradient, less the worker's own


@dataclass(frozen=True)
class Diging(Method):
    """DIGing (Nedić, Olshevsky and Shi, 2017), for changing networks.

        y = d + ∇F(x)        x ← x − Wx − ηy        d ← d − Wy

    y tracks the mean gradient. The theory's η is far smaller than the default.
    """

    name = "diging"
    state_type = State
    copies = 3
    overlap = "late"
    assumes = (SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return GAIN * (2 - max(network.eigenvalues()[1], 1)) ** 2 / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.d = torch.zeros_like(block.x)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return Message(parameters=block.x, gradients=block.state.d + block.state.gradient)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        w_x, w_y = map(neighbours.gossip, message)
        block.x -= w_x + block.lr * (block.state.d + block.state.gradient)
        block.state.d -= w_y
