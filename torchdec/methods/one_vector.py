from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec._compat.members import FormerJointMembers
from torchdec.compressors import factored
from torchdec.compressors.base import Codecs
from torchdec.compressors.codecs import UniformQuantizer
from torchdec.compressors.four_bits import FourBitCodec
from torchdec.methods import gradient_offset
from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock, Rows
from torchdec.methods.state import MethodState
from torchdec.mixing import Message, Neighbours
from torchdec.mixing.ends import ELSEWHERE, find
from torchdec.mixing.product import as_array, column

LARGEST_EIGENVALUE = 4 / 3
PERSISTENT_ROUNDS = 2
PULL_ON_PERSISTENT_LINKS = 0.9
PULL_ON_NEW_LINKS = 0.2  # One-peer exponential graphs of 256 workers are stable up to 0.29.
MEMORY = 0.9
LONGEST_PULL = 2.0  # of the recent movement, times the link's weight
MOVEMENT_MEMORY = 0.9
DISTANCE_MARGIN = 1.15
DISTANCE_MEMORY = 0.95  # The next round's neighbours may be farther away than this round's.
TRACKER_BITS = 6
LEAST_PACKED = 128  # parameters. Fewer are no larger than their packed form.
FIRST_DISTANCE = 1.6  # of the movement, between workers that have not met yet


class State(MethodState):
    p: Tensor  # the correction of the steps
    x0: Tensor  # x at the start of the round
    moment_codes: Tensor  # the bytes of the second moments, as they are sent
    held_back: Tensor  # with overlap: half of the last round's steps
    # If the optimizer has second moments:
    y: Tensor  # the dual variable, which is taken from the gradients
    drawn: float  # the number that chooses the round's slice
    slice_gradient: Tensor  # the mean gradient of the round's steps, on that slice
    # On the first block only. They are columns, for the whole model.
    movement: Tensor  # the length of the optimizer's steps in a round, as a fading maximum among neighbours
    distance: Tensor  # with compression: the largest root mean square difference to a neighbour of late
    expected_distance: Tensor
    sent_numbers: Tensor  # two columns: the movement and the expected distance when the message was made


Blocks = Sequence[Block[State]]


@dataclass(frozen=True)
class OneVector(FormerJointMembers, Method):
    """The default of `decentralize`: the user's optimizer, with a correction that costs no second vector.

    A worker's correction p cancels its drift toward its own data. With v the optimizer's second moments, if it has any,
    and m the length of the optimizer's steps in a round, a round is

        T times:  x ← x − p/T,  and a step of the optimizer

        W_ij ← W_ij · min(1, (4/3) / (W_ii + W_jj))
        V_ij = 0.9 W_ij if the link was there in the last two rounds as well, else 0.2 W_ij
        V_ij is lowered until ‖V_ij (x_i − x_j)‖ ≤ 2 max(m_i, m_j) |W_ij|
        p ← 0.9 (p + V x)        x ← x − W x        v_i ← (1 − W_ii) v_i + Σ_j |W_ij| v̂_j

    A worker sends x, and v̂, which is the means of v over each parameter's rows and columns. An optimizer with second
    moments gets g − y for the gradient g. On a random slice of each parameter, the worker then sends the round's mean t
    of that too, and takes y ← y + min(1, T/8) W t / 2.

    The workers stay within a bounded number of steps of each other, on any network that keeps joining them. On convex
    problems the error falls with the step size, which docs/explanation/one_vector.md proves for SGD.

    With `overlap=True`, the x that is sent is mixed in one round later, and each round starts half of the last one's
    steps back.

    Example:
        >>> model = nn.Linear(3, 1)
        >>> decentralize(model, torch.optim.Adam(model.parameters()), networks.Ring(4))[1].method.name
        'one_vector'
    """

    name = "one_vector"
    state_type = State
    copies = 4
    local_optimizer = "required"
    supports_peer_loss = True
    whole_model = True
    overlap = "late"

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.p = torch.zeros_like(block.x)
        block.state.x0 = block.x.clone()

    def before_local_step(self, block: Block[State], g: Tensor, rows: Rows, clock: Clock) -> Tensor:
        state = block.state
        block.x[rows].sub_(state.p[rows], alpha=1 / clock.T)
        state.x0[rows].sub_(state.p[rows], alpha=1 / clock.T)  # So x − x0 is the optimizer's own movement.
        if hasattr(state, "y"):
            gradient_offset.note_gradient(block, g, rows, clock)
        return g

    def gradient_offset(self, block: Block[State], rows: Rows) -> Tensor | None:
        if not hasattr(block.state, "y"):
            return None
        if block.weights is None:
            return block.state.y[rows]
        workers = rows[0] if isinstance(rows, tuple) else rows
        return block.state.y[rows] * ((block.weights > 0) / gradient_offset.weights_of(block))[workers]

    def rejoin(self, block: Block[State], x: Tensor) -> None:
        block.x.copy_(x)
        block.state.x0.copy_(x)
        block.state.p.zero_()

    def send(self, block: Any, clock: Clock) -> Message:
        blocks: Blocks = block
        first = blocks[0].state
        overlap = blocks[0].overlap
        if not (overlap and hasattr(first, "sent_numbers")):  # Otherwise `receive` has just done it.
            self.end_steps(blocks, overlap)
        self.take_snapshot(blocks, overlap)
        message = message_of(blocks, [block.x for block in blocks]) + _trackers(blocks)
        if overlap:
            for block in blocks:
                block.x.sub_(block.state.held_back)
            self.begin_steps(blocks)
        return message

    def codecs(self, block: Any, compress: bool) -> Codecs:
        if not compress:
            return ()
        senders = _senders(block)
        models = [FourBitCodec(senders[0].state.sent_numbers[:, 1:])] if _is_packed(senders) else [None] * len(senders)
        return [None, None, *models, *(UniformQuantizer(TRACKER_BITS) for _ in _adaptive(senders))]

    def receive(self, block: Any, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        if block[0].overlap:
            self.end_steps(block, True)
        blocks = _senders(block)
        numbers, codes, *rest = message
        count = 1 if _is_packed(blocks) else len(blocks)
        models, trackers = rest[:count], rest[count:]
        neighbours = neighbours.capped(LARGEST_EIGENVALUE)
        if _is_packed(blocks):
            _mix_packed(blocks, models[0], neighbours, numbers)
        else:
            _mix_exactly(blocks, models, neighbours, numbers)
        _mix_moments(blocks, codes, neighbours)
        _spread_movement(blocks[0].state, numbers, neighbours)
        if trackers:
            gains = gradient_offset.gains_of(neighbours, numbers, clock.T)
            drawn = gradient_offset.draw(_exchange_of(neighbours))
            for adaptive, tracker in zip(_adaptive(blocks), trackers, strict=True):
                columns = gradient_offset.slice_of(adaptive, drawn)
                adaptive.shift_dual(neighbours, tracker, weights=gains, columns=columns)
        if not blocks[0].overlap:
            self.begin_steps(blocks)

    def end_steps(self, blocks: Blocks, overlap: bool) -> None:
        for block in blocks:
            torch.sub(block.x, block.state.x0, out=block.state.x0)
        length = _length([block.state.x0 for block in blocks])
        first = blocks[0].state
        former = getattr(first, "movement", torch.zeros_like(length)).real.to(length)
        first.movement = torch.maximum(length, MOVEMENT_MEMORY * former)
        typical = length / sum(block.x.shape[1] for block in blocks) ** 0.5
        distance = getattr(first, "distance", FIRST_DISTANCE * typical).real.to(length)
        first.expected_distance = torch.maximum(DISTANCE_MARGIN * distance, typical)
        if not overlap:
            return
        for block in blocks:
            if hasattr(block.state, "held_back"):
                block.x.add_(block.state.held_back)
            block.state.held_back = block.state.x0 / 2

    def take_snapshot(self, blocks: Blocks, overlap: bool) -> None:
        first = blocks[0].state
        first.sent_numbers = torch.cat([first.movement.real, first.expected_distance.real], dim=1)
        for block in blocks:
            codes = [factored.encode(v, block.matrix_rows) for v in block.moments]
            block.state.moment_codes = torch.cat(codes, dim=1) if codes else block.x.new_empty(len(block.x), 0)

    def begin_steps(self, blocks: Blocks) -> None:
        for block in blocks:
            block.state.x0.copy_(block.x)


def message_of(blocks: Blocks, xs: list[Tensor]) -> Message:
    codes = torch.cat([block.state.moment_codes.real.to(xs[0].device, torch.uint8) for block in blocks], dim=1)
    if _is_packed(blocks):
        dtype = reduce(torch.promote_types, [x.dtype for x in xs], torch.float32)
        xs = [torch.cat([x.to(xs[0].device, dtype) for x in xs], dim=1)]
    elif blocks[0].overlap:
        xs = [x.clone() for x in xs]
    numbers = blocks[0].state.sent_numbers[:, :1].real.float().clone()
    if codes.shape[1]:  # A rank whose weight is the mean has none, but its message must be as wide as the others'.
        weights = blocks[0].weights
        numbers = torch.cat([numbers, torch.ones_like(numbers) if weights is None else weights.float()], dim=1)
    return Message(control=numbers, second_moments=codes, parameters=xs)


def _trackers(blocks: Blocks) -> Message:
    if not (adaptive := _adaptive(blocks)):
        return Message()
    exchange = _exchange_of(blocks[0].neighbours)
    drawn = gradient_offset.draw(exchange), gradient_offset.draw(exchange + 1)
    return Message(gradients=[gradient_offset.take_tracker(block, *drawn) for block in adaptive])


def _exchange_of(neighbours: Neighbours) -> int:
    return neighbours.round // neighbours.network.rounds_per_exchange


def _adaptive(blocks: Blocks) -> Blocks:
    """Return the blocks whose optimizer has second moments."""
    return [block for block in blocks if block.state.moment_codes.shape[1]]


def _senders(blocks: Blocks) -> Blocks:
    """Return the blocks of the last message. Others may have thawed while it was in flight."""
    return [block for block in blocks if hasattr(block.state, "moment_codes")]


def _is_packed(blocks: Blocks) -> bool:
    return blocks[0].compress is True and sum(block.x.shape[1] for block in blocks) >= LEAST_PACKED


def _spread_movement(first: State, numbers: Tensor, neighbours: Neighbours) -> None:
    largest = as_array(first.movement.real).copy()
    heard = as_array(numbers)[neighbours.rows(numbers)[1], :1]
    np.maximum.at(largest, neighbours.ends.worker, MOVEMENT_MEMORY * heard)
    first.movement = torch.from_numpy(largest).to(first.movement.real)


def _pulls(neighbours: Neighbours, numbers: Tensor, distances: np.ndarray) -> np.ndarray:
    """Return V_ij / W_ij for each link end. A link's two ends have the same, so the p keep their sum of zero."""
    persistent = neighbours.persistent(PERSISTENT_ROUNDS)
    lasts = persistent is neighbours or find(persistent.ends.keys, neighbours.ends.keys) != ELSEWHERE
    movements = as_array(numbers)[:, 0]
    longest = LONGEST_PULL * np.maximum(*(movements[rows] for rows in neighbours.rows(numbers)))
    allowed = np.divide(longest, distances, np.ones(len(distances)), where=distances > 0)
    return np.minimum(np.where(lasts, PULL_ON_PERSISTENT_LINKS, PULL_ON_NEW_LINKS), allowed)


def _split(pulls: np.ndarray, neighbours: Neighbours) -> tuple[np.ndarray, np.ndarray]:
    """Return each worker's factor from W x to V x, or 0 if its links pull unlike; and which link ends that leaves."""
    worker = neighbours.ends.worker
    factors = np.zeros(len(neighbours.ends.own))
    factors[worker] = pulls
    factors[worker[factors[worker] != pulls]] = 0
    return factors, pulls != factors[worker]


def _apply(blocks: Blocks, x: Tensor, pulls: np.ndarray, neighbours: Neighbours, scratch: Tensor | None = None) -> None:
    """Update p and x of the blocks whose columns the message's x has. Most links are read only once."""
    factors, is_left = _split(pulls, neighbours)
    sizes = [block.x.shape[1] for block in blocks]
    if is_left.any():
        weights = (pulls * neighbours.link_weights)[is_left]
        v_x = neighbours.only(is_left).gossip(x, scratch=scratch, weights=weights)
        for block, pulled in zip(blocks, v_x.split(sizes, dim=1), strict=True):
            block.state.p.add_(pulled.to(block.x))
    for block, columns in zip(blocks, neighbours.gossip(x, scratch=scratch).split(sizes, dim=1), strict=True):
        w_x = columns.to(block.x)
        block.state.p.addcmul_(w_x, column(factors, w_x)).mul_(MEMORY)
        block.x.sub_(w_x)


def _length(parts: list[Tensor]) -> Tensor:
    """Return each worker's norm over all these tensors, as a column."""
    dtype = reduce(torch.promote_types, [part.real.dtype for part in parts], torch.float32)
    norms = [torch.linalg.vector_norm(part, dim=1).to(parts[0].device, dtype) for part in parts]
    return torch.linalg.vector_norm(torch.stack(norms, dim=1), dim=1, keepdim=True)


def _mix_exactly(blocks: Blocks, models: Sequence[Tensor], neighbours: Neighbours, numbers: Tensor) -> None:
    squares = sum(x.shape[1] * neighbours.distances(x) ** 2 for x in models)
    pulls = _pulls(neighbours, numbers, np.sqrt(squares))
    for block, x in zip(blocks, models, strict=True):
        _apply([block], x, pulls, neighbours, block.scratch)


def _mix_packed(blocks: Blocks, x: Tensor, neighbours: Neighbours, numbers: Tensor) -> None:
    """Two workers that are too far apart to read each other leave their link out, and both widen their grids."""
    first = blocks[0].state
    own = neighbours.ends.worker
    distances = neighbours.distances(x)
    seen = as_array(first.expected_distance)[:, 0].copy()  # Without a link, the distance only grows.
    seen[own] *= DISTANCE_MEMORY / DISTANCE_MARGIN
    np.maximum.at(seen, own, distances)
    first.distance = torch.from_numpy(seen[:, None]).to(first.expected_distance)

    _apply(blocks, x, _pulls(neighbours, numbers, distances * x.shape[1] ** 0.5), neighbours)


def _mix_moments(blocks: Blocks, codes: Tensor, neighbours: Neighbours) -> None:
    """Workers that scale a coordinate differently would agree on the wrong point."""
    if not codes.shape[1] or not neighbours.any():
        return
    w_ii = neighbours.diagonal(blocks[0].x.real.float())
    kept = 1 - w_ii
    widths = [block.state.moment_codes.shape[1] for block in blocks]
    for block, own_codes in zip(blocks, codes.split(widths, dim=1), strict=True):
        for v, raw in zip(block.moments, own_codes.chunk(len(block.moments) or 1, dim=1), strict=False):
            if raw.shape[1]:
                estimates = factored.decode(raw, block.matrix_rows)
                w_v = neighbours.gossip(estimates, decoded_from=codes)
                heard = (w_ii * estimates[: v.shape[0]]).sub_(w_v).clamp_(min=0)
                # Where the neighbours' estimates equal a worker's own, its exact moments are the better ones.
                torch.where(w_v.bool().to(v.device), heard.to(v).addcmul_(v, kept.to(v)), v, out=v)
