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
        self.bounds = divide(network.num_workers, comm.size, workers_per_rank)
        self.own = range(self.bounds[comm.rank], self.bounds[comm.rank + 1])
        self.bytes_sent = 0  # over all links, as if every worker were a machine
        self.wire_bytes = 0  # by this process to others

    def outages(self) -> list[dict[str, Any]]:
        """Return when this rank's links to another rank were really missing."""
        own_rank = self.bounds.index(self.own.start)
        found = []
        for peer, *rounds in self.comm.outages:
            pair = sorted([own_rank, peer])
            workers = [list(range(self.bounds[rank], self.bounds[rank + 1])) for rank in pair]
            found.append({"ranks": pair, "workers": workers, "rounds": rounds})
        return found

    @cached_property
    def ranks(self) -> np.ndarray:
        """The rank of each worker."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
