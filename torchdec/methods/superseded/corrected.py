from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.compressors.base import Codecs
from torchdec.compressors.codecs import LogQuantizer, UniformQuantizer
from torchdec.compressors.modulo import ModuloQuantizer
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Rows
from torchdec.methods.one_vector import LARGEST_EIGENVALUE, PERSISTENT_ROUNDS
from torchdec.methods.state import DualState
from torchdec.mixing import Message, Neighbours

PULL_ON_PERSISTENT_LINKS = 0.95  # With MEMORY and the cap on W, a fixed network is stable up to 1.05.
PULL_ON_NEW_LINKS = 0.2
MEMORY = 0.9
TRACKING = 0.02
SMOOTHING = 0.8
X_BITS = 10
S_BITS = 5
V_BITS = 7


class State(DualState):
    p: Tensor  # the correction of the steps
    s: Tensor  # a moving average of the corrected gradient


@dataclass(frozen=True)
class Corrected(Method):
    """The user's optimizer, with each worker's own bias taken out. It has no proof.

    It sends up to three times as much as `OneVector`, and diverges on some periodic networks.

    Two corrections sum to zero over the workers: p is quick and acts on the steps, y is exact and acts on the
    gradients. With v the optimizer's second moments, if it has any, a round is

        T times:  x ← x − p/T        g = ∇f(x) − y        s ← s + 0.2 g/T        a step of the optimizer along g

        v ← v − W v
        W_ij ← W_ij · min(1, (4/3) / (W_ii + W_jj))
        V_ij = 0.95 W_ij if the link was there in the last two rounds as well, else 0.2 W_ij
        p ← 0.9 (p + V x)        x ← x − W x        y ← y + 0.02 W s        s ← 0.8 s

    A worker sends x, s and v, and its answer is its last x. A worker alone takes just the optimizer's steps.
    docs/explanation/other_methods.md gives the reason for each term.
    """

    name = "corrected"
    state_type = State
    copies = 4
    local_optimizer = "required"
    overlap = "late"
    supports_peer_loss = True

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.p, block.state.y, block.state.s = (torch.zeros_like(block.x) for _ in range(3))

    def before_local_step(self, block: Block[State], g: Tensor, rows: Rows, clock: Clock) -> Tensor:
        state = block.state
        block.x[rows].sub_(state.p[rows], alpha=1 / clock.T)
        g = g - state.y[rows]
        state.s[rows].add_(g, alpha=(1 - SMOOTHING) / clock.T)
        return g

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return Message(parameters=block.x, gradients=block.state.s, second_moments=block.moments)

    def codecs(self, block: Block[State], compress: bool) -> Codecs:
        return (
            (ModuloQuantizer(X_BITS), UniformQuantizer(S_BITS), *(LogQuantizer(V_BITS) for _ in block.moments))
            if compress
            else ()
        )

    def rejoin(self, block: Block[State], x: Tensor) -> None:
        block.x.copy_(x)
        block.state.p.zero_()

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        x, grad_ema, *moments = message
        for own, v in zip(block.moments, moments, strict=True):
            own.sub_(neighbours.gossip(v, scratch=block.scratch)).clamp_(min=0)  # Rounding could leave it below.

        neighbours = neighbours.capped(LARGEST_EIGENVALUE)
        persistent = neighbours.persistent(PERSISTENT_ROUNDS)
        pull = PULL_ON_PERSISTENT_LINKS
        if persistent is not neighbours:
            pull = PULL_ON_NEW_LINKS
            state.p.add_(persistent.gossip(x, scratch=block.scratch), alpha=PULL_ON_PERSISTENT_LINKS - pull)
        w_x = neighbours.gossip(x, scratch=block.scratch)
        state.p.add_(w_x, alpha=pull).mul_(MEMORY)
        block.x.sub_(w_x)

        block.shift_dual(neighbours, grad_ema, TRACKING)
        state.s.mul_(SMOOTHING)
