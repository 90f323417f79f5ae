"""Which rows a process holds, and sums over those of all workers."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from torchdec.data.peers import Peers
from torchdec.transport import Ranks


class Holding:
    """By default a process holds all rows. With `by_site`, it holds only those of its own workers.

    Sums are then taken site by site, so that they round alike on any ranks. Every rank must make every call.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)  # of all workers' shards
        self.held, self.ranks = range(len(sizes)), Ranks()
        self.order = np.arange(len(sizes))  # each worker's number in the user's network
        self.workers_per_rank: list[int] | None = None

    @classmethod
    def by_site(cls, ranks: Ranks, holders: np.ndarray, own_sizes: np.ndarray) -> "Holding":
        """From each worker's rank, and the rows that this rank has of it."""
        order, counts = np.argsort(holders, kind="stable"), np.bincount(holders).tolist()
        holding = cls(Peers(ranks).count(own_sizes)[order].tolist())
        holding.ranks, holding.order, holding.workers_per_rank = ranks, order, counts
        holding.held = range(sum(counts[: ranks.rank]), sum(counts[: ranks.rank + 1]))
        return holding

    @property
    def rows(self) -> int:
        return sum(self.sizes)

    @property
    def is_partial(self) -> bool:
        return len(self.held) < len(self.sizes)

    @property
    def present(self) -> list[int]:
        """The sizes of the shards on the ranks that are there."""
        bounds = [0, *accumulate(self.workers_per_rank or [len(self.sizes)])]
        return [size for rank in self.ranks.members for size in self.sizes[bounds[rank] : bounds[rank + 1]]]

    def rows_of(self, workers: range) -> slice:
        """Among those that are held."""
        return slice(*(sum(self.sizes[self.held.start : end]) for end in (workers.start, workers.stop)))

    def parts(self, workers: range) -> dict[int, slice]:
        """The rows that are summed together, by their places in the whole sum."""
        if self.workers_per_rank is None:
            return {workers.start: self.rows_of(workers)}
        bounds = accumulate(self.sizes[workers.start : workers.stop], initial=self.rows_of(workers).start)
        return {int(self.order[i]): slice(*ends) for i, ends in zip(workers, pairwise(bounds), strict=True)}

    def total(self, of_rows: Callable[[slice], Any]) -> Any:
        """The sum of a number or an array over all workers' rows."""
        return self.in_order({place: of_rows(rows) for place, rows in self.parts(self.held).items()})

    def in_order(self, terms: dict[int, Any]) -> Any:
        """The sum of every rank's terms, taken in the order of their keys."""
        own = {place: torch.as_tensor(np.asarray(term, np.float64)) for place, term in terms.items()}
        return self.ranks.combine(own, _ordered_sum, "a sum over the sites").numpy()[()]

    def of_ranks(self, value: Any) -> Any:
        """The sum of every rank's value, for what is only reported."""
        return self.in_order({self.ranks.rank: value})

    def quantile(self, values: np.ndarray, share: float) -> float:
        (pair,), (between,) = Peers(self.ranks).around([values], share)
        return float(np.quantile(pair, between))


def _ordered_sum(terms: list[dict[int, torch.Tensor]]) -> torch.Tensor:
    first, *rest = (term for _, term in sorted((item for own in terms for item in own.items()), key=lambda i: i[0]))
    return sum(rest, first)
