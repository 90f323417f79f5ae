from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdec.methods import damped, dual, steps
from torchdec.methods.block import Block, Clock
from torchdec.networks import Network
from torchdec.transport import Neighbours
from torchdec.transport.codecs import Brief
from torchdec.transport.parcel import Codecs

RELAXATION = 1.5
ANSWER_WINDOW, TRAIL_WINDOW = 1 / 8, 0.6  # as shares of the contacts so far
BALANCE, ADAPTATION, HALVING_AGE = 0.09, 0.09, 50
FIRST_SUBGRADIENT_STEP = 0.1  # of lr


@dataclass(frozen=True)
class Adaptive(damped.Damped):
    """The default for linear models: `Damped`'s exchange around a proximal step. It has no horizon, and no proof.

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
    copies = 6
    has_horizon = False
    for_real_links = True

    wait: bool | None = None

    def prepare(self, network: Network, rounds: int) -> Adaptive:
        return replace(self, wait=network.num_workers > 1) if self.wait is None else self

    def start(self, b: Block, clock: Clock) -> None:
        super().start(b, clock)
        s = b.state
        s.answer, s.eta, s.contacts = b.x.clone(), torch.ones_like(s.age), torch.zeros_like(s.age)

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        s = b.state
        s.peak_lr = max(s.peak_lr, b.lr)
        # As for `Damped`, y follows the highest lr so far. Before there is one, it must stand still.
        s.eta.fill_(clock.T * _subgradient_step(s.peak_lr, b.r, clock) or torch.finfo(b.x.dtype).max ** 0.5)
        return steps.proximal(b, _subgradient_step(b.lr, b.r, clock), pull=s.y, pace=s.pace if s.braked else None)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        b.x.add_(torch.sub(b.x, b.state.x0, out=b.scratch), alpha=RELAXATION - 1)
        return *super().send(b, clock), b.state.eta

    def codecs(self, b: Block, compress: bool) -> Codecs:
        return (*super().codecs(b, compress), Brief()) if compress else ()

    def rejoin(self, b: Block, x: Tensor) -> None:
        super().rejoin(b, x)
        b.state.answer.copy_(x)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        neighbours = neighbours.capped(damped.LARGEST_EIGENVALUE)
        s, w_ii = b.state, neighbours.diagonal(b.x)
        moves = w_ii > 0 if self.wait else torch.ones_like(w_ii, dtype=torch.bool)
        waiting = (~moves[:, 0]).nonzero()[:, 0]
        before = _start_of_round(b, waiting) if len(waiting) else []
        _update_dual(b, message, neighbours)
        w_x = neighbours.gossip(message[0], scratch=b.scratch)
        s.eta = s.eta - neighbours.gossip(message[3])
        damped.average_and_coast(b, w_x, w_ii)
        for variable, rows in before:
            variable[waiting] = rows
        damped.grow_older(b, w_ii)
        recent = s.contacts.clamp(max=clock.k)  # The clock begins again when ranks come or go.
        _follow(s.answer, b.x, moves / (1 + ANSWER_WINDOW * recent), b.scratch)
        for columns in b.frozen():
            s.answer[:, columns] = b.x[:, columns]
        s.contacts += moves

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.answer


def begin_balancing(b: Block, eta: float) -> None:
    """For proximal steps, in the place of `local_step`: the first η, and x̄ and ȳ."""
    s = b.state
    s.eta.fill_(eta)
    s.answer_trail, s.y_trail, s.balanced = b.x.clone(), torch.zeros_like(b.x), torch.zeros_like(s.contacts)


def balance(b: Block, squares: Callable[[Tensor], Tensor], least: float, most: float) -> None:
    """Adapt the η of those workers that have had a contact since. `squares` gives each row's ‖·‖²_H, in float64."""
    s = b.state
    met, s.balanced = s.contacts - s.balanced, s.contacts.clone()
    share = met / (1 + TRAIL_WINDOW * s.contacts)
    weight = BALANCE / (1 + s.oldest.double() / HALVING_AGE)
    primal = weight.square() * squares(_follow(s.answer_trail, s.answer, share, b.scratch))
    dual = s.eta.double().square() * squares(_follow(s.y_trail, s.y, share, b.scratch))
    lead = ((primal - dual) / (primal + dual)).nan_to_num(0.0)
    s.eta.mul_(1 + ADAPTATION * met * lead).clamp_(least, most)


def _subgradient_step(lr: float, r: float, clock: Clock) -> float:
    return lr / ((clock.k + 1) ** 0.5 / FIRST_SUBGRADIENT_STEP + lr * clock.T * r * clock.k / 4)


def _start_of_round(b: Block, workers: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each variable that the round changes, and what these workers' rows of it were."""
    s, x0 = b.state, b.state.x0[workers]
    return [(b.x, x0), (s.x0, x0), (s.v, s.v[workers]), (s.m, s.m[workers] - (b.x[workers] - x0))]


def _update_dual(b: Block, message: tuple[Tensor, ...], neighbours: Neighbours) -> None:
    s, (x, q, staleness, eta) = b.state, message
    if (lasting := neighbours.lasting(damped.LASTING_ROUNDS)).any():
        dual.shift(b, lasting, x, -damped.DISTANCE_GAIN, divide_by=staleness * eta)
    w_q = dual.shift(b, neighbours, q, -damped.MOVEMENT_GAIN, divide_by=eta)
    s.m.addcmul_(w_q, s.eta, value=-1).mul_(damped.ERROR_MEMORY)  # `send` has made it q.


def _follow(follower: Tensor, leader: Tensor, share: Tensor, scratch: Tensor) -> Tensor:
    """Close this share of the distance. Returns the distance that there was, in `scratch`."""
    follower.addcmul_(torch.sub(leader, follower, out=scratch), share)
    return scratch
