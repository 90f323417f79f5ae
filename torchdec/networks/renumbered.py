"""The same network with its workers in another order."""

from typing import Any

import numpy as np

from torchdec.networks.base import Network
from torchdec.networks.links import Links


class Renumbered(Network):
    """Worker i is `order[i]` of the network. A rank's workers must be consecutive, but its sites need not be.

    It has the network's identity, as checkpoints are saved in the network's own order.
    """

    _weightings = ("metropolis", "given")

    def __init__(self, network: Network, order: np.ndarray) -> None:
        super().__init__(network.num_workers, "given" if network.has_given_weights else "metropolis", network=network)
        self.original = network
        self._place = np.argsort(order)
        self._order = order
        self.period = network.period
        self.delay = network.delay
        self.loses_workers = network.loses_workers
        self.departures = network.departures

    def attendance(self, k: int) -> np.ndarray:
        return self.original.attendance(k)[self._order]

    def density(self) -> float:
        return self.original.density()

    def identity(self) -> dict[str, Any]:
        return self.original.identity()

    def _make(self, start: int, count: int) -> list[Links]:
        first, second, weight, directed = self.original.links(start)
        ends = self._place[np.stack([first, second])]
        first, second = ends if directed else np.sort(ends, axis=0)
        ordered = np.lexsort((second, first))
        return [Links(first[ordered], second[ordered], weight[ordered], directed)]
