"""A round's links, as the ends that the workers of this process hold."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdec.networks.links import Links
from torchdec.support.compiling import compiled_on_first_call

ELSEWHERE = -1
"""In the place of a link end that is not among these."""


class Shares(NamedTuple):
    """The entries of a column-stochastic matrix."""

    kept: np.ndarray  # by each own worker
    given: np.ndarray  # by each end
    taken: np.ndarray  # by each end, of its neighbour's value


class LinkEnds:
    """Each array has an entry for each end. They are in the order of the links, and a link's lower end comes first.

    A one-way link has two ends too, of which one `sends` and the other `hears`.

    Attributes:
        worker: the end's row in this process.
        number, neighbour: the numbers in the network of its worker, and of the worker at the far end.
        degree, far_degree: their numbers of links, of which some may have failed.
        mirror: the place of the far end, or ELSEWHERE.
        keys: a number for the end that is the same in every round, and rises along the ends.
        weight: the share that the end takes from its neighbour in one averaging step.
        least_degree: the fewest links that a worker in the network has.
        is_regular: whether both ends of every link in the network have the same degree.
        sends, hears: they are None if all links are two-way.
    """

    least_degree = 0  # for a pickle from before it was kept
    sends: np.ndarray | None = None
    hears: np.ndarray | None = None
    _places: np.ndarray | None = None  # of these ends among all of the network, unless they are all

    def __init__(self, links: Links, ranks: np.ndarray, own: range, has_given_weights: bool = False) -> None:
        # `ranks` has each worker's. Members that begin with `all_` cover the whole network.
        self.links = links
        self.ranks = ranks
        self.own = own
        self.num_workers = len(ranks)
        self._has_given_weights = has_given_weights
        first, second = self._pair_up() if links.directed else links[:2]
        self._table, self.least_degree, self.is_regular = _table_of_ends(first, second, len(ranks))
        self.number, self.neighbour, self.keys, self.mirror, self.degree, self.far_degree = self._table
        self.all_numbers = self.worker = self.number
        self.all_neighbours = self.neighbour
        self.all_weights = self.weight = self._all_pulls if links.directed else links.weight.repeat(2)
        if links.directed or len(own) < len(ranks):
            self._choose(np.flatnonzero(ranks[self.number] == ranks[own.start]))

    def __len__(self) -> int:
        return len(self.worker)

    def only(self, chosen: np.ndarray) -> LinkEnds:
        """Return the ends for which `chosen` is true."""
        others = object.__new__(LinkEnds)
        vars(others).update(vars(self))
        others._choose(chosen.nonzero()[0] if self._places is None else self._places[chosen])
        return others

    def keep_those_of(self, links: Links, kept: np.ndarray) -> None:
        """Clear the entries, among all ends of the network, whose links are not among these."""
        if links.directed:
            kept &= np.isin(self._table[2] // 2, keys_of(links.first, links.second, self.num_workers) // 2)
        else:
            _keep_common(self._table[2], links.first, links.second, self.num_workers, kept)

    def of_own(self, values: np.ndarray) -> np.ndarray:
        """Return these ends' entries of an array for all ends of the network."""
        return values if self._places is None else values[self._places]

    @property
    def far_ranks(self) -> np.ndarray:
        """The rank that holds each far end."""
        return self.ranks[self.neighbour]

    @property
    def pulls(self) -> np.ndarray:
        """The entries of a row-stochastic matrix: a user's own, or equal shares for a worker and all that it hears."""
        return self.of_own(self._all_pulls)

    @property
    def shares(self) -> Shares:
        """How each worker splits its value: in proportion to a user's own weights, or else evenly."""
        kept, given, taken = self._all_shares
        return Shares(kept[self.own.start : self.own.stop], self.of_own(given), self.of_own(taken))

    def _choose(self, places: np.ndarray) -> None:
        self._places = places
        self.number, self.neighbour, self.keys, mirror, self.degree, self.far_degree = self._table.take(places, axis=1)
        self.worker = self.number - self.own.start if self.own.start else self.number
        self.mirror = find(places, mirror)
        self.weight = self.all_weights[places]
        if self.links.directed:
            self.hears, self.sends = self._all_hears[places], self._all_hears[mirror]

    def _pair_up(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs that a one-way link joins in either direction, and note which ends hear."""
        sender, receiver = self.links.arcs()
        pairs, pair = np.unique(keys_of(sender, receiver, self.num_workers) // 2, return_inverse=True)
        self._receiving_ends = 2 * pair + (receiver > sender)
        self._all_hears = np.zeros(2 * len(pairs), bool)
        self._all_hears[self._receiving_ends] = True
        return pairs // self.num_workers, pairs % self.num_workers

    @cached_property
    def _all_shares(self) -> Shares:
        if not (self._has_given_weights or self.links.directed):
            share = 1 / (1 + np.bincount(self.all_numbers, minlength=self.num_workers))
            return Shares(share, share[self.all_numbers], share[self.all_neighbours])
        kept, taken = self._all_entries
        given = taken[self._table[3]]
        total = kept + np.bincount(self.all_numbers, given, self.num_workers)
        kept, total = (np.where(total > 0, values, 1) for values in (kept, total))
        return Shares(kept / total, given / total[self.all_numbers], taken / total[self.all_neighbours])

    @cached_property
    def _all_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the ends' entries of the user's mixing matrix. Without one, all that exist are 1."""
        weight = self.links.weight if self._has_given_weights else np.ones(len(self.links.first))
        taken = np.zeros(len(self.all_numbers)) if self.links.directed else weight.repeat(2)
        if self.links.directed:
            taken[self._receiving_ends] = weight
        lost = np.bincount(self.all_numbers, taken, self.num_workers) * self._has_given_weights
        return np.maximum(1.0 - lost, 0), taken

    @cached_property
    def _all_pulls(self) -> np.ndarray:
        kept, taken = self._all_entries
        return taken / (kept + np.bincount(self.all_numbers, taken, self.num_workers))[self.all_numbers]


def keys_of(number: np.ndarray, neighbour: np.ndarray, num_workers: int) -> np.ndarray:
    return np.minimum(number, neighbour) * (2 * num_workers) + (
        2 * np.maximum(number, neighbour) + (number > neighbour)
    )


# On small networks the cost of a NumPy call is all there is, so these are compiled.


@compiled_on_first_call
def _table_of_ends(first: np.ndarray, second: np.ndarray, n: int) -> tuple[np.ndarray, int, bool]:
    degree = np.zeros(n, np.int64)
    for link in range(len(first)):
        degree[first[link]] += 1
        degree[second[link]] += 1
    table = np.empty((6, 2 * len(first)), np.int64)
    is_regular = True
    number, neighbour, keys = table[0], table[1], table[2]
    mirror, near_degree, far_degree = table[3], table[4], table[5]
    for link in range(len(first)):
        i, j = first[link], second[link]
        lower, higher = 2 * link, 2 * link + 1
        number[lower] = neighbour[higher] = i
        number[higher] = neighbour[lower] = j
        keys[lower] = 2 * (i * n + j)
        keys[higher] = keys[lower] + 1
        mirror[lower] = higher
        mirror[higher] = lower
        near_degree[lower] = far_degree[higher] = degree[i]
        near_degree[higher] = far_degree[lower] = degree[j]
        is_regular &= degree[i] == degree[j]
    return table, degree.min(), is_regular


@compiled_on_first_call
def find(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the place of each wanted number among the known ones, which are sorted, or ELSEWHERE."""
    places = np.empty(len(wanted), np.int64)
    at = 0
    for place, value in enumerate(wanted):  # They are sorted too, or nearly.
        while at > 0 and known[at - 1] >= value:
            at -= 1
        while at < len(known) and known[at] < value:
            at += 1
        places[place] = at if at < len(known) and known[at] == value else ELSEWHERE
    return places


@compiled_on_first_call
def _keep_common(keys: np.ndarray, first: np.ndarray, second: np.ndarray, n: int, kept: np.ndarray) -> None:
    at = 0
    for end, key in enumerate(keys):
        while at < len(first) and first[at] * n + second[at] < key // 2:
            at += 1
        kept[end] &= at < len(first) and first[at] * n + second[at] == key // 2


@compiled_on_first_call
def totals(number: np.ndarray, neighbour: np.ndarray, weight: np.ndarray, n: int) -> np.ndarray:
    """Return each worker's sum of weights. The order of the additions is part of the saved arithmetic."""
    halves = np.zeros((2, n))
    for end in range(len(weight)):
        halves[int(number[end] > neighbour[end]), number[end]] += weight[end]
    return halves[0] + halves[1]
