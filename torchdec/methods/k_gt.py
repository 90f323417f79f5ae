import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import Scheduled
from torchdec.support import checks
from torchdec.transport import Neighbours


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
    copies = 3
    assumes = (FIXED, SMOOTH)
    gains = (8.0, 0.5)

    outer_step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("outer_step", self.outer_step)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.y = b.x, torch.zeros_like(b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, self._eta(b, clock), pull=b.state.y)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.state.x.lerp(b.x, self.outer_step), b.state.x - b.x

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, (w_x, w_movement) = b.state, map(neighbours.gossip, message)
        s.y += w_movement / (clock.T * self._eta(b, clock) or math.inf)
        s.x = b.x = s.x.lerp(b.x, self.outer_step) - w_x
