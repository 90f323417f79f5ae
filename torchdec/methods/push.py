from dataclasses import dataclass

from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import SCHEDULES
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class Push(Method):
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

    schedule: str = "damped"

    def __post_init__(self) -> None:
        checks.one_of("schedule", self.schedule, SCHEDULES)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(self.gains)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.w = b.x.new_ones(len(b.x), 1)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.proximal(b, SCHEDULES[self.schedule](b.lr, b.r, clock), pace=1 / b.state.w)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.x, b.state.w

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        b.x, b.state.w = neighbours.push(*message)
