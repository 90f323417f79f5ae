"""A round's links, as the ends that the workers of this process hold."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchdec.networks.links import Links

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
        weight: the share that the end takes from its neighbour in one averaging step.
        sends, hears: they are None if all links are two-way.
    """

    def __init__(self, links: Links, ranks: np.ndarray, own: range, has_given_weights: bool = False) -> None:
        # `ranks` has each worker's. Members that begin with `all_` cover the whole network.
        self.links = links
        self.ranks = ranks
        self.own = own
        self.num_workers = len(ranks)
        self._has_given_weights = has_given_weights
        self._all_hears = None
        pairs = self._pair_up() if links.directed else links[:2]
        self.all_numbers = np.empty(2 * len(pairs[0]), np.int64)
        self.all_neighbours = np.empty_like(self.all_numbers)
        self.all_numbers[::2] = self.all_neighbours[1::2] = pairs[0]
        self.all_numbers[1::2] = self.all_neighbours[::2] = pairs[1]
        self.all_weights = self._all_pulls if links.directed else links.weight.repeat(2)
        is_whole = len(own) == len(ranks)
        self._choose(None if is_whole else np.flatnonzero(ranks[self.all_numbers] == ranks[own.start]))

    def __len__(self) -> int:
        return len(self.worker)

    def only(self, chosen: np.ndarray) -> LinkEnds:
        """Return the ends for which `chosen` is true."""
        others = copy.copy(self)
        for name in ("keys", "mirror", "degrees", "shares"):
            vars(others).pop(name, None)
        others._choose(self.places[chosen])
        return others

    def of_own(self, values: np.ndarray) -> np.ndarray:
        """Return these ends' entries of an array for all ends of the network."""
        return values if self._places is None else values[self._places]

    @property
    def places(self) -> np.ndarray:
        """Each end's place among all ends of the network."""
        return np.arange(len(self.worker)) if self._places is None else self._places

    @cached_property
    def keys(self) -> np.ndarray:
        """A number for each end that is the same in every round, and rises along the ends."""
        return keys_of(self.number, self.neighbour, self.num_workers)

    @cached_property
    def mirror(self) -> np.ndarray:
        """The place of each end's far end, or ELSEWHERE."""
        return self.places ^ 1 if self._places is None else find(self._places, self._places ^ 1)

    @cached_property
    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of links of each end's worker, and of its neighbour. Links that have failed count too."""
        return self._all_degrees[self.number], self._all_degrees[self.neighbour]

    @cached_property
    def is_regular(self) -> bool:
        """Whether both ends of every link in the network have the same degree."""
        degrees = self._all_degrees[self.all_numbers]
        return bool((degrees[::2] == degrees[1::2]).all())

    @property
    def pulls(self) -> np.ndarray:
        """The entries of a row-stochastic matrix: a user's own, or equal shares for a worker and all that it hears."""
        return self.of_own(self._all_pulls)

    @cached_property
    def shares(self) -> Shares:
        """How each worker splits its value: in proportion to a user's own weights, or else evenly."""
        kept, taken = self._all_entries
        given = taken.reshape(-1, 2)[:, ::-1].ravel()
        total = kept + np.bincount(self.all_numbers, given, self.num_workers)
        kept, total = (np.where(total > 0, values, 1) for values in (kept, total))
        own = slice(self.own.start, self.own.stop)
        return Shares(
            kept[own] / total[own], self.of_own(given) / total[self.number], self.of_own(taken) / total[self.neighbour]
        )

    def _choose(self, places: np.ndarray | None) -> None:
        self._places = places
        self.number = self.of_own(self.all_numbers)
        self.worker = self.number - self.own.start if self.own.start else self.number
        self.neighbour = self.of_own(self.all_neighbours)
        self.weight = self.of_own(self.all_weights)
        self.hears = None if self._all_hears is None else self.of_own(self._all_hears)
        self.sends = None if self._all_hears is None else self._all_hears[self.places ^ 1]

    def _pair_up(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs that a one-way link joins in either direction, and note which ends hear."""
        sender, receiver = self.links.arcs()
        pairs, pair = np.unique(keys_of(sender, receiver, self.num_workers) // 2, return_inverse=True)
        self._receiving_ends = 2 * pair + (receiver > sender)
        self._all_hears = np.zeros(2 * len(pairs), bool)
        self._all_hears[self._receiving_ends] = True
        return np.divmod(pairs, self.num_workers)

    @cached_property
    def _all_degrees(self) -> np.ndarray:
        return np.bincount(self.all_numbers, minlength=self.num_workers)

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


def find(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the place of each wanted number among the known ones, which are sorted, or ELSEWHERE."""
    if not len(known):
        return np.full(len(wanted), ELSEWHERE)
    places = known.searchsorted(wanted)
    places[known.take(places, mode="clip") != wanted] = ELSEWHERE
    return places
