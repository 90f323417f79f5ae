"""Compiled local steps for linear models: a worker takes all T steps of a round while its shard is in cache.

A worker's parameters arrive as torch lays them out, weight [outputs, features] and then bias. For sparse rows the
weight is held transposed meanwhile, so that an entry touches one short run of memory.
"""

from typing import Any, NamedTuple

import numpy as np

from torchdec.linear import formulas, sparse_kernels, threads
from torchdec.linear.formulas import HINGE, LOGISTIC, value_and_slope
from torchdec.linear.sparse_kernels import sparse_dot
from torchdec.linear.threads import take
from torchdec.methods.steps import Rule
from torchdec.support.compiling import compiled

_ETA, _DECAY, _L1, _PROXIMAL_DECAY = range(4)  # the places in `constants_of`
_IN, _OUT = np.True_, np.False_  # Plain constants would each get a compilation of their own.

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_compile = compiled([formulas, sparse_kernels, threads], fastmath={"reassoc", "contract", "nsz"})


class Shards(NamedTuple):
    """The fields of a `Rows`, spelled out because Numba's threads take no tuple of tuples, and the rows' loss."""

    values: np.ndarray
    indices: np.ndarray
    starts: np.ndarray
    targets: np.ndarray
    dual_bounds: np.ndarray
    features: int
    outputs: int
    loss: int
    has_bias: bool


def constants_of(first: Rule, last: Rule) -> np.ndarray:
    """Return a row for the weight's step, and one for the bias's."""
    return np.array([(rule.eta, rule.decay, rule.l1, rule.proximal_decay) for rule in (first, last)], float)


@_compile
def local_steps(
    shards: Shards,
    queue: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    batch: int,
    steps: int,
    x: np.ndarray,
    pull: np.ndarray,
    pace: np.ndarray,
    drift: np.ndarray,
    anchor: np.ndarray,
    gradient_sum: np.ndarray,
    rules: np.ndarray,
    proximal: bool,
) -> bool:
    """Do `Rule.apply` `steps` times, for the workers that it takes from `queue`. Return whether they stayed finite.

    `rules` holds the constants for the weight and for the bias. An empty array stands for a field that is None.
    """
    size = x.shape[1]
    cut = shards.features * shards.outputs
    real = x.dtype.type
    u, g, y, total, home, summed = [np.zeros(size, x.dtype) for _ in range(6)]
    scores = np.zeros(shards.outputs, x.dtype)
    finite = True
    while True:
        i = take(queue)
        if i >= len(x):
            break
        _copy(shards, x[i], u, _IN)
        if len(pull):
            _copy(shards, pull[i], y, _IN)
        if len(drift):
            _copy(shards, drift[i], total, _IN)
            _copy(shards, anchor[i], home, _IN)
        if len(gradient_sum):
            _copy(shards, gradient_sum[i], summed, _IN)
        for step in range(steps):
            at = step * batch % rows.shape[1]
            _evaluate(shards, rows[i, at : at + batch], weights[i, at : at + batch], u, g, scores)
            if not shards.has_bias:
                g[cut:] = 0
            if len(gradient_sum):
                for j in range(size):
                    summed[j] += g[j]
            for part in range(2):
                eta = rules[part, _ETA] * (pace[i, 0] if len(pace) else 1.0)
                eta = real(eta / (1 + eta * rules[part, _DECAY] * rules[part, _PROXIMAL_DECAY]))
                decay = real(rules[part, _DECAY])
                l1 = real(rules[part, _L1])
                low, high = (0, cut) if part == 0 else (cut, size)
                _step(u[low:high], g[low:high], y[low:high], eta, decay, l1, proximal)
            if len(drift):
                for j in range(size):
                    total[j] += u[j] - home[j]
        _copy(shards, u, x[i], _OUT)
        if len(drift):
            _copy(shards, total, drift[i], _OUT)
        if len(gradient_sum):
            _copy(shards, summed, gradient_sum[i], _OUT)
        finite &= np.isfinite(u.sum())
    return finite


@_compile
def evaluate(
    shards: Shards,
    queue: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    losses: np.ndarray,
    gradients: np.ndarray,
) -> bool:
    """Compute each worker's loss and subgradient on one batch, for methods with a local step of their own."""
    u = np.zeros(x.shape[1], x.dtype)
    g = np.zeros(x.shape[1], x.dtype)
    scores = np.zeros(shards.outputs, x.dtype)
    while True:
        i = take(queue)
        if i >= len(x):
            break
        _copy(shards, x[i], u, _IN)
        losses[i] = _evaluate(shards, rows[i], weights[i], u, g, scores)
        if not shards.has_bias:
            g[shards.features * shards.outputs :] = 0
        _copy(shards, g, gradients[i], _OUT)
    return True


@_compile
def _step(u: np.ndarray, g: np.ndarray, y: np.ndarray, eta: float, decay: float, l1: float, proximal: bool) -> None:
    if l1 and not proximal:
        for j in range(len(u)):
            g[j] += l1 * np.sign(u[j])
    for j in range(len(u)):
        u[j] -= eta * (g[j] - y[j] + decay * u[j])
    if l1 and proximal:
        for j in range(len(u)):
            u[j] -= min(max(u[j], -eta * l1), eta * l1)


@_compile
def _evaluate(
    shards: Shards, rows: np.ndarray, weights: np.ndarray, u: np.ndarray, g: np.ndarray, scores: np.ndarray
) -> float:
    """Return the mean weighted loss over `rows`; its subgradient goes to g."""
    g[:] = 0
    if shards.outputs > 1:
        return _many_outputs(shards, rows, weights, u, g, scores)
    values = shards.values
    indices = shards.indices
    starts = shards.starts
    width = np.uint64(shards.features)
    real = u.dtype.type
    dense = len(indices) == 0
    total = 0.0
    unit = 1 / len(rows)
    for at in range(len(rows)):
        if weights[at] == 0:
            continue
        row = np.uint64(rows[at])
        score = real(0)
        if dense:
            start = row * width
            end = row * width + width
            for j in range(width):
                score += values[start + j] * u[j]
        else:
            start = starts[row]
            end = starts[row + np.uint64(1)]
            score = sparse_dot(values, indices, start, end, u, np.uint64(0))
        low = shards.dual_bounds[row, 0]
        high = shards.dual_bounds[row, 1]
        value, slope = value_and_slope(shards.loss, score + u[width], shards.targets[row], low, high, real)
        total += weights[at] * value
        if slope == 0:
            continue
        pull = real(weights[at] * unit * slope)
        if dense:
            for j in range(width):
                g[j] += pull * values[start + j]
        else:
            for entry in range(start, end):
                g[indices[entry]] += pull * values[entry]
        g[width] += pull
    return total * unit


@_compile
def _many_outputs(
    shards: Shards, rows: np.ndarray, weights: np.ndarray, u: np.ndarray, g: np.ndarray, scores: np.ndarray
) -> float:
    values = shards.values
    indices = shards.indices
    starts = shards.starts
    width = np.uint64(shards.features)
    real = u.dtype.type
    dense = len(indices) == 0
    total = 0.0
    outputs = np.uint64(shards.outputs)
    for at in range(len(rows)):
        if weights[at] == 0:
            continue
        row = np.uint64(rows[at])
        label = np.uint64(shards.targets[rows[at]])
        if dense:
            start = row * width
            end = row * width + width
            for c in range(outputs):
                score = real(0)
                for j in range(width):
                    score += values[start + j] * u[c * width + j]
                scores[c] = score
        else:
            start = starts[row]
            end = starts[row + np.uint64(1)]
            scores[:] = 0
            for entry in range(start, end):
                place = indices[entry] * outputs
                value = values[entry]
                for c in range(outputs):
                    scores[c] += value * u[place + c]
        for c in range(outputs):
            scores[c] += u[width * outputs + c]
        pull = real(weights[at] / len(rows))
        if shards.loss == LOGISTIC:
            top = scores.max()
            own = scores[label]
            mass = real(0)
            for c in range(outputs):
                scores[c] = np.exp(scores[c] - top)
                mass += scores[c]
            total += pull * (np.log(mass) + top - own)
            for c in range(outputs):
                _add_row(shards, start, end, c, real(pull * (scores[c] / mass - (c == label))), g)
            continue
        if shards.loss != HINGE:
            raise ValueError("The kernel has no formula for this loss on several outputs.")
        rival = np.uint64(label == 0)
        for c in range(outputs):
            if c != label and scores[c] > scores[rival]:
                rival = np.uint64(c)
        error = 1 + scores[rival] - scores[label]
        if error > 0:
            total += pull * error
            for output, slope in ((rival, pull), (label, -pull)):
                _add_row(shards, start, end, output, slope, g)
    return total


@compiled(fastmath={"reassoc", "contract", "nsz"}, inline="always")
def _add_row(shards: Shards, start: np.uint64, end: np.uint64, output: Any, slope: float, g: np.ndarray) -> None:
    """Add slope times a row to one output's part of g."""
    width = np.uint64(shards.features)
    outputs = np.uint64(shards.outputs)
    output = np.uint64(output)
    if len(shards.indices) == 0:
        for j in range(width):
            g[output * width + j] += slope * shards.values[start + j]
    else:
        for entry in range(start, end):
            g[shards.indices[entry] * outputs + output] += slope * shards.values[entry]
    g[width * outputs + output] += slope


@_compile
def _copy(shards: Shards, source: np.ndarray, target: np.ndarray, inward: np.bool_) -> None:
    """Copy parameters from torch's layout to the kernel's, or back."""
    width = shards.features
    outputs = shards.outputs
    transposed = width if len(shards.indices) and outputs > 1 else 0
    for j in range(transposed):
        for c in range(outputs):
            inner = j * outputs + c
            outer = c * width + j
            target[inner if inward else outer] = source[outer if inward else inner]
    for j in range(np.uint64(transposed * outputs), np.uint64(len(source))):
        target[j] = source[j]
