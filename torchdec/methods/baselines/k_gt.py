import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import Scheduled
from torchdec.methods.state import MethodState
from torchdec.mixing import Neighbours
from torchdec.support import checks


class State(MethodState):
    x: Tensor  # `block.x` is u
    y: Tensor  # the correction of the gradient


@dataclass(frozen=True, kw_only=True)
class KGt(Scheduled):
    """K-GT (Liu, Lin, Koloskova and Stich, 2023): gradient tracking with local steps.

        T times, from u = x:  a proximal step of size η along ∇f(u) − y
        y ← y + W(x − u)/(ηT)        x ← (I − W)(x + η_s (u − x))

    Args:
        outer_step: η_s.
        schedule: as for `Gossip`. The published method has a constant step.
    """

    name = "k_gt"
    state_type = State
    copies = 3
    assumes = (FIXED, SMOOTH)
    gains = (8.0, 0.5)

    outer_step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("outer_step", self.outer_step)

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x = block.x
        block.state.y = torch.zeros_like(block.x)

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep:
        return steps.proximal(block, self._eta(block, clock), pull=block.state.y)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return block.state.x.lerp(block.x, self.outer_step), block.state.x - block.x

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        w_x, w_movement = map(neighbours.gossip, message)
        state.y += w_movement / (clock.T * self._eta(block, clock) or math.inf)
        state.x = block.x = state.x.lerp(block.x, self.outer_step) - w_x
