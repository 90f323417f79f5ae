"""What `Tracked` learns from the graphs of the rounds so far: a momentum, and how quickly its exchange mixes.

A network is a function of the round that every rank has, so this takes no message, and all ranks find the same numbers.
For the same reason no checkpoint holds any of it. The classes here only save going through the earlier rounds again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchdec.networks import Network, spectrum
from torchdec.networks.base import PRESENT
from torchdec.networks.links import Links
from torchdec.networks.renumbered import Renumbered
from torchdec.support.compiling import compiled_on_first_call
from torchdec.support.randomness import uniform

LINK_WEIGHT = 1.4
MOMENTUM = 0.5
DAMPING = 1.6  # 1 − θ over √λ₂. It is 2√2 at the quickest averaging, but less suits the local steps better.
HELD_ROUNDS = 8  # A graph that has lasted so long is worth its eigenvalue.
FIRST_RATE = 0.16
RATE_WINDOW = 0.25  # of the rounds so far
LONGEST_WINDOW = 60  # rounds
LARGEST_RATE = 3.0
LEAST_RATE = 0.001
LEAST_ACTIVITY = 0.1
_PROBES = 4
_NOISE = 0.01  # It gives the probes a part in directions that were quick before the network changed.
_NOISE_ROUNDS = 16
_TRACKER_UNIT = 0.1  # With it, a probe and its tracker are of about one size.


class HeldGraph(NamedTuple):
    """What the second smallest eigenvalue λ₂ of the link weights' Laplacian tells of a graph that stays."""

    eigenvalue: float
    momentum: float

    def rate(self, momentum: float) -> float:
        """Return by how much a round lowers the logarithm of the slowest disagreement."""
        half = (1 + momentum) * abs(1 - self.eigenvalue) / 2
        root = half + math.sqrt(half**2 - momentum) if half**2 > momentum else math.sqrt(momentum)
        return _rounded(-math.log(max(root, math.exp(-LARGEST_RATE))))


class GraphHistory:
    """Finds the rounds whose graph has lasted. With a delay, only the rounds that have an exchange count."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._original = network.original if isinstance(network, Renumbered) else network  # Ranks make no difference.
        self._stride = network.rounds_per_exchange
        self._last = -math.inf
        self._links: Links | None = None
        self._age = 0
        self._held: HeldGraph | None = None
        self._present = np.zeros(0, bool)  # the workers for which that was found

    def exchange_of(self, k: int) -> int:
        """Return the number of round k's exchange. A fixed network has nothing new after its first."""
        return 0 if self.network.period == 1 else k // self._stride

    def links(self, exchange: int) -> Links:
        return self._original.links(exchange * self._stride)

    def present(self, exchange: int) -> np.ndarray:
        return self._original.attendance(exchange * self._stride) == PRESENT

    def held(self, exchange: int) -> HeldGraph | None:
        """Return this exchange's graph, if it was that of the last `HELD_ROUNDS` too, or if the network is fixed."""
        if not exchange - HELD_ROUNDS <= self._last <= exchange:
            self._last, self._links = max(exchange - HELD_ROUNDS, 0) - 1, None
        while self._last < exchange:
            self._last += 1
            links = self.links(int(self._last))
            self._age = self._age + 1 if _are_equal(links, self._links) else 0
            self._links = links
            self._held = self._held if self._age else None
        if self._age < HELD_ROUNDS and self.network.period != 1:
            return None
        if self._held is None or self.network.loses_workers:
            present = self.present(exchange)
            if self._held is None or not np.array_equal(present, self._present):
                self._held, self._present = _held_graph(self.links(exchange), present), present
        return self._held


class MixingRate:
    """Averages random vectors, the probes, by the rule of the exchange, and follows how quickly they come to agree.

    Args:
        pull_of: gives the pull times the gain γ that a method would use, from the rate and the activity.

    Attributes:
        pulled_rate: the `rate` of probes that also step along a tracker, which is pulled. Below 0, they drift apart.
    """

    def __init__(
        self, network: Network, most_momentum: float = 1.0, pull_of: Callable[[float, float], float] | None = None
    ) -> None:
        self.history = GraphHistory(network)
        self._most_momentum = most_momentum
        self._pull_of = pull_of
        self._begin()

    @property
    def rate(self) -> float:
        """By how much a round has lately lowered the logarithm of the probes' disagreement."""
        return max(self._rate, LEAST_RATE)

    @property
    def activity(self) -> float:
        """The share of the workers that have lately had a link in a round."""
        return max(self._activity, LEAST_ACTIVITY)

    def advance_to(self, k: int) -> None:
        """Take in the graphs up to that of round k."""
        last = self.history.exchange_of(k)
        if self._next > last + 1:
            self._begin()
        while self._next <= last:
            rate, pulled_rate, activity = self._measure(self._next)
            share = 1 / (1 + min(RATE_WINDOW * self._next, LONGEST_WINDOW))
            self._rate += share * (min(rate, LARGEST_RATE) - self._rate)
            self.pulled_rate += share * (min(pulled_rate, LARGEST_RATE) - self.pulled_rate)
            self._activity += share * (activity - self._activity)
            self._next += 1

    def _begin(self) -> None:
        self._rate = self.pulled_rate = FIRST_RATE
        self._activity = 1.0
        self._next = 0
        self._plain, self._pulled = (_Probes(self.history.network.num_workers) for _ in range(2))

    def _measure(self, exchange: int) -> tuple[float, float, float]:
        held = self.history.held(exchange)
        if held is not None and held.eigenvalue:
            rate = held.rate(min(held.momentum, self._most_momentum))
            return rate, rate, 1.0
        graph = exchange, self.history.links(exchange), self.history.present(exchange)
        momentum = min(MOMENTUM, self._most_momentum)
        rate, activity = self._plain.average(*graph, momentum, 0.0)
        pull = self._pull_of(self.rate, self.activity) if self._pull_of else 0.0
        return rate, self._pulled.average(*graph, momentum, pull)[0] if pull else rate, activity


class _Probes:
    def __init__(self, workers: int) -> None:
        self._values = np.zeros((workers, _PROBES))
        self._keys = np.zeros(0, np.int64)  # of the last round's links
        self._momenta = np.zeros((0, _PROBES + 1))  # for each of them, ψ and then the weight

    def average(
        self, exchange: int, links: Links, present: np.ndarray, momentum: float, pull: float
    ) -> tuple[float, float]:
        """Take one exchange, and return its rate and activity."""
        if exchange % _NOISE_ROUNDS == 0 or not self._values.any():
            places = np.arange(self._values.size).reshape(self._values.shape)
            self._values += _NOISE * (uniform(0, "mixing rate", exchange, places) - 0.5)
        rate, activity, self._keys, self._momenta = _average_probes(
            self._values, present, links.first, links.second, self._keys, self._momenta, momentum, pull
        )
        return rate, activity


def _rounded(number: float) -> float:
    """Return a number that is the same on every machine."""
    return float(f"{number:.4g}")


def _are_equal(links: Links, former: Links | None) -> bool:
    if former is None or len(links.first) != len(former.first):
        return False
    return links is former or (
        np.array_equal(links.second, former.second) and np.array_equal(links.first, former.first)
    )


def _held_graph(links: Links, present: np.ndarray) -> HeldGraph:
    count = int(present.sum())
    if count < 2 or not len(links.first):
        return HeldGraph(float(count < 2), MOMENTUM)
    place = np.cumsum(present) - 1
    first, second = place[links.first], place[links.second]
    degree = np.bincount(np.concatenate([first, second]))
    weight = LINK_WEIGHT / (degree[first] + degree[second])
    eigenvalue = _rounded(spectrum.second_eigenvalue([Links(first, second, weight)], count))
    # Where links weigh little, as on a star, the extrapolation makes up for that already.
    extrapolated = eigenvalue * (LINK_WEIGHT / 2) / (2 * weight.sum() / count)
    momentum = 1 - _rounded(DAMPING * math.sqrt(extrapolated)) if eigenvalue else MOMENTUM
    return HeldGraph(eigenvalue, max(momentum, MOMENTUM))


@compiled_on_first_call
def _average_probes(
    probes: np.ndarray,
    present: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    former_keys: np.ndarray,
    former: np.ndarray,
    momentum: float,
    pull: float,
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Take one exchange, and scale the probes to a typical entry of 1. Return the rate, activity and link state.

    With a `pull`, the second half of the probes are the trackers of the first, where the losses are flat. The first
    half then extrapolates too.
    """
    n, width = probes.shape
    count = present.sum()
    degree = np.zeros(n)
    for link in range(len(first)):
        degree[first[link]] += 1
        degree[second[link]] += 1
    for c in range(width):
        probes[:, c] = (probes[:, c] - (probes[:, c] * present).sum() / max(count, 1)) * present
    size_before = np.sqrt((probes * probes).mean())
    half = width // 2
    for c in range(half if pull else 0):
        probes[:, c] -= _TRACKER_UNIT * probes[:, half + c] * (degree > 0)
    before = probes.copy()
    total = np.zeros(n)

    keys = first * n + second
    momenta = np.empty((len(first), width + 1))
    at = 0
    for link in range(len(first)):
        i, j = first[link], second[link]
        while at < len(former_keys) and former_keys[at] < keys[link]:
            at += 1
        weight = momenta[link, width] = LINK_WEIGHT / (degree[i] + degree[j])
        total[i] += weight
        total[j] += weight
        lasts = at < len(former_keys) and former_keys[at] == keys[link]
        theta = momentum * min(1.0, former[at, width] / weight) ** 0.5 if lasts else 0.0
        for c in range(width):
            momenta[link, c] = before[i, c] - before[j, c] + (theta * former[at, c] if lasts else 0.0)
            probes[i, c] -= weight * momenta[link, c]
            probes[j, c] += weight * momenta[link, c]
        for c in range(half if pull else 0):
            probes[i, half + c] += pull / _TRACKER_UNIT * weight * momenta[link, c]
            probes[j, half + c] -= pull / _TRACKER_UNIT * weight * momenta[link, c]

    for link in range(len(first)):
        for c in range(width):
            momenta[link, c] = momenta[link, c] + probes[first[link], c] - probes[second[link], c]
    for i in range(n if pull else 0):
        for c in range(half if 0 < total[i] < LINK_WEIGHT / 2 else 0):
            probes[i, c] += (LINK_WEIGHT / 2 / total[i] - 1) * (probes[i, c] - before[i, c])

    size = np.sqrt((probes * probes).mean())
    if not size > 0:
        return LARGEST_RATE, 1.0, keys[:0], momenta[:0]
    momenta[:, :width] /= size
    probes /= size
    return np.log(size_before / size), (degree > 0).sum() / count, keys, momenta
