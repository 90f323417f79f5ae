"""Which rows a process holds, and sums over those of all workers."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from torchdec.comm import Communicator
from torchdec.data.statistics import DistributedStats

_OUTLIER_FACTOR = 32


class ShardLayout:
    """By default a process holds all rows. With `by_site`, it holds only those of its own workers.

    Sums are then taken site by site, so that they round alike on any ranks. Every rank must make every call.

    The numbers of `rows` and of `workers` are those of the job's start. They are the units in which all ranks
    weigh their rows, so a site that joins does not change them.
    """

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = list(sizes)  # of all workers' shards, or 0 for those that this rank has not been told
        self.rows = sum(sizes)
        self.workers = len(sizes)
        self.held = range(len(sizes))
        self.comm = Communicator()
        self.order = np.arange(len(sizes))  # each worker's number in the user's network
        self.workers_per_rank: list[int] | None = None

    @classmethod
    def by_site(cls, comm: Communicator, holders: np.ndarray, own_sizes: np.ndarray) -> "ShardLayout":
        """`holders` has each worker's rank, and `own_sizes` the number of its rows that this rank has."""
        order = np.argsort(holders, kind="stable")
        counts = np.bincount(holders).tolist()
        stats = DistributedStats(comm)

        def count() -> tuple[list[int], int]:
            return stats.count(own_sizes).tolist(), int(np.isin(holders, comm.members).sum())

        first_sizes, first_workers = stats.once("shards", count)
        sizes = np.pad(first_sizes, (0, len(holders) - len(first_sizes)))
        layout = cls(np.maximum(sizes, own_sizes)[order].tolist())
        layout.rows = sum(first_sizes)
        layout.workers = first_workers
        layout.comm = comm
        layout.order = order
        layout.workers_per_rank = counts
        layout.held = range(sum(counts[: comm.own_rank]), sum(counts[: comm.own_rank + 1]))
        return layout

    @property
    def mean_size(self) -> float:
        return self.rows / self.workers

    @property
    def is_partial(self) -> bool:
        return self.comm.is_elastic or len(self.held) < len(self.sizes)

    def present(self) -> tuple[int, int]:
        """Return the numbers of the rows and of the workers on the ranks that are there."""
        if not self.comm.is_elastic:
            return self.rows, len(self.sizes)
        rows, workers = self.sum_over_ranks([sum(self.sizes[self.held.start : self.held.stop]), len(self.held)])
        return int(rows), int(workers)

    def fixed(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return a number or an array that the ranks compute from their rows at the job's start."""
        values = DistributedStats(self.comm).once(name, lambda: torch.as_tensor(np.asarray(compute())))
        return values.numpy() if values.dim() else values.item()

    def rows_of(self, workers: range) -> slice:
        """Return where these workers' rows lie among those that are held."""
        return slice(*(sum(self.sizes[self.held.start : end]) for end in (workers.start, workers.stop)))

    def parts(self, workers: range) -> dict[int, slice]:
        """Return the rows that are summed together, by their places in the whole sum."""
        if self.workers_per_rank is None:
            return {workers.start: self.rows_of(workers)}
        bounds = accumulate(self.sizes[workers.start : workers.stop], initial=self.rows_of(workers).start)
        return {int(self.order[i]): slice(*ends) for i, ends in zip(workers, pairwise(bounds), strict=True)}

    def total(self, of_rows: Callable[[slice], Any]) -> Any:
        """Return the sum of a number or an array over all workers' rows."""
        return self.in_order({place: of_rows(rows) for place, rows in self.parts(self.held).items()})

    def mean(self, values: np.ndarray) -> float:
        """Return the mean of a value for each row, over all workers' rows."""
        return float(self.total(lambda rows: values[rows].sum()) / self.rows)

    def outlier_threshold(self, values: np.ndarray) -> float:
        """Return 32 to 64 times the median of all rows' values that are above 0. Without any, return infinity."""
        exponents, counts = np.unique(np.frexp(values[values > 0])[1], return_counts=True)
        own = dict(zip(exponents.tolist(), counts.tolist(), strict=True))
        return _OUTLIER_FACTOR * self.comm.all_reduce_object(own, _median_bound, "a sum over the sites")

    def in_order(self, terms: dict[int, Any]) -> Any:
        """Return the sum of every rank's terms, taken in the order of their keys."""
        own = {place: torch.as_tensor(np.asarray(term, np.float64)) for place, term in terms.items()}
        return self.comm.all_reduce_object(own, _ordered_sum, "a sum over the sites").numpy()[()]

    def sum_over_ranks(self, value: Any) -> Any:
        """Return the sum of every rank's value, for what is only reported."""
        return self.in_order({self.comm.own_rank: value})

    def quantile(self, values: np.ndarray, share: float) -> float:
        (pair,), (between,) = DistributedStats(self.comm).quantile_bounds([values], share)
        return float(np.quantile(pair, between))


def _median_bound(histograms: list[dict[int, int]]) -> float:
    """Return the power of two above the median, from counts of binary exponents."""
    counts = sum(map(Counter, histograms), Counter[int]())
    exponents = sorted(counts)
    below = accumulate(counts[exponent] for exponent in exponents)
    medians = (exponent for exponent, count in zip(exponents, below, strict=True) if 2 * count >= counts.total())
    return 2 * 2.0 ** (next(medians, math.inf) - 1)


def _ordered_sum(terms: list[dict[int, torch.Tensor]]) -> torch.Tensor:
    first, *rest = (term for _, term in sorted((item for own in terms for item in own.items()), key=lambda i: i[0]))
    return sum(rest, first)
