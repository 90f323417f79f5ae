"""Faults that wrap any network, and each other.

A fault removes links before W is built, so both ends know that a link is down and W keeps its zero sums. Counting a
lost message as a zero would bias the answer; this does not.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from torchdec.networks.base import LEFT, PAUSED, Network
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
        self.delay = network.delay
        self.loses_workers = network.loses_workers
        self.departures = network.departures
        if network.period or network._block_size > 1:  # A user's function is not asked for rounds ahead of the run.
            self._use_blocks()

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def attendance(self, k: int) -> np.ndarray:
        return self.network.attendance(k)

    def resized(self, num_workers: int) -> Network:
        resized = copy.copy(self)
        resized.network = self.network.resized(num_workers)
        resized.num_workers = num_workers
        resized._options = self._options | {"network": resized.network}
        resized._eigenvalues = None
        return resized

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
    """Each worker is offline with `probability`, in spells of `duration` rounds. It trains on alone, then returns.

    With `pause`, it is a machine that is frozen. It takes no steps and counts in no mean, and when it returns it takes
    the others' answer. Only a method that can go on without a lost rank allows that.
    """

    pause = False

    def __init__(
        self, network: Network, probability: float, *, duration: int = 10, seed: int = 0, pause: bool = False
    ) -> None:
        self.probability = checks.fraction("The probability of being offline", probability, one=False)
        self.duration = checks.integer("duration", duration)
        self.seed = checks.integer("seed", seed, minimum=0)
        if not isinstance(pause, bool):
            raise ValueError(f"pause must be True or False, got {pause!r}.")
        super().__init__(network, probability=self.probability, duration=self.duration, seed=self.seed)
        if pause:
            self.pause = self.loses_workers = self._options["pause"] = True

    def attendance(self, k: int) -> np.ndarray:
        is_paused = self.pause & ~self._is_online(np.arange(self.num_workers), np.array(k))
        return np.maximum(super().attendance(k), PAUSED * is_paused)

    def _is_online(self, workers: np.ndarray, k: np.ndarray) -> np.ndarray:
        return _spells(self.seed, "offline", workers, k, self.duration) >= self.probability

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.logical_and(*self._is_online(np.stack([i, j]), k))


class Leave(_Fault):
    """From round `at` on, these workers are gone, as machines that have died.

    The others go on to the optimum of their own objectives, and a mean is only theirs. Only a method that can go on
    without a lost rank allows that.

    Example:
        >>> network = networks.Leave(networks.Ring(4), workers=[3], at=10)
        >>> network.edge_index(9).shape[1], network.edge_index(10).shape[1]
        (8, 4)
    """

    def __init__(self, network: Network, workers: Iterable[int], at: int) -> None:
        self.at = checks.integer("at", at, minimum=0)
        super().__init__(network, at=self.at)
        self.workers = self._options["workers"] = _checked_workers(workers, self.num_workers, "workers")
        self.loses_workers = True
        self.departures = (*network.departures, self.at)
        if (self.attendance(max(self.departures)) == LEFT).all():
            raise ValueError("All workers would leave. At least one must stay.")

    def attendance(self, k: int) -> np.ndarray:
        has_left = np.isin(np.arange(self.num_workers), self.workers) & (k >= self.at)
        return np.maximum(super().attendance(k), LEFT * has_left)

    def _survives(self, k: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return (k < self.at) | ~(np.isin(i, self.workers) | np.isin(j, self.workers))


class Delay(_Fault):
    """A message takes `rounds` rounds to arrive, and the workers take their local steps meanwhile.

    As between machines, a link carries one message at a time. So each graph of `network` lasts that many rounds, and
    the run is one with `overlap=True` and that many times the local steps. Only a method with overlap allows that.

    Example:
        >>> network = networks.Delay(networks.OnePeerExponential(4), rounds=3)
        >>> [network.edge_index(k)[1, 0].item() for k in range(6)]
        [1, 1, 1, 2, 2, 2]
    """

    def __init__(self, network: Network, rounds: int) -> None:
        self.rounds = checks.integer("rounds", rounds, minimum=0)
        super().__init__(network, rounds=self.rounds)
        if network.delay and self.rounds:
            raise ValueError("The network has a delay already. Give one Delay the sum of both.")
        self.delay = network.delay or self.rounds
        self._stretch = max(self.rounds, 1)
        self.period = network.period and (1 if network.period == 1 else network.period * self._stretch)
        self.departures = tuple(at * self._stretch for at in network.departures)

    def attendance(self, k: int) -> np.ndarray:
        return self.network.attendance(k // self._stretch)

    def links(self, k: int) -> Links:
        return self.network.links(checks.integer("The round", k, minimum=0) // self._stretch)

    def resized(self, num_workers: int) -> Network:
        return Delay(self.network.resized(num_workers), self.rounds)


class Partition(_Fault):
    """From round `start` until round `stop`, the workers in `group`, by default the first half, lose the rest."""

    def __init__(self, network: Network, start: int, stop: int, *, group: Iterable[int] | None = None) -> None:
        self.start = checks.integer("start", start, minimum=0)
        self.stop = checks.integer("stop", stop, minimum=self.start + 1)
        super().__init__(network, start=self.start, stop=self.stop)
        n = self.num_workers
        self.group = _checked_workers(range(n // 2) if group is None else group, n, "The group")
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


def _checked_workers(workers: Iterable[int], n: int, name: str) -> list[int]:
    if not isinstance(workers, Iterable):
        raise ValueError(f"{name} must be a list of workers' numbers, got {workers!r}.")
    chosen = sorted({checks.integer("A worker", i, 0) for i in np.asarray(list(workers)).tolist()})
    if chosen and chosen[-1] >= n:
        raise ValueError(f"{name} names worker {chosen[-1]}, but the workers are 0 to {n - 1}.")
    return chosen


def _spells(seed: int, purpose: str, subject: np.ndarray, k: np.ndarray, length: int) -> np.ndarray:
    """A uniform number for each subject, redrawn every `length` rounds; subjects do not switch in step."""
    phase = (uniform(seed, purpose + " phase", subject) * length).astype(np.int64)
    return uniform(seed, purpose, subject, (k + phase) // length)
