from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchdec.compressors.base import Codecs
from torchdec.compressors.codecs import BFloat16
from torchdec.methods import steps
from torchdec.methods.block import Block, Clock
from torchdec.methods.proximal import ProximalMethod, RowSolver
from torchdec.methods.superseded import damped
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network
from torchdec.support import checks

RELAXATION = 1.5
ANSWER_WINDOW = 1 / 8  # Both are shares of the contacts so far.
TRAIL_WINDOW = 0.6
BALANCE = 0.09
ADAPTATION = 0.09
HALVING_AGE = 50
FIRST_SUBGRADIENT_STEP = 0.1  # of lr
MOST_SWING = 100.0
LEAST_SWING = 1e-12
MOST_DECAY = 0.7  # The weight decay takes an explicit step, which must not overshoot.


class State(damped.State):
    answer: Tensor
    eta: Tensor  # a column: each worker's η
    contacts: Tensor  # a column: the rounds in which a worker had a link
    # The rest exists only where the proximal step is taken.
    answer_trail: Tensor  # x̄
    y_trail: Tensor  # ȳ
    balanced: Tensor  # a column: `contacts` when η was last adapted


@dataclass(frozen=True)
class Adaptive(damped.Damped, ProximalMethod):
    """`Damped`'s exchange around a proximal step, for linear models. It has no horizon, and no proof.

    It diverges on some periodic networks that are connected in every round, such as two cliques that alternate with a
    ring, and it stalls on matchings that are held for several rounds. `Tracked` converges on those.

    Each worker has its own η, and counts its contacts c. With H the rows' second moments, from x = x₀, a round is

        η ← η · (1 + 0.09 (a − b) / (a + b))     √a = 0.09 ‖answer − x̄‖_H / (1 + highest age / 50),  √b = η ‖y − ȳ‖_H
        x ← argmin  f(x) + l1·‖x‖₁ + (r·x₀ − H y)·x + ‖x − x₀‖²_H / (2η),  by T passes of dual coordinate ascent
        x ← x₀ + 1.5 (x − x₀)

        q = x − x₀ + m        y ← y − V′x / 2 − W′q / 4        m ← 0.85 (q − η W′q)        η ← η − W η
        x, v and the age as for `Damped`;  answer ← answer + (x − answer) / (1 + c/8)

    W′ and V′ are `Damped`'s W and V, divided by the larger η at a link's ends. x̄ and ȳ trail the answer and y, by
    1 / (1 + 0.6c) a contact. A worker sends x, q, s and η.

    The proximal step needs the rows, which only the command and the estimators have. Where there are just gradients,
    or with `batch_size`, T subgradient steps of η / T = lr / (10 √(k + 1) + lr·T·r·k/4) stand in for it, and H = I.

    Args:
        wait: whether a worker without a link keeps its x, m, v and answer. By default, unless it is the only one.
    """

    name = "adaptive"
    state_type = State
    copies = 6
    has_horizon = False
    trims_targets = False
    undoes_correlations = False

    wait: bool | None = None

    def prepare(self, network: Network, rounds: int) -> Adaptive:
        return replace(self, wait=network.num_workers > 1) if self.wait is None else self

    def start(self, block: Block, clock: Clock) -> None:
        super().start(block, clock)
        state = block.state
        state.answer = block.x.clone()
        state.eta = torch.ones_like(state.age)
        state.contacts = torch.zeros_like(state.age)

    def local_step(self, block: Block, clock: Clock) -> steps.LocalStep:
        state = block.state
        state.peak_lr = max(state.peak_lr, block.lr)
        # As for `Damped`, y follows the highest lr so far. Before there is one, it must stand still.
        huge = torch.finfo(block.x.dtype).max ** 0.5
        state.eta.fill_(clock.T * _subgradient_step(state.peak_lr, block.mean_r, clock) or huge)
        eta = _subgradient_step(block.lr, block.mean_r, clock)
        return steps.proximal(block, eta, pull=state.y, pace=state.pace if state.braked else None)

    def proximal_step(self, block: Block, clock: Clock, solver: RowSolver) -> None:
        most = solver.largest_eta(MOST_SWING, MOST_DECAY)
        first = min(checks.positive("lr", solver.lr) * solver.unit, most)
        _balance(block, solver, first, most)
        solver.solve(block.state.eta, 1.0, np.ones(len(block.x), bool), None)

    def send(self, block: Block, clock: Clock) -> tuple[Tensor, ...]:
        block.x.add_(torch.sub(block.x, block.state.x0, out=block.scratch), alpha=RELAXATION - 1)
        return super().send(block, clock) + Message(control=block.state.eta)

    def codecs(self, block: Block, compress: bool) -> Codecs:
        return (*super().codecs(block, compress), BFloat16()) if compress else ()

    def rejoin(self, block: Block, x: Tensor) -> None:
        super().rejoin(block, x)
        block.state.answer.copy_(x)

    def receive(self, block: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        neighbours = neighbours.capped(damped.LARGEST_EIGENVALUE)
        state = block.state
        w_ii = neighbours.diagonal(block.x)
        moves = w_ii > 0 if self.wait else torch.ones_like(w_ii, dtype=torch.bool)
        waiting = (~moves[:, 0]).nonzero()[:, 0]
        before = _start_of_round(block, waiting) if len(waiting) else []
        _update_dual(block, message, neighbours)
        w_x = neighbours.gossip(message[0], scratch=block.scratch)
        state.eta = state.eta - neighbours.gossip(message[3])
        damped.mix_with_momentum(block, w_x, w_ii)
        for variable, rows in before:
            variable[waiting] = rows
        damped.update_staleness(block, w_ii)
        recent = state.contacts.clamp(max=clock.k)  # The clock begins again when ranks come or go.
        _follow(state.answer, block.x, moves / (1 + ANSWER_WINDOW * recent), block.scratch)
        for columns in block.frozen():
            state.answer[:, columns] = block.x[:, columns]
        state.contacts += moves

    def answer(self, block: Block, clock: Clock) -> Tensor:
        return block.state.answer


def _balance(block: Block[State], solver: RowSolver, first: float, most: float) -> None:
    """Before a proximal step, adapt the η of the workers that have had a contact since the last one."""
    squares = solver.squares
    state = block.state
    if not hasattr(state, "balanced"):
        state.eta.fill_(first)
        state.answer_trail = block.x.clone()
        state.y_trail = torch.zeros_like(block.x)
        state.balanced = torch.zeros_like(state.contacts)
    met = state.contacts - state.balanced
    state.balanced = state.contacts.clone()
    share = met / (1 + TRAIL_WINDOW * state.contacts)
    weight = BALANCE / (1 + state.oldest.double() / HALVING_AGE)
    primal = weight.square() * squares(_follow(state.answer_trail, state.answer, share, block.scratch))
    dual = state.eta.double().square() * squares(_follow(state.y_trail, state.y, share, block.scratch))
    lead = ((primal - dual) / (primal + dual)).nan_to_num(0.0)
    state.eta.mul_(1 + ADAPTATION * met * lead).clamp_(LEAST_SWING * first, most)


def _subgradient_step(lr: float, r: float, clock: Clock) -> float:
    return lr / ((clock.k + 1) ** 0.5 / FIRST_SUBGRADIENT_STEP + lr * clock.T * r * clock.k / 4)


def _start_of_round(block: Block[State], workers: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return each variable that the round changes, and what these workers' rows of it were."""
    state = block.state
    x0 = block.state.x0[workers]
    m = state.m[workers] - (block.x[workers] - x0)
    return [(block.x, x0), (state.x0, x0), (state.v, state.v[workers]), (state.m, m)]


def _update_dual(block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours) -> None:
    state = block.state
    x, q, staleness, eta = message
    if (persistent := neighbours.persistent(damped.PERSISTENT_ROUNDS)).any():
        block.shift_dual(persistent, x, -damped.DISTANCE_GAIN, divide_by=staleness * eta)
    w_q = block.shift_dual(neighbours, q, -damped.MOVEMENT_GAIN, divide_by=eta)
    state.m.addcmul_(w_q, state.eta, value=-1).mul_(damped.ERROR_MEMORY)  # `send` has made it q.


def _follow(follower: Tensor, leader: Tensor, share: Tensor, scratch: Tensor) -> Tensor:
    """Close this share of the distance. Returns the distance that there was, in `scratch`."""
    follower.addcmul_(torch.sub(leader, follower, out=scratch), share)
    return scratch
