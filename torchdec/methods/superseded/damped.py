import math
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from torchdec.compressors.base import Codecs
from torchdec.compressors.codecs import BFloat16, UniformQuantizer
from torchdec.compressors.modulo import ModuloQuantizer
from torchdec.methods import steps
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.one_vector import LARGEST_EIGENVALUE, PERSISTENT_ROUNDS
from torchdec.methods.schedules import SCHEDULES
from torchdec.methods.state import DualState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network

DISTANCE_GAIN = 0.5
MOVEMENT_GAIN = 0.25
ERROR_MEMORY = 0.85
LEAST_AVERAGING = 0.5
MOMENTUM_MEMORY = 0.85
MOMENTUM_GAIN = 0.1
SHARE_OF_OLDEST = 1 / 8
X_BITS = 7
Q_BITS = 4


class State(DualState):
    x0: Tensor  # x at the start of the round
    m: Tensor  # the error feedback
    v: Tensor  # the momentum
    age: Tensor  # a column: how stale each worker's news of the others is
    oldest: Tensor  # a column: the highest age so far
    pace: Tensor  # a column: a factor on each worker's η, which a large gradient cuts
    braked: bool  # whether any pace was cut
    peak_lr: float  # the highest lr so far


S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class Damped(Method):
    """`Optimal`'s dual variable and error feedback, damped and not accelerated. It has no proof.

    It diverges on some periodic networks that are connected in every round, where links that last several rounds
    alternate with others. `Tracked` converges on those.

    Each worker's y learns how its own gradient differs from the mean; the y sum to zero. From x = x₀, a round is

        η = lr · (1 − k/K)² / (1 + 6k/K + lr·T·r·k/4)
        T times:  x ← soft_threshold(x − η (∇f(x) − y), η·l1) / (1 + ηr)

        W_ij ← W_ij · min(1, (4/3) / (W_ii + W_jj))          s = max(age, highest age so far / 8)
        V_ij = W_ij / max(s_i, s_j) if the link was there in the last two rounds as well, else 0
        q = x − x₀ + m        y ← y − (V x / 2 + W q / 4) / (ηT)        m ← 0.85 (q − W q)
        x ← x − max(1, 1 / (2 W_ii)) · W x                              age ← age · (1 − W_ii) + 1
        v ← 0.85 v + 0.1 (x − x₀)        x ← x + v

    A worker sends x, q and s, and its answer is its last x. What is frozen, or has lr = 0, only takes x ← x − W x.
    docs/explanation/other_methods.md gives the reason for each term.
    """

    name = "damped"
    state_type = State
    copies = 5
    supports_peer_loss = True
    gains = (30.0, 0.75)

    @property
    def needs_total_rounds(self) -> bool:
        return self.has_horizon

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(self.gains)

    def start(self, block: Block[S], clock: Clock) -> None:
        state = block.state
        state.x0 = block.x.clone()
        state.y, state.m, state.v = (torch.zeros_like(block.x) for _ in range(3))
        state.age, state.oldest, state.pace = (block.x.new_ones(len(block.x), 1) for _ in range(3))
        state.braked = False
        state.peak_lr = 0.0

    def local_step(self, block: Block[S], clock: Clock) -> steps.LocalStep:
        state = block.state
        state.peak_lr = max(state.peak_lr, block.lr)
        eta = SCHEDULES["damped"](block.lr, block.mean_r, clock)
        return steps.proximal(block, eta, pull=state.y, pace=state.pace if state.braked else None)

    def on_large_gradient(self, block: Block[S], lengths: Tensor) -> None:
        # Workers may have different step sizes: at rest, ∇f + rx = y on each of them whatever its η.
        block.state.pace = torch.minimum(block.state.pace, block.limit / lengths)
        block.state.braked = True

    def send(self, block: Block[S], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        q = state.m.add_(torch.sub(block.x, state.x0, out=block.scratch))
        staleness = torch.maximum(state.age, SHARE_OF_OLDEST * state.oldest)
        return Message(parameters=(block.x, q), control=staleness)

    def codecs(self, block: Block[S], compress: bool) -> Codecs:
        return (ModuloQuantizer(X_BITS), UniformQuantizer(Q_BITS), BFloat16()) if compress else ()

    def rejoin(self, block: Block[S], x: Tensor) -> None:
        state = block.state
        block.x.copy_(x)
        state.x0 = block.x.clone()
        state.m = torch.zeros_like(block.x)
        state.v = torch.zeros_like(block.x)

    def receive(self, block: Block[S], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        neighbours = neighbours.capped(LARGEST_EIGENVALUE)
        w_ii = neighbours.diagonal(block.x)
        _update_dual(block, message, neighbours, clock)
        mix_with_momentum(block, neighbours.gossip(message[0], scratch=block.scratch), w_ii)
        update_staleness(block, w_ii)


# These work in place and in `block.scratch`: on large models, fresh memory costs more than the arithmetic.


def _update_dual(block: Block[S], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
    state = block.state
    x, q, staleness = message
    # The η of the highest lr so far: dividing by one that a scheduler has cut would blow y up.
    eta_t = clock.T * SCHEDULES["damped"](state.peak_lr, block.mean_r, clock) or math.inf
    if (persistent := neighbours.persistent(PERSISTENT_ROUNDS)).any():
        block.shift_dual(persistent, x, -DISTANCE_GAIN / eta_t, divide_by=staleness)
    w_q = block.shift_dual(neighbours, q, -MOVEMENT_GAIN / eta_t)
    state.m.sub_(w_q).mul_(ERROR_MEMORY)  # `send` has made it q.


def mix_with_momentum(block: Block[S], w_x: Tensor, w_ii: Tensor) -> None:
    state = block.state
    frozen = [(columns, block.x[:, columns] - w_x[:, columns]) for columns in block.frozen()]
    block.x.addcdiv_(w_x, w_ii.clamp(torch.finfo(w_x.dtype).tiny, LEAST_AVERAGING), value=-LEAST_AVERAGING)
    state.v.mul_(MOMENTUM_MEMORY).sub_(state.x0.sub_(block.x), alpha=MOMENTUM_GAIN)
    block.x.add_(state.v)
    for columns, averaged in frozen:
        block.x[:, columns] = averaged
        state.v[:, columns] = 0
    state.x0.copy_(block.x)


def update_staleness(block: Block[S], w_ii: Tensor) -> None:
    state = block.state
    state.age.addcmul_(state.age, w_ii, value=-1).add_(1)
    torch.maximum(state.oldest, state.age, out=state.oldest)
