import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import SCHEDULES
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours

GAINS = (8.0, 0.5)


@dataclass(frozen=True, kw_only=True)
class KGt(Method):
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

    outer_step: float = 1.0
    schedule: str = "damped"

    def __post_init__(self) -> None:
        checks.positive("outer_step", self.outer_step)
        checks.one_of("schedule", self.schedule, SCHEDULES)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.y = b.x, torch.zeros_like(b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, SCHEDULES[self.schedule](b.lr, b.r, clock), pull=b.state.y)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.state.x.lerp(b.x, self.outer_step), b.state.x - b.x

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, (w_x, w_movement) = b.state, map(neighbours.gossip, message)
        s.y += w_movement / (clock.T * SCHEDULES[self.schedule](b.lr, b.r, clock) or math.inf)
        s.x = b.x = s.x.lerp(b.x, self.outer_step) - w_x
