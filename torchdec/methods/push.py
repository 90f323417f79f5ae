from dataclasses import dataclass

from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import Scheduled
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class Push(Scheduled):
    """Subgradient-push (Nedić and Olshevsky), for links that may work in one direction only.

    A worker holds a numerator u and a weight w, starting at 1, and takes subgradients at x = u / w:

        T times:  u ← u − η ∇f(x)                 (the penalties by their proximal step)
        u ← A u,  w ← A w                         A_ij = 1 / (1 + out-degree of j) for i = j and each link j → i

    The state is x and w, so the local step on x has size η / w. The network's `weights` play no part.

    Args:
        schedule: as for `Gossip`.
    """

    name = "push"
    copies = 1
    one_way = True
    gains = (4.0, 1.0)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.w = b.x.new_ones(len(b.x), 1)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, self._eta(b, clock), pace=1 / b.state.w)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.x, b.state.w

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        b.x, b.state.w = neighbours.push(*message)
