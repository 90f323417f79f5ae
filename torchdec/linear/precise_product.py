"""A product of rows and duals in twice float64's precision, by the error-free sums and products of Knuth and Dekker."""

from typing import Any

import numpy as np

from torchdec.linear.rows import Rows
from torchdec.support.compiling import compiled

_SPLITTER = 2.0**27 + 1
_compile = compiled()  # Without fastmath, which would simplify the errors away.


@_compile
def weighted_rows(rows: Rows, width: int, constant: float, beta: np.ndarray) -> np.ndarray:
    """Return two arrays `[width + 1, outputs]` that add up to Σ β a. Each row ends with this constant."""
    sums = np.zeros((2, width + 1, beta.shape[1]))
    for row in range(len(beta)):
        start = rows.starts[row]
        for c in range(beta.shape[1]):
            if beta[row, c]:
                for entry in range(start, rows.starts[row + 1]):
                    j = np.int64(rows.indices[entry] if len(rows.indices) else entry - start)
                    _add_product(sums, j, c, rows.values[entry], beta[row, c])
                _add_product(sums, width, c, constant, beta[row, c])
    return sums


@_compile
def _add_product(sums: np.ndarray, j: Any, c: int, a: float, b: float) -> None:
    a_high, a_low = _halves(a)
    b_high, b_low = _halves(b)
    product = a * b
    product_error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    total = sums[0, j, c] + product
    added = total - sums[0, j, c]
    sums[1, j, c] += (sums[0, j, c] - (total - added)) + (product - added) + product_error
    sums[0, j, c] = total


@_compile
def _halves(a: float) -> tuple[float, float]:
    """Return two numbers of 26 bits that add up to a."""
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high
