"""The compiled proximal step of `Adaptive`: coordinate ascent on the slopes β of `duals`, one row at a time.

With c a row's weight, γ the slopes of the L1 penalty, and x₀ the point that the round starts from,

    x = x₀ + η (y − pull − H⁻¹ r x₀)        pull = H⁻¹ (Σ c β a + γ)

Each update makes the best change to one row's β, or to one γ, and keeps x in step. β and γ last from round to round,
so few rows change. Inside, x is `[outputs, features + 1]` in float64, whatever the workers' own precision.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchdec.linear.threads import take
from torchdec.support.compiling import compiled

BOX, SIMPLEX, LOGISTIC, SOFTMAX, SQUARED = range(5)
_SETTLED = 1e-3  # The passes end when one gains less than this share of the first one's gain.

_compile = compiled(fastmath={"reassoc", "contract", "nsz"})
_inline = compiled(fastmath={"reassoc", "contract", "nsz"}, inline="always")


class Rows(NamedTuple):
    """A matrix in CSR form. Without `indices`, the rows are dense."""

    values: np.ndarray
    indices: np.ndarray
    starts: np.ndarray


def rows_of(matrix: Any) -> Rows:
    if sparse.issparse(matrix):
        return Rows(np.asarray(matrix.data, float), matrix.indices.astype(np.uint32), matrix.indptr.astype(np.uint64))
    starts = np.arange(len(matrix) + 1, dtype=np.uint64) * np.uint64(matrix.shape[1])
    return Rows(np.ascontiguousarray(matrix, float).ravel(), np.empty(0, np.uint32), starts)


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
    squares: np.ndarray  # aᵀ H⁻¹ a
    pivots: np.ndarray  # the diagonal of H⁻¹, for the penalised parameters
    weights: np.ndarray
    targets: np.ndarray
    boxes: np.ndarray  # each row's least and largest β, for the loss BOX
    bounds: np.ndarray  # Worker i has the rows from bounds[i] up to bounds[i + 1].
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
    eta: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    pull: np.ndarray,
    beta: np.ndarray,
    gamma: np.ndarray,
) -> bool:
    """For the workers that it takes from `queue`. It changes x, `pull`, β and γ."""
    k, width, inverse = shards.outputs, x.shape[1] // shards.outputs, Rows(*shards[6:9])
    u, first, z = np.empty((k, width)), np.empty((k, width)), np.empty((2, k))
    active = np.empty(beta.shape[1] // k, np.int64)
    while True:
        i = take(queue)
        if i >= len(x):
            return True
        step = np.float64(eta[i, 0])
        _load(x[i], first)
        for c in range(k):
            for j in range(width):
                at = _place(c, j, k, width)
                u[c, j] = first[c, j] + step * (np.float64(y[i, at]) - pull[i, at])
        if shards.decay:
            _add_product(inverse, len(shards.pivots), -step * shards.decay, first, u)
        _copy(u, first)
        _ascend(shards, i, passes, seed, step, u, beta[i], gamma[i], active, z)
        for c in range(k):
            for j in range(width):
                at = _place(c, j, k, width)
                x[i, at], pull[i, at] = u[c, j], pull[i, at] + (first[c, j] - u[c, j]) / step


@_compile
def directions(rows: Rows, inverse: Rows) -> tuple[Rows, np.ndarray]:
    """H⁻¹ a and aᵀ H⁻¹ a for each row, which a library's product would round differently on other ranks."""
    count, width, full = len(rows.starts) - 1, len(inverse.starts) - 1, len(inverse.indices) == 0
    found, lengths = np.zeros((count, width) if full else (1, len(rows.values))), np.zeros(count)
    for row in range(count):
        start = rows.starts[row]
        for entry in range(start, rows.starts[row + 1]):
            j, value = np.int64(rows.indices[entry] if len(rows.indices) else entry - start), rows.values[entry]
            if not full:
                found[0, entry] = value * inverse.values[j]
                lengths[row] += value * found[0, entry]
            elif value:
                _add(inverse, j, value, found, row)
        if full:
            lengths[row] = _dot(rows, row, found, row)
    starts = (np.arange(count + 1) * width).astype(np.uint64) if full else rows.starts
    return Rows(found.ravel(), inverse.indices if full else rows.indices, starts), lengths


@_compile
def squares(matrix: Rows, v: np.ndarray) -> np.ndarray:
    """vᵀ H v for each worker. A library's product would round differently with the number of workers."""
    width = len(matrix.starts) - 1
    u, totals = np.empty((v.shape[1] // width, width)), np.zeros((len(v), 1))
    product = np.empty_like(u)
    for i in range(len(v)):
        _load(v[i], u)
        product.fill(0)
        _add_product(matrix, width, 1.0, u, product)
        total = 0.0
        for c in range(len(u)):
            for j in range(width):
                total += u[c, j] * product[c, j]
        totals[i, 0] = abs(total)
    return totals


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
    k, offset, count, first_gain = shards.outputs, shards.bounds[i], shards.bounds[i + 1] - shards.bounds[i], 0.0
    rows, directions, loss = Rows(*shards[:3]), Rows(*shards[3:6]), shards.loss
    for at in range(count):
        active[at] = at
    for number in range(passes):
        for at in range(count - 1 if number else 0, 0, -1):
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            other = (seed * (at + 1)) >> 32
            active[at], active[other] = active[other], active[at]
        kept, gain = 0, 0.0
        for at in range(count):
            own = active[at]
            row = offset + own
            target, step = shards.targets[row], eta * shards.weights[row]
            if step == 0:
                continue
            q = step * shards.squares[row]
            if k == 1:
                old, score = np.float64(beta[own]), _dot(rows, row, u, 0)
                low, high = shards.boxes[row, 0], shards.boxes[row, 1]
                if loss == BOX and (old == low if score < target else old == high):
                    continue
                z[1, 0] = _one_slope(loss, old, score, target, low, high, q)
            else:
                for c in range(k):
                    z[0, c], z[1, c] = _dot(rows, row, u, c), beta[own * k + c]
                if not (_simplex(z, int(target), q) if loss == SIMPLEX else _softmax(z, int(target), q)):
                    continue
            active[kept], kept = own, kept + 1
            for c in range(k):
                old, beta[own * k + c] = np.float64(beta[own * k + c]), z[1, c]
                change = beta[own * k + c] - old  # as it was rounded
                if change:
                    _add(directions, row, -step * change, u, c)
                    gain += step * q * change**2
        count, gain = kept, gain + (_penalty_pass(shards, eta, u, gamma) if shards.l1 else 0.0)
        first_gain = first_gain if number else gain
        if not gain > _SETTLED * first_gain:
            return


@_inline
def _one_slope(loss: int, old: float, score: float, target: float, low: float, high: float, q: float) -> float:
    if loss == BOX:
        return min(max(old + (score - target) / q, low), high)
    if loss == SQUARED:
        return old + (score - target - old) / (1 + q)
    wanted = -target / (1 + np.exp(target * score))
    curvature = 1 / max(abs(old), abs(wanted)) + 1 / (1 - min(abs(old), abs(wanted)))  # the entropy's, at the least
    return old + (wanted - old) / (1 + q / curvature)


@_inline
def _simplex(z: np.ndarray, label: int, q: float) -> bool:
    """From scores and β in the rows of z to the new β in the second. False if β is best where it is, at a corner."""
    k, top = z.shape[1], 0
    z[0, label] -= 1
    z[1, label] += 1
    for c in range(k):
        top = c if z[0, c] > z[0, top] else top
    if z[1, top] == 1:
        return False
    for c in range(k):
        z[1, c] += (z[0, c] - z[0, top]) / q
    level, inside = -np.inf, k
    while True:  # Michelot's projection
        total, inside = 0.0, 0
        for c in range(k):
            if z[1, c] > level:
                total, inside = total + z[1, c], inside + 1
        if not (total - 1) / inside > level:
            break
        level = (total - 1) / inside
    for c in range(k):
        z[1, c] = (max(z[1, c] - level, 0.0) if inside > 1 else 1.0 * (z[1, c] > level)) - (c == label)
    return True


@_inline
def _softmax(z: np.ndarray, label: int, q: float) -> bool:
    """As `_simplex`. β moves toward the gradient, as far as the entropy's least curvature on the way makes safe."""
    k, top, mass, curvature, length = z.shape[1], -np.inf, 0.0, 0.0, 0.0
    for c in range(k):
        top = max(top, z[0, c])
    for c in range(k):
        z[0, c] = np.exp(z[0, c] - top)
        mass += z[0, c]
    for c in range(k):
        wanted, old = z[0, c] / mass, z[1, c] + (c == label)
        z[0, c] = wanted - old
        curvature, length = curvature + z[0, c] ** 2 / max(wanted, old, 1e-300), length + z[0, c] ** 2
    for c in range(k):
        z[1, c] += z[0, c] * curvature / (curvature + q * length)
    return length > 0 and curvature > 0


@_compile
def _penalty_pass(shards: Shards, eta: float, u: np.ndarray, gamma: np.ndarray) -> float:
    gain, width, inverse = 0.0, u.shape[1], Rows(*shards[6:9])
    for c in range(len(u)):
        for j in range(len(shards.pivots)):
            q, old = eta * shards.pivots[j], np.float64(gamma[c * width + j])
            gamma[c * width + j] = min(max(old + u[c, j] / q, -shards.l1), shards.l1)
            change = gamma[c * width + j] - old
            if change:
                _add(inverse, j, -eta * change, u, c)
                gain += eta * q * change**2
    return gain


@_inline
def _dot(matrix: Rows, row: int, u: np.ndarray, c: int) -> float:
    start, end, total = matrix.starts[row], matrix.starts[row + 1], 0.0
    if len(matrix.indices):
        for entry in range(start, end):
            total += matrix.values[entry] * u[c, matrix.indices[entry]]
    else:
        for j in range(end - start):
            total += matrix.values[start + j] * u[c, j]
    return total


@_inline
def _add(matrix: Rows, row: Any, factor: float, u: np.ndarray, c: int) -> None:
    start, end = matrix.starts[row], matrix.starts[row + 1]
    if len(matrix.indices):
        for entry in range(start, end):
            u[c, matrix.indices[entry]] += factor * matrix.values[entry]
    else:
        for j in range(end - start):
            u[c, j] += factor * matrix.values[start + j]


@_compile
def _add_product(matrix: Rows, count: int, factor: float, source: np.ndarray, u: np.ndarray) -> None:
    """The first `count` columns of `source` times those rows of a matrix that is dense, or sparse and diagonal."""
    values, width = matrix.values, np.uint64(u.shape[1])
    for c in range(len(u)):
        if len(matrix.indices):
            for j in range(count):
                u[c, j] += factor * source[c, j] * values[j]
            continue
        for row in range(count):
            start, scale = np.uint64(row) * width, factor * source[c, row]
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
    """In torch's layout, which has all weights first."""
    return c * (width - 1) + j if j < width - 1 else outputs * j + c


@_inline
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """A slice assignment takes seconds to compile."""
    for c in range(len(source)):
        for j in range(source.shape[1]):
            target[c, j] = source[c, j]
