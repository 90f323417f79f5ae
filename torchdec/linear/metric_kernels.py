"""Compiled lengths in the metric H, for rows of parameters in torch's layout, which has all weights first.

H is dense, or sparse and diagonal. A library's product would round differently with the number of workers.
"""

import numpy as np

from torchdec.linear.rows import Rows
from torchdec.support.compiling import compiled

_compile = compiled(fastmath={"reassoc", "contract", "nsz"})


@_compile
def squares(matrix: Rows, v: np.ndarray) -> np.ndarray:
    """Return vᵀ H v for each worker."""
    features = len(matrix.starts) - 2
    outputs = v.shape[1] // (features + 1)
    totals = np.zeros(len(v))
    own = np.empty(0 if len(matrix.indices) else features + 1)
    for i in range(len(v)):
        for c in range(outputs):
            weights = v[i, c * features : (c + 1) * features]
            bias = np.float64(v[i, outputs * features + c])
            if len(matrix.indices):
                total = matrix.values[features] * bias**2
                for j in range(len(weights)):
                    total += matrix.values[j] * np.float64(weights[j]) ** 2
            else:
                for j in range(len(weights)):
                    own[j] = weights[j]
                own[features] = bias
                total = _dense_square(matrix.values, own)
            totals[i] += total
    return totals


@_compile
def close_in(matrix: Rows, trail: np.ndarray, leader: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Move each worker's `trail` toward `leader` by its share. Return their squared distances before that."""
    totals = np.empty(len(trail))
    difference = np.empty((1, trail.shape[1]), trail.dtype)  # One worker's stays in the cache.
    for i in range(len(trail)):
        share = trail.dtype.type(shares[i])
        own = trail[i]
        ahead = leader[i]
        for j in range(len(own)):
            difference[0, j] = ahead[j] - own[j]
            own[j] += share * difference[0, j]
        totals[i] = squares(matrix, difference)[0]
    return totals


@_compile
def _dense_square(matrix: np.ndarray, v: np.ndarray) -> float:
    """H is symmetric, so its lower triangle is enough."""
    total = 0.0
    for row in range(len(v)):
        entries = matrix[row * len(v) : row * len(v) + row]
        product = 0.0
        for j in range(len(entries)):
            product += entries[j] * v[j]
        total += v[row] * (2 * product + matrix[row * len(v) + row] * v[row])
    return abs(total)
