"""Networks given by a formula."""

import math

import numpy as np

from torchdec.networks.base import Network
from torchdec.networks.links import Links, from_arcs, metropolis
from torchdec.support import checks


class _Regular(Network):
    period = 1
    _has_any_size = True

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _make(self, start: int, count: int) -> list[Links]:
        return metropolis(self.num_workers, 1, *self._pairs(np.arange(self.num_workers), start))


class Ring(_Regular):
    """Worker i is linked to i − 1 and i + 1."""

    def __init__(self, num_workers: int, *, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights)

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return workers, np.roll(workers, 1)


class Torus(_Regular):
    """A grid of `rows` rows whose edges wrap around; by default, as nearly square as `num_workers` allows."""

    def __init__(self, num_workers: int, *, rows: int | None = None, weights: str = "metropolis") -> None:
        n = checks.integer("num_workers", num_workers)
        self.rows = max(r for r in range(1, math.isqrt(n) + 1) if n % r == 0) if rows is None else rows
        if n % checks.integer("rows", self.rows):
            raise ValueError(f"{n} workers do not fill {rows} equal rows. Choose rows that divide num_workers.")
        super().__init__(n, weights, rows=int(self.rows))

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        grid = workers.reshape(self.rows, -1)
        return np.tile(workers, 2), np.concatenate([np.roll(grid, 1, axis).ravel() for axis in (0, 1)])


class Star(_Regular):
    """Worker 0 is linked to every other."""

    def __init__(self, num_workers: int, *, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights)

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return workers, np.zeros_like(workers)


class Complete(_Regular):
    """Every worker is linked to every other: a round is an exact average."""

    def __init__(self, num_workers: int, *, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights)

    def density(self) -> float:
        return 1.0

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        first, second = np.triu_indices(len(workers), 1)
        return first, second


class RotatingStar(_Regular):
    """The paper's worst case: a star whose centre passes through the last third of the workers, one per round."""

    def __init__(self, num_workers: int, *, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights)
        self.period = max(1, self.num_workers // 3)

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return workers, np.full_like(workers, len(workers) - self.period + k)


class OnePeerExponential(_Regular):
    """One peer per round, at a distance 2^k that starts over when it reaches `num_workers`.

    Worker i swaps with i XOR 2^k, if there is such a worker. With `directed=True` it sends to i + 2^k (mod n) and
    hears from i − 2^k, which only `push` can use. Either way, log₂ n rounds average exactly if n is a power of two.
    """

    def __init__(self, num_workers: int, *, directed: bool = False, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights, directed=bool(directed))
        self.directed = directed
        self.period = max(1, (self.num_workers - 1).bit_length())

    def _pairs(self, workers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        paired = workers[workers ^ 2**k < len(workers)]
        return paired, paired ^ 2**k

    def _make(self, start: int, count: int) -> list[Links]:
        if not self.directed or self.num_workers == 1:
            return super()._make(start, count)
        workers = np.arange(self.num_workers)
        return [from_arcs(self.num_workers, workers, np.roll(workers, -(2**start)))]
