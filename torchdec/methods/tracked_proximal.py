"""The form of `Tracked` for linear models whose rows are at hand. docs/explanation/tracked.md has its rule.

`linear.proximal_solver` takes the local step. All lengths are in its metric H.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchdec.methods import link_mixing
from torchdec.methods.block import Block, Clock
from torchdec.methods.link_mixing import LinkMixing
from torchdec.methods.proximal import ProximalMethod, RowSolver
from torchdec.methods.state import DualState
from torchdec.mixing import LinkEnds, Message, Neighbours, link_state, neighbours
from torchdec.mixing.message import parts_of
from torchdec.mixing.product import as_array, column
from torchdec.networks import Network
from torchdec.networks.renumbered import Renumbered
from torchdec.support.randomness import uniform

FIRST_ETA = 24.0  # in the solver's unit
MOST_SWING = 1000.0  # how far a typical row's β can move its own output, in the task's unit of distance
MOST_DECAY = 0.25  # η times the largest curvature of the weight decay
LARGEST_GAIN = 1.6
GAIN_ROUNDS = 150
FAST_MIXING_RATE = 0.16
LEAST_SPEED = 0.01
ADAPTATION = 0.12
ADAPTATION_ROUNDS = 150
BALANCE = 0.24
# Rows that are too wide for a full H are nearly orthogonal, so their duals settle quickly and x should take long steps.
WIDE_FIRST_ETA = 3.0  # in the task's unit of distance
WIDE_BALANCE = 0.33
TRAIL_WINDOW = 0.6
BUDGET_ROUNDS = 200
ANSWER_WINDOW = 1 / 12
PROBED_ROUNDS = 40
_PROBES = 8
_AGREED = 1e-5


class State(DualState):
    answer: Tensor
    answer_trail: Tensor
    y_trail: Tensor
    eta: Tensor  # a column: each worker's η
    mixed_eta: Tensor  # a column: η averaged with the neighbours'
    contacts: Tensor  # a column: the rounds in which a worker has had a link
    speed: float  # how quickly the network mixes, between 0 and 1
    first_gain: float  # γ₀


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

    speed: float | None = None
    first_gain: float | None = None

    def identity(self) -> dict[str, Any]:
        return super().identity() | {"form": "proximal"}

    def local_form(self, oracle: str) -> Self:
        return self

    def prepare(self, network: Network, rounds: int) -> Self:
        super().prepare(network, rounds)
        if self.speed is not None:
            return self
        graphs = first_graphs(network, rounds)
        speed = min(max(mixing_rate(network, graphs) / FAST_MIXING_RATE, LEAST_SPEED), 1.0)
        # A worker without a link takes no step, so what counts is the speed in the rounds in which it has one.
        activity = np.mean([len(np.unique(ends.worker)) for ends in graphs]) / network.num_workers
        first_gain = LARGEST_GAIN * min(speed / max(activity, LEAST_SPEED), 1.0)
        # Rounded, they are the same numbers on every machine.
        prepared = copy.copy(self)
        vars(prepared).update(speed=float(f"{speed:.3g}"), first_gain=float(f"{first_gain:.3g}"))
        return prepared

    def start(self, block: Block[State], clock: Clock) -> None:
        assert self.speed is not None and self.first_gain is not None
        state = block.state
        state.y = torch.zeros_like(block.x)
        state.y_trail = torch.zeros_like(block.x)
        state.answer = block.x.clone()
        state.answer_trail = block.x.clone()
        state.contacts = block.x.new_zeros(len(block.x), 1)
        state.speed = self.speed
        state.first_gain = self.first_gain

    def coordinate(self, blocks: Sequence[Block]) -> None:
        """There is only one block."""

    def proximal_step(self, block: Block[State], clock: Clock, solver: RowSolver) -> None:
        _balance(block, clock, solver)
        gain = min(block.state.first_gain, LARGEST_GAIN / math.sqrt(1 + clock.k / GAIN_ROUNDS))
        before = None if solver.is_active.all() else block.x[torch.from_numpy(~solver.is_active)]
        solver.solve(block.state.eta, gain, solver.is_active)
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

        link_mixing.extrapolate(block, movement, _budget(solver, clock), solver.lengths)
        is_active = column(solver.is_active, block.x)
        state.answer.lerp_(block.x, is_active / (1 + ANSWER_WINDOW * state.contacts.clamp(max=clock.k)))
        state.contacts += is_active

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.answer

    def rejoin(self, block: Block[State], x: Tensor) -> None:
        super().rejoin(block, x)
        block.state.answer.copy_(x)


def _hold_back(block: Block[State], clock: Clock, solver: RowSolver, before: Tensor) -> None:
    """Take back the step of the workers without a link, which were at `before`, as far as the budget allows."""
    idle = torch.from_numpy(~solver.is_active)
    moved = block.x[idle] - before
    kept = 1 - _budget(solver, clock) / np.maximum(solver.lengths(moved), 1e-150)
    block.x[idle] = before.addcmul_(moved, column(np.maximum(kept, 0), moved))


def _budget(solver: RowSolver, clock: Clock) -> float:
    """Return ε, the longest move outside the proved rule that a worker may make in this round."""
    return solver.distance / (1 + clock.k / BUDGET_ROUNDS)


def _balance(block: Block[State], clock: Clock, solver: RowSolver) -> None:
    """Before a proximal step, adapt the active workers' η so that the answer and y move alike."""
    state = block.state
    largest = solver.largest_eta(MOST_SWING, MOST_DECAY)
    if not hasattr(state, "eta"):
        first = min(FIRST_ETA * solver.unit, largest)
        if solver.is_wide:
            first = max(first, min(WIDE_FIRST_ETA * solver.distance, largest / 2))
        state.eta = block.x.new_full([len(block.x), 1], first)
        state.mixed_eta = state.eta.clone()
    eta = as_array(state.eta)[:, 0]
    is_active = solver.is_active
    share = column(is_active, block.x) / (1 + TRAIL_WINDOW * state.contacts)

    def close_in(trail: Tensor, leader: Tensor) -> np.ndarray:
        trail.addcmul_(torch.sub(leader, trail, out=block.scratch), share)
        return solver.squares(block.scratch).numpy()[:, 0]

    primal = (
        (WIDE_BALANCE if solver.is_wide else BALANCE) ** 2 * state.speed * close_in(state.answer_trail, state.answer)
    )
    dual = eta**2 * close_in(state.y_trail, state.y)
    lead = np.divide(primal - dual, primal + dual, np.zeros_like(eta), where=primal + dual > 0)
    least = eta * (1 - ADAPTATION / (1 + clock.k / ADAPTATION_ROUNDS) ** 2)
    wanted = as_array(state.mixed_eta)[:, 0] * (1 + ADAPTATION * lead)
    state.eta = column(np.where(is_active, np.minimum(np.maximum(wanted, least), largest), eta), block.x)


def first_graphs(network: Network, rounds: int) -> list[LinkEnds]:
    """Return the first rounds' links. Their number does not depend on the run's `rounds`, unless the network ends."""
    if isinstance(network, Renumbered):  # So they do not depend on the ranks.
        network = network.original
    graphs = []
    stride = max(network.delay, 1)
    for k in range(0, PROBED_ROUNDS * stride, stride):
        try:
            graphs.append(LinkEnds(network.links(k), np.zeros(network.num_workers, int), range(network.num_workers)))
        except Exception:  # A user's function may raise anything after its last round.
            if k < rounds:
                raise
            break
    return graphs


def mixing_rate(network: Network, graphs: list[LinkEnds]) -> float:
    """Return by how much the exchange lowers the logarithm of a disagreement in a round, in the later half of these."""
    workers = np.arange(graphs[0].num_workers)
    values = torch.from_numpy(uniform(0, "mixing rate", workers[:, None], np.arange(_PROBES)))
    block: Block[Any] = Block(values - values.mean(dim=0))
    block.scratch = torch.empty_like(block.x)
    block.state.y = zeros = torch.zeros_like(block.x)
    mixing = LinkMixing()
    sizes = [float(block.x.norm())]
    for k, ends in enumerate(graphs):
        block.neighbours = Neighbours(network, k, ends, block.x)
        link_state.follow(block.link_state, ends)
        message = mixing._message(block, zeros, zeros)
        parts = parts_of(message, ends, block.x)
        for part in parts:
            part.far = part.near[ends.mirror]
        neighbours.deliver(block.neighbours, parts)
        mixing._mix(block, message, block.neighbours, zeros)
        sizes.append(float(block.x.norm()))
        if sizes[-1] <= _AGREED * sizes[0]:
            return math.inf
    half = len(graphs) // 2
    return math.log(sizes[half] / sizes[-1]) / (len(graphs) - half)
