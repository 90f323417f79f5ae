from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.compressors import Qsgd, RandomK, Sign, TopK
from torchdec.compressors.base import Codec, Codecs
from torchdec.methods import steps
from torchdec.methods.base import FIXED
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import Scheduled
from torchdec.methods.state import MethodState
from torchdec.mixing import Neighbours
from torchdec.support import checks


class State(MethodState):
    h: Tensor  # the copy of x that the neighbours know
    s: Tensor  # W h


@dataclass(frozen=True, kw_only=True)
class Choco(Scheduled):
    """CHOCO-SGD (Koloskova, Stich and Jaggi, 2019), with local steps. Its s must stay W h, so W must not change.

        T times:  a proximal step of size η along ∇f(x)
        q = Q(x − h)        h ← h + q        s ← s + W q        x ← x − γ s

    A worker sends q, packed. h and s start at 0.

    Args:
        compressor: Q. "top_k" keeps the largest `share` of the numbers, and "random_k" a random one, the same on all
            workers. "sign" sends signs and the mean magnitude. "qsgd" rounds to `levels` steps of the norm. A
            compressor that the run gets as `compress=` takes its place.
        consensus_step: γ. The coarser Q is, the smaller it must be.
        schedule: as for `Gossip`.
    """

    name = "choco"
    state_type = State
    copies = 3
    overlap = "late"
    assumes = (FIXED,)
    gains = (4.0, 1.0)

    compressor: str = "sign"
    share: float = 0.25
    levels: int = 7
    consensus_step: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("compressor", self.compressor, ("top_k", "random_k", "sign", "qsgd"))
        checks.fraction("consensus_step", self.consensus_step, zero=False)
        self._compressors()  # They check their own options.

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.h = torch.zeros_like(block.x)
        block.state.s = torch.zeros_like(block.x)

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep:
        return steps.proximal(block, self._eta(block, clock))

    def codecs(self, block: Block[State], compress: bool) -> Codecs:
        return [self._compressors()[self.compressor]]

    def _compressors(self) -> dict[str, Codec]:
        return {"top_k": TopK(self.share), "random_k": RandomK(self.share), "sign": Sign(), "qsgd": Qsgd(self.levels)}

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return (block.x - block.state.h,)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        (q,) = message
        state.h += neighbours.own(q)
        state.s += neighbours.gossip(q)
        block.x -= self.consensus_step * state.s
