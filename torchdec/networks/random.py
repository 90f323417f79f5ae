"""Networks drawn from a seed. Each round depends on (seed, k) alone; global random state is never touched."""

import math

import numpy as np

from torchdec.networks.base import Network
from torchdec.networks.links import Links, metropolis, pieces
from torchdec.support import checks
from torchdec.support.randomness import uniform

Pairs = tuple[np.ndarray, np.ndarray]
_HOPELESS = 10  # A draw in more pieces than this is so far from connected that drawing again would be in vain.


class _Random(Network):
    _has_any_size = True

    def __init__(self, num_workers: int, weights: str, seed: int, redraws: int = 0, **options: float) -> None:
        self.seed = checks.integer("seed", seed, minimum=0)
        self.redraws = checks.integer("redraws", redraws, minimum=0)
        redrawn = {"redraws": self.redraws} if redraws else {}
        super().__init__(num_workers, weights, **options, seed=self.seed, **redrawn)
        self._use_blocks()

    def resized(self, num_workers: int) -> Network:
        resized = super().resized(num_workers)
        vars(resized).update(redraws=self.redraws, _options=self._options)  # The options leave out a 0.
        return resized

    def _pairs(self, rounds: np.ndarray, attempt: int) -> Pairs:
        """The links of `rounds`, a column, between nodes numbered (place in `rounds`) · n + worker."""
        raise NotImplementedError

    def _make(self, start: int, count: int) -> list[Links]:
        n = self.num_workers
        pending = np.arange(count)
        rounds = dict[int, Links]()
        for attempt in range(self.redraws + 1):
            drawn = metropolis(n, len(pending), *self._pairs(start + pending[:, None], attempt))
            rounds.update(zip(pending.tolist(), drawn, strict=True))
            if attempt < self.redraws:
                parts = pieces(drawn, n)
                pending = pending[(parts > 1) & (parts <= _HOPELESS)]
            if not len(pending):
                break
        return list(rounds.values())


class _InSquare(_Random):
    radius: float

    def density(self) -> float:
        return min(1.0, math.pi * self.radius**2)


class RandomMatching(_Random):
    """Workers pair off at random in every round; with an odd number, one sits out."""

    def __init__(self, num_workers: int, *, seed: int = 0, weights: str = "metropolis") -> None:
        super().__init__(num_workers, weights, seed)

    def _pairs(self, rounds: np.ndarray, attempt: int) -> Pairs:
        n = self.num_workers
        order = uniform(self.seed, "matching", rounds, np.arange(n)).argsort() + n * np.arange(len(rounds))[:, None]
        return order[:, : n - 1 : 2].ravel(), order[:, 1::2].ravel()


class ErdosRenyi(_Random):
    """Each link is present with `probability`, by default 2 ln(n) / n, anew in every round.

    A round that comes out disconnected, in ten pieces or fewer, is drawn again up to `redraws` times.
    """

    def __init__(
        self,
        num_workers: int,
        probability: float | None = None,
        *,
        seed: int = 0,
        redraws: int = 20,
        weights: str = "metropolis",
    ) -> None:
        n = max(checks.integer("num_workers", num_workers), 2)
        chosen = 2 * math.log(n) / n if probability is None else probability
        self.probability = checks.fraction("probability", chosen, zero=False)
        super().__init__(num_workers, weights, seed, redraws, probability=self.probability)

    def density(self) -> float:
        return self.probability

    def _pairs(self, rounds: np.ndarray, attempt: int) -> Pairs:
        # Jumping from one present link to the next costs O(links), where a coin for each pair would cost O(n²).
        n = self.num_workers
        p = self.probability
        possible = n * (n - 1) // 2
        enough = min(possible, int(p * possible + 9 * math.sqrt(p * possible) + 20))
        draws = uniform(self.seed, "erdos-renyi", rounds, attempt, np.arange(enough))
        index = np.cumsum(np.floor(np.log(draws) / (math.log1p(-p) if p < 1 else -math.inf)) + 1, axis=1) - 1
        present = index < possible
        place = np.nonzero(present)[0]
        index = index[present].astype(np.int64)
        high = ((1 + np.sqrt(1 + 8 * index)) // 2).astype(np.int64)
        return place * n + high, place * n + index - high * (high - 1) // 2


class RandomGeometric(_InSquare):
    """Workers land anew in the unit square in every round, and those within `radius` are linked.

    The default radius, √(1.2 ln(n) / n), connects most draws. A round that comes out disconnected, in ten pieces or
    fewer, is drawn again up to `redraws` times.
    """

    def __init__(
        self,
        num_workers: int,
        radius: float | None = None,
        *,
        seed: int = 0,
        redraws: int = 20,
        weights: str = "metropolis",
    ) -> None:
        self.radius = _radius(num_workers, radius)
        super().__init__(num_workers, weights, seed, redraws, radius=self.radius)

    def _pairs(self, rounds: np.ndarray, attempt: int) -> Pairs:
        coordinates = uniform(self.seed, "geometric", rounds, attempt, np.arange(2 * self.num_workers))
        return _within(coordinates, self.radius)


class MovingWorkers(_InSquare):
    """Workers cross the unit square at `speed` per round and bounce off its walls; those within `radius` are linked."""

    def __init__(
        self,
        num_workers: int,
        radius: float | None = None,
        *,
        speed: float = 0.05,
        seed: int = 0,
        weights: str = "metropolis",
    ) -> None:
        self.radius = _radius(num_workers, radius)
        self.speed = checks.non_negative("speed", speed)
        super().__init__(num_workers, weights, seed, radius=self.radius, speed=self.speed)

    def _pairs(self, rounds: np.ndarray, attempt: int) -> Pairs:
        start = uniform(self.seed, "start", np.arange(2 * self.num_workers))
        heading = 2 * np.pi * uniform(self.seed, "heading", np.arange(self.num_workers))
        velocity = self.speed * np.stack([np.cos(heading), np.sin(heading)], axis=1).ravel()
        return _within(np.abs((start + rounds * velocity + 1) % 2 - 1), self.radius)


def _radius(num_workers: int, radius: float | None) -> float:
    n = max(checks.integer("num_workers", num_workers), 2)
    return math.sqrt(1.2 * math.log(n) / n) if radius is None else checks.positive("radius", radius)


def _within(coordinates: np.ndarray, radius: float) -> Pairs:
    """Close pairs among `[rounds, 2n]` coordinates. One tree serves all rounds: their squares lie in a row."""
    from scipy.spatial import KDTree  # Here, to keep it out of `import torchdec`.

    points = coordinates.reshape(len(coordinates), -1, 2) + np.arange(len(coordinates))[:, None, None] * [4.0, 0.0]
    pairs = KDTree(points.reshape(-1, 2), balanced_tree=False).query_pairs(min(radius, 2.0), output_type="ndarray")
    return pairs[:, 0], pairs[:, 1]
