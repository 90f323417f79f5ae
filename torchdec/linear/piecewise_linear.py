"""The compiled sum of a loss with one kink, at many points at once."""

import numpy as np

from torchdec.linear.rows import Rows
from torchdec.support.compiling import compiled

_POINTS_AT_ONCE = 128  # Their scores for one row stay in the nearest cache.


def sums(rows: Rows, kinks: np.ndarray, slopes: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Return the rows' summed loss at each of the points `[points, features]` and `[points]`.

    A row's loss is 0 at its kink, and has its two `slopes` on either side.
    """
    totals = np.zeros(len(bias))
    for first in range(0, len(bias), _POINTS_AT_ONCE):
        points = slice(first, first + _POINTS_AT_ONCE)
        own = weight[points].T.astype(float, order="C"), bias[points].astype(float)
        _add_losses(rows, kinks, slopes, *own, np.empty(len(own[1])), totals[points])
    return totals


@compiled(fastmath={"contract"})
def _add_losses(
    rows: Rows, kinks: np.ndarray, slopes: np.ndarray, w: np.ndarray, b: np.ndarray, z: np.ndarray, totals: np.ndarray
) -> None:
    values, indices, starts = rows
    for row in range(len(kinks)):
        start, stop = np.int64(starts[row]), np.int64(starts[row + 1])
        kink, low, high = kinks[row], slopes[row, 0], slopes[row, 1]
        for p in range(len(z)):
            z[p] = b[p] - kink
        for entry in range(start, stop):
            value = values[entry]
            column = np.uint64(np.int64(indices[entry]) if len(indices) else entry - start)
            for p in range(len(z)):
                z[p] += value * w[column, p]
        for p in range(len(z)):
            totals[p] += (high if z[p] > 0 else low) * z[p]
