"""Which rank holds which workers, and how much they have sent."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from torchdec.comm.communicator import Communicator
from torchdec.networks import Network
from torchdec.support import checks


def divide(num_workers: int, ranks: int, workers_per_rank: Sequence[int] | None = None) -> list[int]:
    """Return bounds such that rank r owns the workers from bounds[r] up to bounds[r + 1]."""
    if ranks > num_workers:
        raise ValueError(f"{ranks} ranks cannot share {num_workers} workers. Start fewer ranks or add workers.")
    if workers_per_rank is None:
        return [num_workers * rank // ranks for rank in range(ranks + 1)]
    counts = [checks.integer("Each entry of workers_per_rank", count) for count in workers_per_rank]
    if len(counts) != ranks or sum(counts) != num_workers:
        raise ValueError(f"workers_per_rank must be {ranks} numbers that add up to {num_workers}, got {counts}.")
    return [0, *accumulate(counts)]


class Transport:
    def __init__(self, network: Network, comm: Communicator, workers_per_rank: Sequence[int] | None = None) -> None:
        self.network = network
        self.comm = comm
        self.bounds = divide(network.num_workers, comm.founding_size, workers_per_rank)
        self._added = 1 if workers_per_rank else network.num_workers // comm.founding_size  # workers of a new rank
        self.own = self.held_by(comm.own_rank)
        self.bytes_sent = 0  # over all links, as if every worker were a machine
        self.wire_bytes = 0  # by this process to others

    def held_by(self, rank: int) -> range:
        """Return a rank's workers. A site that is added to a running job brings new ones."""
        if rank < len(self.bounds) - 1:
            return range(self.bounds[rank], self.bounds[rank + 1])
        first = self.bounds[-1] + (rank - len(self.bounds) + 1) * self._added
        return range(first, first + self._added)

    def grow(self, ranks: int) -> None:
        """Give the network the workers of so many ranks. Raise a `ValueError` if it has a fixed size."""
        if ranks >= len(self.bounds):
            self.network = self.network.resized(self.held_by(ranks - 1).stop)
            self.bounds = [0, *(self.held_by(rank).stop for rank in range(ranks))]
            vars(self).pop("ranks", None)

    def outages(self) -> list[dict[str, Any]]:
        """Return when this rank's links to another rank were really missing."""
        found = []
        for peer, *rounds in self.comm.outages:
            pair = sorted([self.comm.own_rank, peer])
            workers = [list(self.held_by(rank)) for rank in pair]
            found.append({"ranks": pair, "workers": workers, "rounds": rounds})
        return found

    @cached_property
    def ranks(self) -> np.ndarray:
        """The rank of each worker."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
