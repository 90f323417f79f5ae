from dataclasses import dataclass

from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.block import Block, Clock
from torchdec.methods.schedules import Scheduled
from torchdec.methods.state import MethodState
from torchdec.mixing import Message, Neighbours


class State(MethodState):
    w: Tensor  # a column: the push-sum weights


@dataclass(frozen=True, kw_only=True)
class Push(Scheduled):
    """Subgradient-push (Nedić and Olshevsky), for links that may work in one direction only.

    A worker holds a numerator u and a weight w, starting at 1, and takes subgradients at x = u / w:

        T times:  u ← u − η ∇f(x)                 (the penalties by their proximal step)
        u ← A u,  w ← A w                         A_ij = 1 / (1 + out-degree of j) for i = j and each link j → i

    The state is x and w, so the local step on x has size η / w. A is as above, unless the network has a
    user's own weights.

    Args:
        schedule: as for `Gossip`.
    """

    name = "push"
    state_type = State
    copies = 1
    one_way = True
    overlap = "late"
    gains = (4.0, 1.0)

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.w = block.x.new_ones(len(block.x), 1)

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep:
        return steps.proximal(block, self._eta(block, clock), pace=1 / block.state.w)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return Message(parameters=block.x, control=block.state.w)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        x, w = neighbours.push(*message)
        if block.overlap:  # The steps since the message was sent have changed u.
            x += (block.x - neighbours.own(message[0])) * (block.state.w / w)
        block.x, block.state.w = x, w
