import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import dual, steps
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import SCHEDULES
from torchdec.networks import Network
from torchdec.transport import Neighbours
from torchdec.transport.codecs import Brief, Scaled
from torchdec.transport.modulo import Modulo
from torchdec.transport.parcel import Codecs

LARGEST_EIGENVALUE = 4 / 3
LASTING_ROUNDS = 2
DISTANCE_GAIN, MOVEMENT_GAIN = 0.5, 0.25
ERROR_MEMORY = 0.85
LEAST_AVERAGING = 0.5
MOMENTUM_MEMORY, MOMENTUM_GAIN = 0.85, 0.1
SHARE_OF_OLDEST = 1 / 8
X_BITS, Q_BITS = 7, 4


@dataclass(frozen=True)
class Damped(Method):
    """The optimizer's default: `Optimal`'s dual variable and error feedback, damped and not accelerated. No proof.

    Each worker's y learns how its own gradient differs from the mean; the y sum to zero. From x = x₀, a round is

        η = lr · (1 − k/K)² / (1 + 6k/K + lr·T·r·k/4)
        T times:  x ← soft_threshold(x − η (∇f(x) − y), η·l1) / (1 + ηr)

        W_ij ← W_ij · min(1, (4/3) / (W_ii + W_jj))          s = max(age, highest age so far / 8)
        V_ij = W_ij / max(s_i, s_j) if the link was there in the last two rounds as well, else 0
        q = x − x₀ + m        y ← y − (V x / 2 + W q / 4) / (ηT)        m ← 0.85 (q − W q)
        x ← x − max(1, 1 / (2 W_ii)) · W x                              age ← age · (1 − W_ii) + 1
        v ← 0.85 v + 0.1 (x − x₀)        x ← x + v

    A worker sends x, q and s, and its answer is its last x. What is frozen, or has lr = 0, only takes x ← x − W x.
    docs/methods.md gives the reason for each term.
    """

    name = "damped"
    copies = 5
    for_real_links = True
    gains = (30.0, 0.75)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(self.gains)

    def start(self, b: Block, clock: Clock) -> None:
        s = b.state
        s.x0 = b.x.clone()
        s.y, s.m, s.v = (torch.zeros_like(b.x) for _ in range(3))
        s.age, s.oldest, s.pace = (b.x.new_ones(len(b.x), 1) for _ in range(3))
        s.braked, s.peak_lr = False, 0.0

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        s = b.state
        s.peak_lr = max(s.peak_lr, b.lr)
        return steps.proximal(b, SCHEDULES["damped"](b.lr, b.r, clock), pull=s.y, pace=s.pace if s.braked else None)

    def brake(self, b: Block, lengths: Tensor) -> None:
        # Workers may step at different paces: at rest, ∇f + rx = y on each of them whatever its η.
        b.state.pace, b.state.braked = torch.minimum(b.state.pace, b.limit / lengths), True

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        return b.x, s.m.add_(torch.sub(b.x, s.x0, out=b.scratch)), torch.maximum(s.age, SHARE_OF_OLDEST * s.oldest)

    def codecs(self, b: Block, compress: bool) -> Codecs:
        return (Modulo(X_BITS), Scaled(Q_BITS), Brief()) if compress else ()

    def rejoin(self, b: Block, x: Tensor) -> None:
        s = b.state
        b.x.copy_(x)
        s.x0, s.m, s.v = b.x.clone(), torch.zeros_like(b.x), torch.zeros_like(b.x)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        neighbours = neighbours.capped(LARGEST_EIGENVALUE)
        w_ii = neighbours.diagonal(b.x)
        _update_dual(b, message, neighbours, clock)
        average_and_coast(b, neighbours.gossip(message[0], scratch=b.scratch), w_ii)
        grow_older(b, w_ii)


# These work in place and in `b.scratch`: on large models, fresh memory costs more than the arithmetic.


def _update_dual(b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
    s, (x, q, staleness) = b.state, message
    # The η of the highest lr so far: dividing by one that a scheduler has cut would blow y up.
    eta_t = clock.T * SCHEDULES["damped"](s.peak_lr, b.r, clock) or math.inf
    if (lasting := neighbours.lasting(LASTING_ROUNDS)).any():
        dual.shift(b, lasting, x, -DISTANCE_GAIN / eta_t, divide_by=staleness)
    w_q = dual.shift(b, neighbours, q, -MOVEMENT_GAIN / eta_t)
    s.m.sub_(w_q).mul_(ERROR_MEMORY)  # `send` has made it q.


def average_and_coast(b: Block, w_x: Tensor, w_ii: Tensor) -> None:
    s = b.state
    frozen = [(columns, b.x[:, columns] - w_x[:, columns]) for columns in b.frozen()]
    b.x.addcdiv_(w_x, w_ii.clamp(torch.finfo(w_x.dtype).tiny, LEAST_AVERAGING), value=-LEAST_AVERAGING)
    s.v.mul_(MOMENTUM_MEMORY).sub_(s.x0.sub_(b.x), alpha=MOMENTUM_GAIN)
    b.x.add_(s.v)
    for columns, averaged in frozen:
        b.x[:, columns], s.v[:, columns] = averaged, 0
    s.x0.copy_(b.x)


def grow_older(b: Block, w_ii: Tensor) -> None:
    s = b.state
    s.age.addcmul_(s.age, w_ii, value=-1).add_(1)
    torch.maximum(s.oldest, s.age, out=s.oldest)
