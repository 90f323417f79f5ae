"""Delivering a round's messages to the workers of this process."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport.neighbours import Neighbours
from torchdec.transport.ranks import Ranks

Message = tuple[Tensor, ...]
"""Tensors of shape `[workers, anything]`: row i is what worker i sends to each of its neighbours."""


def divide(num_workers: int, ranks: int, workers_per_rank: Sequence[int] | None = None) -> list[int]:
    """Rank r owns the workers from bounds[r] up to bounds[r + 1]."""
    if ranks > num_workers:
        raise ValueError(f"{ranks} ranks cannot share {num_workers} workers. Start fewer ranks or add workers.")
    if workers_per_rank is None:
        return [num_workers * rank // ranks for rank in range(ranks + 1)]
    counts = [checks.whole("Each entry of workers_per_rank", count) for count in workers_per_rank]
    if len(counts) != ranks or sum(counts) != num_workers:
        raise ValueError(f"workers_per_rank must be {ranks} numbers that add up to {num_workers}, got {counts}.")
    return [0, *accumulate(counts)]


class Transport:
    def __init__(self, network: Network, ranks: Ranks, workers_per_rank: Sequence[int] | None = None) -> None:
        self.network, self.ranks = network, ranks
        self.bounds = divide(network.num_workers, ranks.size, workers_per_rank)
        self.own = range(self.bounds[ranks.rank], self.bounds[ranks.rank + 1])
        self.bytes_sent = 0  # over all links, as if every worker were a machine
        self.wire_bytes = 0  # by this process to others

    def outages(self) -> list[dict[str, Any]]:
        """When this rank's links to another were really missing."""

        def workers(rank: int) -> list[int]:
            return list(range(*self.bounds[rank : rank + 2]))

        me = self.bounds.index(self.own.start)
        return [
            {"ranks": (pair := sorted([me, peer])), "workers": list(map(workers, pair)), "rounds": rounds}
            for peer, *rounds in getattr(self.ranks, "outages", [])
        ]

    def exchange(self, k: int, messages: list[Message]) -> tuple[list[Message], Neighbours]:
        """Round k. Returns the messages with the rows of neighbours on other ranks appended, and the links."""
        links = self.network.links(k)
        row_bytes = sum([part.nbytes for message in messages for part in message]) // len(self.own)
        self.bytes_sent += row_bytes * len(links.first) * (1 if links.directed else 2)
        if self.ranks.size == 1:
            return messages, Neighbours(self.network, k, links)._expect(messages)

        sender, receiver = links.arcs()
        rank_of = np.repeat(np.arange(self.ranks.size), np.diff(self.bounds))
        origin, target, me = rank_of[sender], rank_of[receiver], self.ranks.rank
        leaving, arriving = (origin == me) & (target != me), (target == me) & (origin != me)
        outgoing = _by_rank(sender[leaving] - self.own.start, target[leaving])
        incoming = _by_rank(sender[arriving], origin[arriving])

        parts = [part for message in messages for part in message]
        received = iter(self._swap_rows(parts, outgoing, incoming, row_bytes, k) if parts else [])
        rows = np.concatenate([np.array(self.own), *incoming.values()])
        messages = [tuple(next(received) for _ in message) for message in messages]
        neighbours = Neighbours(self.network, k, links, rows, len(self.own))
        neighbours._ranks = rank_of[rows]
        return messages, neighbours._expect(messages)

    def _swap_rows(
        self, parts: list[Tensor], outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray], width: int, k: int
    ) -> list[Tensor]:
        """All parts of a row travel as one string of bytes, whatever their dtypes: one message per peer.

        Ranks that are missing are taken out of `incoming`.
        """
        raw = [
            part.contiguous().as_strided([part.numel()], [1]).view(torch.uint8).view(len(part), -1) for part in parts
        ]
        wire = self.ranks.device
        send = {peer: torch.cat([part[rows] for part in raw], dim=1).to(wire) for peer, rows in outgoing.items()}
        counts = [len(rows) for rows in incoming.values()]
        inbox = raw[0].new_empty(sum(counts), width, device=wire)
        receive = dict(zip(incoming, inbox.split(counts), strict=True))
        if missing := self.ranks.exchange(k, send, receive):
            for peer in missing:
                del incoming[peer], send[peer]
            inbox = torch.cat([inbox[:0], *(receive[peer] for peer in incoming)])
        self.wire_bytes += sum(payload.numel() for payload in send.values())
        arrived = inbox.split([part.shape[1] for part in raw], dim=1)
        return [
            torch.cat([own, new.to(own)]).view(part.dtype) for part, own, new in zip(parts, raw, arrived, strict=True)
        ]


def _by_rank(rows: np.ndarray, ranks: np.ndarray) -> dict[int, np.ndarray]:
    return {int(rank): np.unique(rows[ranks == rank]) for rank in np.unique(ranks)}
