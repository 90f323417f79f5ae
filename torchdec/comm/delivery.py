"""A round's messages, from when they are sent until they have arrived."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec._torch import private
from torchdec.comm.transport import Transport
from torchdec.mixing import LinkEnds, Part


class _Route(NamedTuple):
    """What crosses to and from one other rank. A worker's row crosses once, however many links it has there."""

    leaving: np.ndarray  # link ends
    arriving: np.ndarray  # link ends
    workers: np.ndarray  # those of the leaving ends
    senders: int  # the number of workers that the arriving ends hear
    sender: np.ndarray  # which of them each hears

    @classmethod
    def of(cls, ends: LinkEnds, crosses: np.ndarray) -> "_Route":
        leaving, arriving = (
            np.flatnonzero(crosses if way is None else crosses & way) for way in (ends.sends, ends.hears)
        )
        senders, sender = np.unique(ends.neighbour[arriving], return_inverse=True)
        return cls(leaving, arriving, np.unique(ends.worker[leaving]), len(senders), sender)

    def rows_out(self, part: Part) -> np.ndarray:
        return part.near[self.leaving] if part.by_link else self.workers

    def count_in(self, part: Part) -> int:
        return len(self.arriving) if part.by_link else self.senders


class Delivery:
    """Creating it sends the parts, which must then not change. Each other rank gets one string of bytes.

    With `is_cut_off`, nothing is sent, and the links to other ranks count as failed.
    """

    _wait: Callable[[], list[int]] | None = None
    _error: ConnectionError | None = None

    def __init__(
        self, transport: Transport, k: int, ends: LinkEnds, parts: list[Part], is_cut_off: bool = False
    ) -> None:
        self._transport = transport
        self._ends = ends
        self._parts = parts
        self._widths = [part.values.shape[1] * part.values.itemsize for part in parts]
        self.size = sum(self._widths) * len(ends.links.first) * (1 if ends.links.directed else 2)  # over all links
        self.has_crossed = transport.comm.size > 1
        if self.has_crossed:
            peers = ends.far_ranks
            self._routes = {
                peer: _Route.of(ends, peers == peer) for peer in sorted({*peers.tolist()} - {transport.comm.rank})
            }
            self._missing = list(self._routes) * is_cut_off
            self._inbox = {peer: self._empty(route) for peer, route in self._routes.items()}
            if sum(self._widths) and not is_cut_off:
                self._post(k)

    def settle(self) -> None:
        """Wait for the other ranks' bytes. Raise a `ConnectionError` if one is lost and the run cannot go on."""
        wait, self._wait = self._wait, None  # A second wait for a request of gloo's would last until the timeout.
        if wait is not None:
            began = time.perf_counter()
            try:
                self._missing = wait()
            except ConnectionError as error:
                self._error = error
            else:
                self._transport.comm.traffic.seconds_waited += time.perf_counter() - began
                self._transport.wire_bytes += sum(
                    len(t) for peer, t in self._outbox.items() if peer not in self._missing
                )
        if self._error is not None:
            raise self._error

    def wait(self) -> list[Part]:
        """Return the parts with the rows that came from other ranks, and with the row that each link end has heard."""
        for part in self._parts:
            if part.version != private.version(part.values):
                raise RuntimeError("A message was changed while it was in flight. Send a copy of what will change.")
            part.far = self._heard_here(part)
        if not self.has_crossed:
            return self._parts
        self.settle()
        return self._with_arrivals() if self._routes else self._parts

    def _heard_here(self, part: Part) -> np.ndarray:
        """Return the row that each end hears. For a link to another rank, the entry means nothing."""
        ends = self._ends
        far = part.near[ends.mirror] if part.by_link or ends.own.start else ends.neighbour
        return far if ends.hears is None else np.where(ends.hears, far, part.near)

    def _post(self, k: int) -> None:
        comm = self._transport.comm
        self._outbox = {
            peer: torch.cat(
                [_as_bytes(part.values)[route.rows_out(part)].flatten().to(comm.device) for part in self._parts]
            )
            for peer, route in self._routes.items()
            if len(route.leaving)
        }
        self._wait = comm.start_exchange(k, self._outbox, {peer: box for peer, box in self._inbox.items() if len(box)})

    def _sizes(self, route: _Route) -> list[int]:
        return [route.count_in(part) * width for part, width in zip(self._parts, self._widths, strict=True)]

    def _empty(self, route: _Route) -> Tensor:
        return torch.empty(sum(self._sizes(route)), dtype=torch.uint8, device=self._transport.comm.device)

    def _with_arrivals(self) -> list[Part]:
        ends = self._ends
        routes = {peer: route for peer, route in self._routes.items() if peer not in self._missing}
        pieces = {peer: self._inbox[peer].split(self._sizes(route)) for peer, route in routes.items()}
        holds = ~np.isin(ends.far_ranks, self._missing) if self._missing else None
        arrived = []
        for place, part in enumerate(self._parts):
            far = np.where(ends.mirror < 0, part.near, part.far)
            tables = [_as_bytes(part.values)]
            for peer, route in routes.items():
                rows = np.arange(len(route.arriving)) if part.by_link else route.sender
                far[route.arriving] = sum(map(len, tables)) + rows
                tables.append(pieces[peer][place].view(route.count_in(part), self._widths[place]).to(tables[0]))
            raw = torch.cat(tables)
            values = raw.view(-1).view(part.values.dtype).view(len(raw), part.values.shape[1])
            arrived.append(Part(values, part.label, part.workers, part.near, part.by_link, far, holds))
        return arrived


def _as_bytes(rows: Tensor) -> Tensor:
    width = rows.shape[1] * rows.element_size()
    return rows.contiguous().as_strided([rows.numel()], [1]).view(torch.uint8).view(len(rows), width)
