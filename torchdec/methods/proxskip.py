import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import SCHEDULES, Scheduled
from torchdec.support import checks
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class ProxSkip(Scheduled):
    """Decentralized ProxSkip, or Scaffnew (Mishchenko, Malinovsky, Stich and Richtárik, 2022), with a fixed T.

        T times:  a proximal step of size η along ∇f(x) − y
        y ← y − c·Wx/(ηT)        x ← x − Wx

    Args:
        dual_step: c.
        schedule: as for `Gossip`. The published method has a constant step, and a random T.
    """

    name = "proxskip"
    copies = 2
    assumes = (FIXED, SMOOTH)
    gains = (16.0, 0.5)

    dual_step: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("dual_step", self.dual_step)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.y, b.state.peak_lr = torch.zeros_like(b.x), 0.0

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, self._eta(b, clock), pull=b.state.y)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, w_x = b.state, neighbours.gossip(message[0])
        s.peak_lr = max(s.peak_lr, b.lr)  # Dividing by an η that a scheduler has cut would blow y up.
        eta_t = clock.T * SCHEDULES[self.schedule](s.peak_lr, b.r, clock) or math.inf
        s.y.sub_(w_x, alpha=self.dual_step / eta_t)
        b.x -= w_x
