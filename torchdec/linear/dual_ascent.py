"""The compiled proximal step: coordinate ascent on the duals β of `tasks.loss`, one row at a time.

With c a row's weight, γ the duals of the L1 penalty, and x₀ the point that the round starts from,

    x = x₀ + η (y − pull − H⁻¹ r x₀)        pull = H⁻¹ (Σ c β a + γ)

Each update makes the best change to one row's β, or to one γ, and keeps x in step. β and γ last from round to round,
so few rows change. Inside, x is `[outputs, features + 1]` in float64, whatever the workers' own precision.
"""

from typing import Any, NamedTuple

import numpy as np

from torchdec.linear import formulas, sparse_kernels, threads
from torchdec.linear.formulas import HINGE, PINBALL, dual_is_settled, improve_duals, improved_dual
from torchdec.linear.rows import Rows
from torchdec.linear.sparse_kernels import sparse_dot, sparse_dots
from torchdec.linear.threads import take
from torchdec.support.compiling import compiled

_SETTLED = 1e-3  # The passes end when one gains less than this share of the first one's gain.

_compile = compiled([formulas, sparse_kernels, threads], fastmath={"reassoc", "contract", "nsz"})
_inline = compiled(fastmath={"reassoc", "contract", "nsz"}, inline="always")


class Shards(NamedTuple):
    """The first nine are three `Rows`, spelled out because Numba's threads take no tuple of tuples."""

    values: np.ndarray  # a, with the bias's constant 1
    indices: np.ndarray
    starts: np.ndarray
    direction_values: np.ndarray  # H⁻¹ a
    direction_indices: np.ndarray
    direction_starts: np.ndarray
    inverse_values: np.ndarray  # H⁻¹
    inverse_indices: np.ndarray
    inverse_starts: np.ndarray
    has_direction: np.ndarray  # With a dense H, a row's direction is found when its β first changes.
    squares: np.ndarray  # aᵀ H⁻¹ a
    pivots: np.ndarray  # the diagonal of H⁻¹, for the penalised parameters
    weights: np.ndarray
    targets: np.ndarray
    dual_bounds: np.ndarray  # each row's least and largest β
    bounds: np.ndarray  # Worker i has the rows from bounds[i] up to bounds[i + 1].
    # With a diagonal H, a worker's rows may be indexed by the columns that they use. These are then its columns.
    columns: np.ndarray
    column_bounds: np.ndarray
    outputs: int
    loss: int
    decay: float
    l1: float


@_compile
def proximal_steps(
    shards: Shards,
    queue: np.ndarray,
    passes: int,
    seed: int,
    gain: float,
    is_active: np.ndarray,
    eta: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    pull: np.ndarray,
    beta: np.ndarray,
    gamma: np.ndarray,
) -> bool:
    """Take the step for the workers that it takes from `queue`. It changes x, `pull`, β and γ.

    `gain` multiplies the move that precedes the ascent. A worker that is not active makes only that move.
    """
    k = shards.outputs
    width = x.shape[1] // shards.outputs
    inverse = Rows(*shards[6:9])
    u = np.empty((k, width))
    first = np.empty((k, width))
    z = np.empty((2, k))
    active = np.empty(beta.shape[1] // k, np.int64)
    while True:
        i = take(queue)
        if i >= len(x):
            return True
        step = np.float64(eta[i, 0])
        move = gain * step
        own_passes = passes if is_active[i] else 0
        if len(shards.columns):
            _move(shards, move, x[i], y[i], pull[i])
            _ascend_on_columns(shards, i, own_passes, seed, step, x[i], pull[i], beta[i], gamma[i], active, z)
            continue
        _load(x[i], first)
        for c in range(k):
            for j in range(width):
                at = _place(c, j, k, width)
                u[c, j] = first[c, j] + move * (np.float64(y[i, at]) - pull[i, at])
        if shards.decay:
            _add_product(inverse, len(shards.pivots), -move * shards.decay, first, u)
        _copy(u, first)
        _ascend(shards, i, own_passes, seed, step, u, beta[i], gamma[i], active, z)
        for c in range(k):
            for j in range(width):
                at = _place(c, j, k, width)
                x[i, at] = u[c, j]
                pull[i, at] = pull[i, at] + (first[c, j] - u[c, j]) / step


@_compile
def _move(shards: Shards, move: float, x: np.ndarray, y: np.ndarray, pull: np.ndarray) -> None:
    """Take x ← x + move · (y − pull − H⁻¹ r x), for a diagonal H."""
    k = shards.outputs
    features = np.uint64(len(x) // k - 1)
    inverse = shards.inverse_values
    for c in range(k):
        start = np.uint64(c) * features
        for j in range(features):
            at = start + j
            x[at] += move * (np.float64(y[at]) - pull[at] - shards.decay * inverse[j] * x[at])
        at = np.uint64(len(x) - k + c)
        decay = shards.decay if len(shards.pivots) > features else 0.0
        x[at] += move * (np.float64(y[at]) - pull[at] - decay * inverse[features] * x[at])


@_compile
def _ascend_on_columns(
    shards: Shards,
    i: int,
    passes: int,
    seed: int,
    eta: float,
    x: np.ndarray,
    pull: np.ndarray,
    beta: np.ndarray,
    gamma: np.ndarray,
    active: np.ndarray,
    z: np.ndarray,
) -> None:
    """The columns that one worker uses are few enough to stay in the cache. A column's outputs lie side by side."""
    k = shards.outputs
    width = len(x) // k
    columns = shards.columns[shards.column_bounds[i] : shards.column_bounds[i + 1]]
    u = np.empty((1, len(columns) * k))
    for c in range(k):
        for j in range(len(columns)):
            u[0, j * k + c] = x[_place(c, columns[j], k, width)]
    _ascend(shards, i, passes, seed, eta, u, beta, gamma, active, z)
    for c in range(k):
        for j in range(len(columns)):
            at = _place(c, columns[j], k, width)
            pull[at] += (x[at] - u[0, j * k + c]) / eta
            x[at] = u[0, j * k + c]


@_compile
def row_squares(rows: Rows, inverse: Rows) -> np.ndarray:
    """Return aᵀ H⁻¹ a for each row, which a library's product would round differently on other ranks."""
    width = np.uint64(len(inverse.starts) - 1)
    lengths = np.zeros(len(rows.starts) - 1)
    direction = np.empty((1, np.int64(width)))
    for row in range(len(lengths)):
        start = rows.starts[row]
        end = rows.starts[row + 1]
        if len(inverse.indices):
            for entry in range(start, end):
                lengths[row] += rows.values[entry] ** 2 * inverse.values[rows.indices[entry]]
        elif len(rows.indices):
            for entry in range(start, end):
                offset = rows.indices[entry] * width
                lengths[row] += rows.values[entry] * sparse_dot(
                    rows.values, rows.indices, start, end, inverse.values, offset
                )
        else:
            _find_direction(rows, inverse, row, direction, 0)
            lengths[row] = _dot(rows, row, direction, 0)
    return lengths


@_compile
def _find_direction(rows: Rows, inverse: Rows, row: int, found: np.ndarray, place: int) -> None:
    """Write H⁻¹ a to a row of `found`, for a dense H."""
    for j in range(found.shape[1]):
        found[place, j] = 0
    start = rows.starts[row]
    for entry in range(start, rows.starts[row + 1]):
        if rows.values[entry]:
            _add(
                inverse,
                np.int64(rows.indices[entry] if len(rows.indices) else entry - start),
                rows.values[entry],
                found,
                place,
            )


@_compile
def _ascend(
    shards: Shards,
    i: int,
    passes: int,
    seed: int,
    eta: float,
    u: np.ndarray,
    beta: np.ndarray,
    gamma: np.ndarray,
    active: np.ndarray,
    z: np.ndarray,
) -> None:
    """The first pass takes all rows in order. Later ones shuffle those that are still changing."""
    k = shards.outputs
    offset = shards.bounds[i]
    count = shards.bounds[i + 1] - shards.bounds[i]
    first_gain = 0.0
    rows = Rows(*shards[:3])
    directions = Rows(*shards[3:6])
    loss = shards.loss
    side_by_side = len(u) < k
    skips = k == 1 and len(rows.indices) > 0 and loss in (HINGE, PINBALL)
    for at in range(count):
        active[at] = at
    for number in range(passes):
        for at in range(count - 1 if number else 0, 0, -1):
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            other = (seed * (at + 1)) >> 32
            active[at], active[other] = active[other], active[at]
        kept = 0
        gain = 0.0
        at = -1
        while True:
            at = _skip_settled(shards, offset, at + 1, count, u, beta) if skips and not number else at + 1
            if at >= count:
                break
            own = active[at]
            row = offset + own
            target = shards.targets[row]
            step = eta * shards.weights[row]
            if step == 0:
                continue
            q = step * shards.squares[row]
            if k == 1:
                old = np.float64(beta[own])
                score = _dot(rows, row, u, 0)
                low = shards.dual_bounds[row, 0]
                high = shards.dual_bounds[row, 1]
                if dual_is_settled(loss, old, score, target, low, high):
                    continue
                z[1, 0] = improved_dual(loss, old, score, target, low, high, q)
            else:
                if side_by_side:
                    sparse_dots(rows.values, rows.indices, rows.starts[row], rows.starts[row + 1], u[0], z[0])
                for c in range(k):
                    if not side_by_side:
                        z[0, c] = _dot(rows, row, u, c)
                    z[1, c] = beta[own * k + c]
                if not improve_duals(loss, z, int(target), q):
                    continue
            if not shards.has_direction[row]:
                _find_direction(rows, Rows(*shards[6:9]), row, shards.direction_values.reshape(-1, u.shape[1]), row)
                shards.has_direction[row] = True
            active[kept] = own
            kept = kept + 1
            for c in range(k):
                old = np.float64(beta[own * k + c])
                beta[own * k + c] = z[1, c]
                change = beta[own * k + c] - old  # as it was rounded
                if change and side_by_side:
                    for entry in range(directions.starts[row], directions.starts[row + 1]):
                        place = directions.indices[entry] * np.uint64(k) + np.uint64(c)
                        u[0, place] += -step * change * directions.values[entry]
                elif change:
                    _add(directions, row, -step * change, u, c)
                gain += step * q * change**2
        count = kept
        gain = gain + (_penalty_pass(shards, eta, u, gamma) if shards.l1 else 0.0)
        first_gain = first_gain if number else gain
        if not gain > _SETTLED * first_gain:
            return


@compiled(fastmath={"contract"})
def _skip_settled(shards: Shards, offset: int, first: int, count: int, u: np.ndarray, beta: np.ndarray) -> int:
    """Return the first of a worker's sparse rows from `first` on whose β can improve, or `count` if there is none.

    Most rows are settled, and this loop passes them several times as quickly as the general one.
    """
    values = shards.values
    indices = shards.indices
    starts = shards.starts
    targets = shards.targets
    bounds = shards.dual_bounds
    for own in range(np.uint64(first), np.uint64(count)):
        row = np.uint64(offset) + own
        score = 0.0
        for entry in range(starts[row], starts[row + np.uint64(1)]):
            score += values[entry] * u[0, indices[entry]]
        if beta[own] != bounds[row, np.uint64(score >= targets[row])]:
            return np.int64(own)  # type: ignore[return-value]
    return count


@_compile
def _penalty_pass(shards: Shards, eta: float, u: np.ndarray, gamma: np.ndarray) -> float:
    gain = 0.0
    width = u.shape[1]
    inverse = Rows(*shards[6:9])
    for c in range(len(u)):
        for j in range(len(shards.pivots)):
            q = eta * shards.pivots[j]
            old = np.float64(gamma[c * width + j])
            gamma[c * width + j] = min(max(old + u[c, j] / q, -shards.l1), shards.l1)
            change = gamma[c * width + j] - old
            if change:
                _add(inverse, j, -eta * change, u, c)
                gain += eta * q * change**2
    return gain


@_inline
def _dot(matrix: Rows, row: int, u: np.ndarray, c: int) -> float:
    start = matrix.starts[row]
    end = matrix.starts[row + 1]
    total = 0.0
    if len(matrix.indices):
        total = sparse_dot(matrix.values, matrix.indices, start, end, u, np.uint64(c * u.shape[1]))
    else:
        for j in range(end - start):
            total += matrix.values[start + j] * u[c, j]
    return total


@_inline
def _add(matrix: Rows, row: Any, factor: float, u: np.ndarray, c: int) -> None:
    start = matrix.starts[row]
    end = matrix.starts[row + 1]
    if len(matrix.indices):
        for entry in range(start, end):
            u[c, matrix.indices[entry]] += factor * matrix.values[entry]
    else:
        for j in range(end - start):
            u[c, j] += factor * matrix.values[start + j]


@_compile
def _add_product(matrix: Rows, count: int, factor: float, source: np.ndarray, u: np.ndarray) -> None:
    """Add the first `count` columns of `source` times those rows of a matrix, which is dense or diagonal, to u."""
    values = matrix.values
    width = np.uint64(u.shape[1])
    for c in range(len(u)):
        if len(matrix.indices):
            for j in range(count):
                u[c, j] += factor * source[c, j] * values[j]
            continue
        for row in range(count):
            start = np.uint64(row) * width
            scale = factor * source[c, row]
            for j in range(width):
                u[c, j] += scale * values[start + j]


@_compile
def _load(flat: np.ndarray, u: np.ndarray) -> None:
    k, width = u.shape
    for c in range(k):
        for j in range(width):
            u[c, j] = flat[_place(c, j, k, width)]


@_inline
def _place(c: int, j: int, outputs: int, width: int) -> int:
    """Return a parameter's place in torch's layout, which has all weights first."""
    return c * (width - 1) + j if j < width - 1 else outputs * j + c


@_inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """A slice assignment takes seconds to compile."""
    for c in range(len(source)):
        for j in range(source.shape[1]):
            target[c, j] = source[c, j]
