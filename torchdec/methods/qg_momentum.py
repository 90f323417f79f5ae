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

GAINS = (2.0, 0.1)


@dataclass(frozen=True, kw_only=True)
class QgMomentum(Method):
    """Quasi-global momentum, QG-DSGDm (Lin, Karimireddy, Stich and Jaggi, 2021), with local steps.

        T times, from x₀ = x:  a proximal step of size η along ∇f(x) + βm
        x ← x − Wx        m ← βm + (1 − β)(x₀ − x)/(ηT)

    Nothing cancels a worker's own bias, so only a falling step reaches the optimum.

    Args:
        momentum: β.
        schedule: as for `Gossip`.
    """

    name = "qg_momentum"
    copies = 3
    assumes = (FIXED, SMOOTH)

    momentum: float = 0.9
    schedule: str = "damped"

    def __post_init__(self) -> None:
        checks.fraction("momentum", self.momentum, one=False)
        checks.one_of("schedule", self.schedule, SCHEDULES)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x0, b.state.buffer = b.x, torch.zeros_like(b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, SCHEDULES[self.schedule](b.lr, b.r, clock), pull=-self.momentum * b.state.buffer)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, eta_t = b.state, clock.T * SCHEDULES[self.schedule](b.lr, b.r, clock) or math.inf
        b.x -= neighbours.gossip(message[0])
        s.buffer.lerp_((s.x0 - b.x) / eta_t, 1 - self.momentum)
        s.x0 = b.x
