"""Faults that wrap any network, and each other.

A fault removes links before W is built, so both ends know that a link is down and W keeps its zero sums. Counting a
lost message as a zero would bias the answer; this does not.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchdec.networks.base import Network
from torchdec.networks.given import WEIGHTINGS
from torchdec.networks.links import Links, from_arcs, metropolis
from torchdec.support import checks
from torchdec.support.randomness import uniform


class _Fault(Network):
    """The links that survive get the weights of their new graph, or keep those that a user has given."""

    _weightings = WEIGHTINGS

    def __init__(self, network: Network, **options: object) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"{type(self).__name__} wraps a network, such as networks.Ring(8); got {network!r}.")
        super().__init__(
            network.num_workers, "given" if network.has_given_weights else network.weights, network=network, **options
        )
        self.network = network
        if network.period or network._block_size > 1:  # A user's function is not asked for rounds ahead of the run.
            self._use_blocks()

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def density(self) -> float:
        return self.network.density()  # Its links are made before any fail.

    def _make(self, start: int, count: int) -> list[Links]:
        n = self.num_workers
        rounds = [self.network.links(k) for k in range(start, start + count)]
        place = np.repeat(np.arange(count), [len(links.first) for links in rounds])
        i, j = np.concatenate([links[:2] for links in rounds], axis=1)
        alive = self._survives(start + place, i, j)
        if self.has_given_weights:
            kept = np.split(alive, np.cumsum([len(links.first) for links in rounds])[:-1])
            return [Links(a[own], b[own], w[own], d) for (a, b, w, d), own in zip(rounds, kept, strict=True)]
        place = place[alive]
        i = i[alive]
        j = j[alive]
        two_way = metropolis(n, count, place * n + i, place * n + j)
        return [
            from_arcs(n, i[place == p], j[place == p]) if links.directed else two_way[p]
            for p, links in enumerate(rounds)
        ]


class LinkLoss(_Fault):
    """Each link is down with `probability`, in spells of `burst` rounds. A two-way link fails both ways at once."""

    def __init__(self, network: Network, probability: float, *, burst: int = 1, seed: int = 0) -> None:
        self.probability = checks.fraction("The probability of link loss", probability, one=False)
        self.burst = checks.integer("burst", burst)
        self.seed = checks.integer("seed", seed, minimum=0)
        super().__init__(network, probability=self.probability, burst=self.burst, seed=self.seed)

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return _spells(self.seed, "link", i * self.num_workers + j, k, self.burst) >= self.probability


class Offline(_Fault):
    """Each worker is offline with `probability`, in spells of `duration` rounds. It trains on alone, then returns."""

    def __init__(self, network: Network, probability: float, *, duration: int = 10, seed: int = 0) -> None:
        self.probability = checks.fraction("The probability of being offline", probability, one=False)
        self.duration = checks.integer("duration", duration)
        self.seed = checks.integer("seed", seed, minimum=0)
        super().__init__(network, probability=self.probability, duration=self.duration, seed=self.seed)

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.minimum(*_spells(self.seed, "offline", np.stack([i, j]), k, self.duration)) >= self.probability


class Partition(_Fault):
    """From round `start` until round `stop`, the workers in `group`, by default the first half, lose the rest."""

    def __init__(self, network: Network, start: int, stop: int, *, group: Iterable[int] | None = None) -> None:
        self.start = checks.integer("start", start, minimum=0)
        self.stop = checks.integer("stop", stop, minimum=self.start + 1)
        super().__init__(network, start=self.start, stop=self.stop)
        n = self.num_workers
        self.group = sorted({checks.integer("A worker", i, 0) for i in (range(n // 2) if group is None else group)})
        if self.group and self.group[-1] >= n:
            raise ValueError(f"The group names worker {self.group[-1]}, but the workers are 0 to {n - 1}.")
        self._options["group"] = self.group

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (k < self.start) | (k >= self.stop) | (np.isin(i, self.group) == np.isin(j, self.group))


class Replay(_Fault):
    """The graphs that a run with `on_lost_peer="continue"` really had, from its ranks' `optimizer.outages`."""

    def __init__(self, network: Network, outages: Iterable[Mapping[str, Any]]) -> None:
        try:
            spells: Any = [[*map(sorted, outage["workers"]), *outage["rounds"]] for outage in outages]
            self._outages = [(np.array(a, int), np.array(b, int), int(k), stop) for a, b, k, stop in spells]
        except (KeyError, TypeError, ValueError):
            raise ValueError('Each outage needs two lists of "workers", and "rounds" as [first, stop].') from None
        super().__init__(network, outages=spells)
        if (last := max((max(a + b, default=0) for a, b, *_ in spells), default=0)) >= self.num_workers:
            raise ValueError(f"The outages name worker {last}, but the workers are 0 to {self.num_workers - 1}.")

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        alive = np.ones(len(k), bool)
        for a, b, start, stop in self._outages:
            if (during := (k >= start) & (k < (np.inf if stop is None else stop))).any():
                alive &= ~(during & (np.isin(i, a) & np.isin(j, b) | np.isin(i, b) & np.isin(j, a)))
        return alive


def _spells(seed: int, purpose: str, subject: np.ndarray, k: np.ndarray, length: int) -> np.ndarray:
    """A uniform number for each subject, redrawn every `length` rounds; subjects do not switch in step."""
    phase = (uniform(seed, purpose + " phase", subject) * length).astype(np.int64)
    return uniform(seed, purpose, subject, (k + phase) // length)
