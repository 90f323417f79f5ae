"""The form of `Tracked` for linear models whose rows are at hand. docs/explanation/tracked.md has its rule.

`linear.proximal_solver` takes the local step. All lengths are in its metric H.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdec.compressors.modulo import ModuloQuantizer, TrackerModuloState
from torchdec.methods import link_mixing
from torchdec.methods.block import Block, Clock
from torchdec.methods.link_mixing import LinkMixing
from torchdec.methods.mixing_speed import MOMENTUM, GraphHistory, MixingRate
from torchdec.methods.proximal import ProximalMethod, RowSolver
from torchdec.methods.state import DualState
from torchdec.mixing import Message, Neighbours
from torchdec.mixing.product import as_array, column

FIRST_ETA = 24.0  # in the solver's unit
MOST_SWING = 1000.0  # how far a typical row's β can move its own output, in the task's unit of distance
MOST_DECAY = 0.25  # η times the largest curvature of the weight decay
LARGEST_GAIN = 1.6
GAIN_ROUNDS = 150
FAST_RATE = 0.16  # From this rate of mixing on, γ and η are not lowered.
LEAST_RATE = 0.001
LEAST_ACTIVITY = 0.1
GAIN_POWER = 0.7
SPEED_POWER = 0.5
GAIN_PER_DAMPING = 3.5  # γ over 1 − θ₀
DAMPING_POWER = 0.6
PULL = 0.3
PULL_TIMES_GAIN = 0.2  # Above 0.26, matchings would be unstable.
PULL_BELOW_RATE = 0.25
FULL_PULL_RATE = 0.17
EXTRAPOLATION_BUDGET = 0.5  # of ε
ADAPTATION = 0.12
ADAPTATION_ROUNDS = 150
IDLE_BUDGET = 16.0  # of ε. If it binds, workers that are idle for long drift far away.
QUICK_RISE = 4  # On a fast network, η may rise so many times as quickly as it may fall.
BALANCE = 0.24
# Rows that are too wide for a full H are nearly orthogonal, so their duals settle quickly and x should take long steps.
WIDE_FIRST_ETA = 3.0  # in the task's unit of distance
WIDE_BALANCE = 0.33
TRAIL_WINDOW = 1.0
FAST_TRAIL_WINDOW = 0.6
BUDGET_ROUNDS = 200
ANSWER_WINDOW = 1 / 12


class State(DualState):
    answer: Tensor
    answer_trail: Tensor
    y_trail: Tensor
    eta: Tensor  # a column: each worker's η
    mixed_eta: Tensor  # a column: η averaged with the neighbours'
    contacts: Tensor  # a column: the rounds in which a worker has had a link
    speed: float  # σ, which suits η to the network
    first_gain: float  # γ for the next step


class Step(NamedTuple):
    """The round's proximal step, as `block.cache`."""

    solver: RowSolver
    gradient: Tensor


class ProximalForm(ProximalMethod, LinkMixing):
    name = "tracked"
    state_type = State
    copies = 12
    takes_lr = False
    has_horizon = False
    # With a penalty, the trackers come to agree without becoming small. A falling step size would hide their rounding.
    tracker_codec = ModuloQuantizer(link_mixing.TRACKER_BITS, TrackerModuloState)

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"form": "proximal"}

    def local_form(self, oracle: str) -> Self:
        return self

    def start(self, block: Block[State], clock: Clock) -> None:
        state = block.state
        state.y = torch.zeros_like(block.x)
        state.y_trail = torch.zeros_like(block.x)
        state.answer = block.x.clone()
        state.answer_trail = block.x.clone()
        state.contacts = block.x.new_zeros(len(block.x), 1)
        self._follow_network(block, clock.k)

    def coordinate(self, blocks: Sequence[Block]) -> None:
        """There is only one block."""

    def proximal_step(self, block: Block[State], clock: Clock, solver: RowSolver) -> None:
        _balance(block, clock, solver)
        before = None if solver.is_active.all() else block.x[torch.from_numpy(~solver.is_active)]
        solver.solve(block.state.eta, block.state.first_gain, solver.is_active)
        if before is not None:
            _hold_back(block, clock, solver, before)
        block.cache = Step(solver, solver.gradient())

    def send(self, block: Block[State], clock: Clock) -> Message:
        return self._message(block, block.cache.gradient, block.state.eta)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        solver, gradient = block.cache
        etas = as_array(message[2])[:, 0]
        near, far = neighbours.rows(message[2])
        own, theirs = etas[near], etas[far]
        movement = self._mix(block, message, neighbours, gradient, shares=own / np.maximum(own, theirs))
        change = (theirs - own) * block.link_state["weight"] / link_mixing.link_weight(block)
        state.mixed_eta = column(
            link_mixing.combined(np.add, as_array(state.eta)[:, 0], neighbours.ends, change), block.x
        )

        mixing = self._follow_network(block, clock.k + 1)
        longest = EXTRAPOLATION_BUDGET * _budget(solver, clock)
        link_mixing.extrapolate(block, movement, longest, solver.lengths, gain=2 - max(mixing.activity, LEAST_ACTIVITY))
        pull = _pull(mixing.rate, state.first_gain)
        if pull and mixing.pulled_rate > 0 and self._momentum(block) == MOMENTUM and not block.overlap:
            gains = pull / np.maximum(own, theirs)
            link_mixing.pull_together(block, message[0], gains, gains * _budget(solver, clock), solver.lengths)
        is_active = column(solver.is_active, block.x)
        state.answer.lerp_(block.x, is_active / (1 + ANSWER_WINDOW * state.contacts.clamp(max=clock.k)))
        state.contacts += is_active

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.answer

    def rejoin(self, block: Block[State], x: Tensor) -> None:
        super().rejoin(block, x)
        block.state.answer.copy_(x)

    def _mixing(self, block: Block) -> MixingRate:
        network = block.neighbours.network
        if block.memo is None or block.memo.history.network is not network:
            block.memo = MixingRate(network, self._most_momentum(block), _pull_times_gain)
        return block.memo

    def _history(self, block: Block) -> GraphHistory:
        return self._mixing(block).history

    def _follow_network(self, block: Block[State], k: int) -> MixingRate:
        """Set γ and σ for round k, from the graphs up to the block's. Return what was measured of those."""
        mixing = self._mixing(block)
        mixing.advance_to(block.neighbours.round)
        activity = max(mixing.activity, LEAST_ACTIVITY)
        quickness = _quickness(mixing.rate, mixing.activity)
        damping = 1 - self._momentum(block)
        share = min(quickness**GAIN_POWER, 1 / math.sqrt(1 + activity * k / GAIN_ROUNDS))
        block.state.first_gain = min(LARGEST_GAIN * share, GAIN_PER_DAMPING * damping)
        has_more_momentum = damping < 1 - MOMENTUM
        block.state.speed = ((1 - MOMENTUM) / damping) ** DAMPING_POWER if has_more_momentum else quickness**SPEED_POWER
        return mixing


def _quickness(rate: float, activity: float) -> float:
    """A worker without a link takes no step, so what counts is the rate in the rounds in which it has one."""
    return min(max(rate, LEAST_RATE) / max(activity, LEAST_ACTIVITY) / FAST_RATE, 1)


def _pull(rate: float, gain: float) -> float:
    share = min(max(PULL_BELOW_RATE - rate, 0) / (PULL_BELOW_RATE - FULL_PULL_RATE), 1)
    return share * min(PULL, PULL_TIMES_GAIN / gain)


def _pull_times_gain(rate: float, activity: float) -> float:
    """Return that product as it is before γ falls with the rounds."""
    gain = LARGEST_GAIN * _quickness(rate, activity) ** GAIN_POWER
    return gain * _pull(rate, gain)


def _hold_back(block: Block[State], clock: Clock, solver: RowSolver, before: Tensor) -> None:
    """Take back the step of the workers without a link, which were at `before`, as far as the budget allows."""
    idle = torch.from_numpy(~solver.is_active)
    moved = block.x[idle] - before
    kept = 1 - IDLE_BUDGET * _budget(solver, clock) / np.maximum(solver.lengths(moved), 1e-150)
    block.x[idle] = before.addcmul_(moved, column(np.maximum(kept, 0), moved))


def _budget(solver: RowSolver, clock: Clock) -> float:
    """Return ε, the longest move outside the proved rule that a worker may make in this round."""
    return solver.distance / (1 + clock.k / BUDGET_ROUNDS)


def _balance(block: Block[State], clock: Clock, solver: RowSolver) -> None:
    """Before a proximal step, adapt the active workers' η so that the answer and y move alike."""
    state = block.state
    largest = solver.largest_eta(MOST_SWING, MOST_DECAY)
    if not hasattr(state, "eta"):
        first = min(FIRST_ETA * max(state.speed, 1) * solver.unit, largest)
        if solver.is_wide:
            first = max(first, min(WIDE_FIRST_ETA * solver.distance, largest / 2))
        state.eta = block.x.new_full([len(block.x), 1], first)
        state.mixed_eta = state.eta.clone()
    eta = as_array(state.eta)[:, 0]
    is_active = solver.is_active
    is_fast = state.speed == 1
    window = FAST_TRAIL_WINDOW if is_fast and not solver.is_wide else TRAIL_WINDOW
    share = column(is_active, block.x) / (1 + window * state.contacts)

    def close_in(trail: Tensor, leader: Tensor) -> np.ndarray:
        trail.addcmul_(torch.sub(leader, trail, out=block.scratch), share)
        return solver.squares(block.scratch).numpy()[:, 0]

    primal = (
        (WIDE_BALANCE if solver.is_wide else BALANCE) ** 2 * state.speed * close_in(state.answer_trail, state.answer)
    )
    dual = eta**2 * close_in(state.y_trail, state.y)
    lead = np.divide(primal - dual, primal + dual, np.zeros_like(eta), where=primal + dual > 0)
    change = 1 - ADAPTATION / (1 + clock.k / ADAPTATION_ROUNDS) ** 2
    most = eta / change ** (QUICK_RISE if is_fast else 1)
    wanted = as_array(state.mixed_eta)[:, 0] * (1 + ADAPTATION * lead)
    state.eta = column(np.where(is_active, np.minimum(np.clip(wanted, eta * change, most), largest), eta), block.x)
