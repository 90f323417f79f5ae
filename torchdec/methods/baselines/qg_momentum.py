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
    x0: Tensor  # x at the start of the round
    buffer: Tensor  # the momentum m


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
    state_type = State
    copies = 3
    assumes = (FIXED, SMOOTH)
    overlap = "late"
    supports_peer_loss = True
    gains = (2.0, 0.1)

    momentum: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.fraction("momentum", self.momentum, one=False)

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x0 = block.x
        block.state.buffer = torch.zeros_like(block.x)

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep:
        return steps.proximal(block, self._eta(block, clock), pull=-self.momentum * block.state.buffer)

    def rejoin(self, block: Block[State], x: Tensor) -> None:
        block.x.copy_(x)
        block.state.x0.copy_(x)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        eta_t = clock.T * self._eta(block, clock) or math.inf
        block.x -= neighbours.gossip(message[0])
        state.buffer.lerp_((state.x0 - block.x) / eta_t, 1 - self.momentum)
        state.x0 = block.x
