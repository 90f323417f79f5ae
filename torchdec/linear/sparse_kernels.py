"""Compiled products of sparse rows."""

from typing import Any

import numpy as np

from torchdec.linear.rows import Rows
from torchdec.support.compiling import compiled

# Without reordering: rows are short, and vector gathers are slower than plain loads.
_compile = compiled(fastmath={"contract"})


@_compile
def sparse_dot(values: np.ndarray, indices: np.ndarray, start: Any, end: Any, u: np.ndarray, offset: Any) -> float:
    """Return the product of these entries with the numbers of u from `offset` on. The integers are unsigned."""
    total = u.dtype.type(0)
    for entry in range(start, end):
        total += values[entry] * u.flat[offset + indices[entry]]
    return total


@_compile
def sparse_dots(values: np.ndarray, indices: np.ndarray, start: Any, end: Any, u: np.ndarray, out: np.ndarray) -> None:
    """Write the same for several outputs, whose numbers lie side by side in u, to `out`."""
    count = np.uint64(len(out))
    for c in range(count):
        out[c] = 0
    for entry in range(start, end):
        value = values[entry]
        first = indices[entry] * count
        for c in range(count):
            out[c] += value * u[first + c]


@_compile
def sparse_products(rows: Rows, weights: np.ndarray, width: int) -> np.ndarray:
    """Return Σ weight · a aᵀ."""
    values, indices, starts = rows
    products = np.zeros((width, width))
    for row in range(len(weights)):
        for first in range(starts[row], starts[row + 1]):
            weighted = weights[row] * values[first]
            i = indices[first]
            for second in range(starts[row], starts[row + 1]):
                products[i, indices[second]] += weighted * values[second]
    return products


@_compile
def append_column(rows: Rows, order: np.ndarray, column: int, value: float, out: Rows) -> None:
    """Write the rows to `out` in this order, each with one more entry."""
    at = np.uint64(0)
    for place, row in enumerate(order):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            out.values[at] = rows.values[entry]
            out.indices[at] = rows.indices[entry]
            at += np.uint64(1)
        out.values[at] = value
        out.indices[at] = column
        at += np.uint64(1)
        out.starts[place + 1] = at
