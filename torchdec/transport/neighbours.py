"""What a method may do with a round's messages."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdec.networks import Network
from torchdec.networks.links import Links
from torchdec.transport.product import laplacian_product


class Neighbours:
    """One round's links, and what came over them.

    Operations take a tensor of the message, and return a row for each of this process's workers. The weight of a link
    depends on the degrees at both its ends, which neighbours are taken to learn when they meet.
    """

    def __init__(self, network: Network, k: int, links: Links, rows: np.ndarray | None = None, own: int = 0) -> None:
        # `rows` are the workers of a message's rows: the `own` ones, then their neighbours elsewhere. None is all.
        self._network, self._k, self._links, self._rows, self._own = network, k, links, rows, own
        self._n = network.num_workers
        self._a, self._b, self._weight = self._local(links.first, links.second, links.weight)
        self._sent: dict[int, int] | None = None

    def _expect(self, messages: list[tuple[Tensor, ...]]) -> Neighbours:
        self._sent = {id(part): _edits(part) for message in messages for part in message}
        return self

    def _check(self, v: Tensor) -> None:
        """Within one process anything could be mixed, and the result would differ on several."""
        if self._sent is not None and self._sent.get(id(v)) != _edits(v):
            raise ValueError(
                "Neighbours know only what send() returned. Pass them a tensor of `message`, before you change the "
                "tensor that was sent. For a second exchange, let exchanges() return 2."
            )

    def any(self) -> bool:
        """Whether there is a link at all."""
        return len(self._a) > 0

    def gossip(self, v: Tensor, divide_by: Tensor | None = None, scratch: Tensor | None = None) -> Tensor:
        """W v. With `divide_by`, a column, each link's weight is first divided by the larger entry at its ends.

        The result may be written to `scratch`, which saves an allocation.
        """
        self._check(v)
        weight = self._weight
        if divide_by is not None:
            divisor = _to_numpy(divide_by)
            weight = weight / np.maximum(divisor[self._a], divisor[self._b])
        product = laplacian_product(v, self._a, self._b, weight, weight, scratch)
        return product if self._rows is None else product[: self._own]

    def diagonal(self, like: Tensor) -> Tensor:
        """The column of W_ii: the share of a worker's value that one averaging step replaces."""
        diagonal = self._diagonal
        return _column(diagonal if self._rows is None else diagonal[self._rows[: self._own]], like)

    def capped(self, limit: float) -> Neighbours:
        """These links with W_ij · min(1, limit / (W_ii + W_jj)), which bounds W's eigenvalues by `limit`."""
        (first, second, weight, _), diagonal = self._links, self._diagonal
        if 2 * diagonal.max() <= limit:
            return self
        return self._with(first, second, weight * np.minimum(1, limit / (diagonal[first] + diagonal[second])))

    def lasting(self, rounds: int) -> Neighbours:
        """Only the links that were there in each of the last `rounds` rounds as well."""
        if self._network.period == 1:
            return self
        first, second, weight, _ = self._links
        for k in range(self._k - 1, max(self._k - rounds, 0) - 1, -1):
            if len(first):
                kept = self._network.links(k).find(first, second, self._n)
                first, second, weight = first[kept], second[kept], weight[kept]
        return self._with(first, second, weight)

    def push(self, v: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        """Each worker splits mass · v and mass evenly among itself and those it sends to. Returns the new v, mass."""
        self._check(v)
        sender, receiver = self._links.arcs()
        share = 1 / (1 + np.bincount(sender, minlength=self._n))
        a, b, sent = self._local(sender, receiver, share[sender])
        held = _to_numpy(mass)
        sent = sent * held[a]
        new = held * (share if self._rows is None else share[self._rows]) + np.bincount(b, sent, len(held))
        mixed = v - laplacian_product(v, a, b, np.zeros_like(sent), sent / np.maximum(new[b], 1e-300))
        own = len(v) if self._rows is None else self._own
        return mixed[:own], _column(new[:own], mass)

    def _with(self, first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> Neighbours:
        others = Neighbours(self._network, self._k, Links(first, second, weight), self._rows, self._own)
        others._sent = self._sent
        return others

    @cached_property
    def _diagonal(self) -> np.ndarray:
        first, second, weight, _ = self._links
        return np.bincount(first, weight, self._n) + np.bincount(second, weight, self._n)

    def _local(self, a: np.ndarray, b: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The links between known rows, by row number. Their order is kept, so sums round alike on any ranks."""
        if self._rows is None:
            return a, b, weight
        row = np.full(self._n, -1)
        row[self._rows] = np.arange(len(self._rows))
        known = (row[a] >= 0) & (row[b] >= 0)
        return row[a[known]], row[b[known]], weight[known]


def _edits(t: Tensor) -> int:
    try:
        return t._version
    except RuntimeError:  # It was made in inference mode.
        return 0


def _to_numpy(column: Tensor) -> np.ndarray:
    return column.cpu().double().numpy()[:, 0]


def _column(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values[:, None]).to(like)
