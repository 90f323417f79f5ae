"""Random numbers addressed by keys instead of drawn from a stream.

The number for (seed, purpose, round, worker, ...) is the same in whatever order, batch or process it is asked for.
That is what lets a run resume without replay and lets ranks agree without talking. Saved runs depend on these
values: they must never change.
"""

import zlib

import numpy as np
from numpy.typing import ArrayLike

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_STAGES = (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)), (np.uint64(27), np.uint64(0x94D049BB133111EB))
_LAST_SHIFT = np.uint64(31)


def uniform(seed: int, purpose: str, *keys: ArrayLike) -> np.ndarray:
    """Numbers in (0, 1), one for each element of the broadcast integer `keys`."""
    state = scramble(np.array([seed % 2**64], dtype=np.uint64))
    for key in (zlib.crc32(purpose.encode()), *keys):
        state = scramble(state ^ np.asarray(key).astype(np.uint64))
    return ((state >> np.uint64(12)) + 0.5) * 2.0**-52


def scramble(z: np.ndarray) -> np.ndarray:
    """One step of SplitMix64."""
    z = z + _INCREMENT
    for shift, factor in _STAGES:
        z ^= z >> shift
        z *= factor
    z ^= z >> _LAST_SHIFT
    return z
