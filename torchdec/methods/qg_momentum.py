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
class QgMomentum(Scheduled):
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
    gains = (2.0, 0.1)

    momentum: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fraction("momentum", self.momentum, one=False)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x0, b.state.buffer = b.x, torch.zeros_like(b.x)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, self._eta(b, clock), pull=-self.momentum * b.state.buffer)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, eta_t = b.state, clock.T * self._eta(b, clock) or math.inf
        b.x -= neighbours.gossip(message[0])
        s.buffer.lerp_((s.x0 - b.x) / eta_t, 1 - self.momentum)
        s.x0 = b.x
