from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import dual
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Rows
from torchdec.methods.damped import LARGEST_EIGENVALUE, LASTING_ROUNDS
from torchdec.transport import Neighbours
from torchdec.transport.codecs import Logarithmic, Scaled
from torchdec.transport.modulo import Modulo
from torchdec.transport.parcel import Codecs

PULL_ON_LASTING_LINKS = 0.95  # With MEMORY and the cap on W, a fixed network is stable up to 1.05.
PULL_ON_NEW_LINKS = 0.2
MEMORY = 0.9
TRACKING = 0.02
SMOOTHING = 0.8
X_BITS, S_BITS, V_BITS = 10, 5, 7


@dataclass(frozen=True)
class Corrected(Method):
    """The default of `decentralize`: the user's optimizer, with each worker's own bias taken out. It has no proof.

    Two corrections sum to zero over the workers: p is quick and acts on the steps, y is exact and acts on the
    gradients. With v the optimizer's second moments, if it has any, a round is

        T times:  x ← x − p/T        g = ∇f(x) − y        s ← s + 0.2 g/T        a step of the optimizer along g

        v ← v − W v
        W_ij ← W_ij · min(1, (4/3) / (W_ii + W_jj))
        V_ij = 0.95 W_ij if the link was there in the last two rounds as well, else 0.2 W_ij
        p ← 0.9 (p + V x)        x ← x − W x        y ← y + 0.02 W s        s ← 0.8 s

    A worker sends x, s and v, and its answer is its last x. A worker alone takes just the optimizer's steps.
    docs/methods.md gives the reason for each term.
    """

    name = "corrected"
    copies = 4
    local_optimizer = "required"
    for_real_links = True

    def start(self, b: Block, clock: Clock) -> None:
        b.state.p, b.state.y, b.state.s = (torch.zeros_like(b.x) for _ in range(3))

    def before_local_step(self, b: Block, g: Tensor, rows: Rows, clock: Clock) -> Tensor:
        state = b.state
        b.x[rows].sub_(state.p[rows], alpha=1 / clock.T)
        g = g - state.y[rows]
        state.s[rows].add_(g, alpha=(1 - SMOOTHING) / clock.T)
        return g

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.x, b.state.s, *b.moments

    def codecs(self, b: Block, compress: bool) -> Codecs:
        return (Modulo(X_BITS), Scaled(S_BITS), *(Logarithmic(V_BITS) for _ in b.moments)) if compress else ()

    def rejoin(self, b: Block, x: Tensor) -> None:
        b.x.copy_(x)
        b.state.p.zero_()

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state, (x, s, *moments) = b.state, message
        for own, v in zip(b.moments, moments, strict=True):
            own.sub_(neighbours.gossip(v, scratch=b.scratch)).clamp_(min=0)  # Rounding could leave it below.

        neighbours = neighbours.capped(LARGEST_EIGENVALUE)
        lasting, pull = neighbours.lasting(LASTING_ROUNDS), PULL_ON_LASTING_LINKS
        if lasting is not neighbours:
            pull = PULL_ON_NEW_LINKS
            state.p.add_(lasting.gossip(x, scratch=b.scratch), alpha=PULL_ON_LASTING_LINKS - pull)
        w_x = neighbours.gossip(x, scratch=b.scratch)
        state.p.add_(w_x, alpha=pull).mul_(MEMORY)
        b.x.sub_(w_x)

        dual.shift(b, neighbours, s, TRACKING)
        state.s.mul_(SMOOTHING)
