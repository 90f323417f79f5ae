import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import Block, Clock, Method, Rule
from torchdec.transport import Neighbours


def step_size(lr: float, r: float, clock: Clock) -> float:
    k, K, T = clock
    return lr * (1 - k / K) ** 2 / (1 + 6 * k / K + lr * T * r * k / 4)


@dataclass(frozen=True)
class Damped(Method):
    """The default: the dual variable and error feedback of `Optimal`, damped in place of accelerated. It has no proof.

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
    gains = (30.0, 0.75)

    def start(self, b: Block, clock: Clock) -> None:
        s = b.state
        s.x0 = b.x.clone()
        s.y, s.m, s.v = (torch.zeros_like(b.x) for _ in range(3))
        s.age, s.oldest, s.pace = (b.x.new_ones(len(b.x), 1) for _ in range(3))
        s.braked, s.peak_lr = False, 0.0

    def rule(self, b: Block, clock: Clock) -> Rule:
        s = b.state
        s.peak_lr = max(s.peak_lr, b.lr)
        return Rule(step_size(b.lr, b.r, clock), b.r, b.l1, pull=s.y, pace=s.pace if s.braked else None)

    def brake(self, b: Block, lengths: Tensor) -> None:
        # Workers may step at different paces: at rest, ∇f + rx = y on each of them whatever its η.
        b.state.pace, b.state.braked = torch.minimum(b.state.pace, b.limit / lengths), True

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        return b.x, s.m.add_(torch.sub(b.x, s.x0, out=b.scratch)), torch.maximum(s.age, s.oldest / 8)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, (x, q, staleness), neighbours = b.state, message, neighbours.capped(4 / 3)
        # The η of the highest lr so far: dividing by one that a scheduler has cut would blow y up.
        steps = clock.T * step_size(s.peak_lr, b.r, clock) or math.inf
        if (lasting := neighbours.lasting(2)).any():
            s.y.sub_(lasting.gossip(x, divide_by=staleness, scratch=b.scratch), alpha=0.5 / steps)
        w_q = neighbours.gossip(q, scratch=b.scratch)
        s.y.sub_(w_q, alpha=0.25 / steps)
        s.m.sub_(w_q).mul_(0.85)
        w_ii = neighbours.diagonal(b.x)
        w_x = neighbours.gossip(x, scratch=b.scratch)
        frozen = [(columns, b.x[:, columns] - w_x[:, columns]) for columns in b.frozen()]
        b.x.addcdiv_(w_x, w_ii.clamp(torch.finfo(x.dtype).tiny, 0.5), value=-0.5)
        s.v.mul_(0.85).sub_(s.x0.sub_(b.x), alpha=0.1)
        b.x.add_(s.v)
        for columns, averaged in frozen:
            b.x[:, columns], s.v[:, columns] = averaged, 0
        s.x0.copy_(b.x)
        s.age.addcmul_(s.age, w_ii, value=-1).add_(1)
        torch.maximum(s.oldest, s.age, out=s.oldest)
