"""Talking to other processes, so that a dead or frozen one is named instead of waited for.

Gathers and broadcasts are built from the same point-to-point messages as training: a backend's own collectives
cannot say whom they were waiting for.
"""

from __future__ import annotations

import io
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.support import checks

T = TypeVar("T")
_ROUND, _REPORT, _PROBE = range(3)


def to_bytes(value: Any) -> Tensor:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8)


def from_bytes(payload: Tensor) -> Any:
    return torch.load(io.BytesIO(payload.cpu().numpy().tobytes()), map_location="cpu", weights_only=True)


class Ranks:
    """The processes of a group. Without a group this process is alone, and nothing is sent.

    Messages travel from `device`: the CPU if the group has a backend for it, as gloo cannot send any other tensor.
    """

    late = False  # whether this rank has joined a job that was running
    origin = 0  # the round in which the schedule of the step sizes last began
    everyone = 0  # the number of all ranks, if some may be missing; else 0

    def __init__(self, group: dist.ProcessGroup | None = None, timeout: float = 300.0) -> None:
        self.group, self.timeout = group, checks.positive("timeout", timeout)
        self.rank, self.size, self.device = 0, 1, torch.device("cpu")
        if group is not None:
            self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)
            if "cpu:" not in dist.get_backend_config(group):
                self.device = torch.device("cuda", torch.cuda.current_device())
                dist.all_reduce(torch.zeros(1, device=self.device), group=group)  # NCCL's first call needs every rank.

    def __getstate__(self) -> dict[str, Any]:
        if self.size > 1 or self.everyone:
            raise TypeError("A process group cannot be copied or pickled. Save the optimizer's state_dict() instead.")
        return {**self.__dict__, "group": None}

    @property
    def members(self) -> list[int]:
        """The ranks that take part in a gather, by their numbers in the whole job."""
        return list(range(self.size))

    def close(self) -> None:
        """A process group is its maker's to end."""

    def exchange(self, k: int, send: dict[int, Tensor], receive: dict[int, Tensor]) -> list[int]:
        """Round k's messages. Returns the ranks whose messages are missing."""
        self.swap(send, receive, f"round {k}")
        return []

    def together(self, function: Callable[[], T], during: str) -> T:
        """Work of all ranks that are there. If some may be lost, `function` may be called again with fewer."""
        return function()

    def swap(self, send: dict[int, Tensor], receive: dict[int, Tensor], during: str, tag: int = _ROUND) -> None:
        """One batch of messages, keyed by rank. Every rank posts in the order of ranks, so no two wait in a circle."""
        plan = [
            (peer, dist.P2POp(operation, box[peer], group=self.group, group_peer=peer, tag=tag))
            for peer in sorted({*send, *receive})
            for operation, box in ((dist.irecv, receive), (dist.isend, send))
            if peer in box
        ]
        if not plan:
            return
        peers = [peer for peer, _ in plan]
        try:
            requests = dist.batch_isend_irecv([operation for _, operation in plan])
        except RuntimeError as error:
            raise self._lost([peer for peer in peers if self._closed(peer)] or peers, during) from error
        deadline = time.monotonic() + self.timeout
        for place, request in enumerate(requests):
            try:
                request.wait(timedelta(seconds=max(deadline - time.monotonic(), 0.01)))
            except RuntimeError as error:
                # NCCL answers a whole batch with one request.
                raise self._lost([peers[place]] if len(requests) == len(peers) else peers, during) from error

    def gather(self, value: T, during: str) -> list[T]:
        """Every rank's value, on rank 0; an empty list elsewhere. Values are tensors and plain Python data."""
        if self.rank:
            self._send(value, [0], during)
            return []
        return [value, *(self._receive(peer, during) for peer in range(1, self.size))]

    def broadcast(self, value: T, during: str) -> T:
        """Rank 0's value, on every rank."""
        if self.rank:
            return self._receive(0, during)
        if self.size > 1:
            self._send(value, list(range(1, self.size)), during)
        return value

    def combine(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        """`function` of the list of every rank's value, on every rank."""
        values = self.gather(value, during)
        return self.broadcast(function(values) if values else value, during)

    def total(self, value: Tensor, during: str) -> Tensor:
        """The sum over the ranks, on every rank."""
        return self.combine(value.cpu(), lambda values: torch.stack(values).sum(dim=0), during).to(value.device)

    def agree(self, settings: dict[str, Any]) -> None:
        """Raise on every rank unless all have the same settings."""

        def first_mismatch(everyone: list[dict[str, Any]]) -> str:
            found = (checks.differences(everyone[0], other, f"on rank {r}") for r, other in enumerate(everyone))
            return next(filter(None, found), "").replace(" here but ", " on rank 0 but ")

        if mismatch := self.combine(settings, first_mismatch, "start-up"):
            raise ValueError(f"The ranks disagree: {mismatch}. Start every rank with the same settings.")

    def _send(self, value: Any, peers: list[int], during: str) -> None:
        payload = to_bytes(value).to(self.device)
        for tensor in (torch.tensor([len(payload)], device=self.device), payload):
            self.swap(dict.fromkeys(peers, tensor), {}, during, _REPORT)

    def _receive(self, peer: int, during: str) -> Any:
        size = torch.zeros(1, dtype=torch.long, device=self.device)
        self.swap({}, {peer: size}, during, _REPORT)
        payload = torch.empty(int(size), dtype=torch.uint8, device=self.device)
        self.swap({}, {peer: payload}, during, _REPORT)
        return from_bytes(payload)

    def _closed(self, peer: int) -> bool:
        try:
            dist.isend(torch.zeros(1, device=self.device), group=self.group, group_dst=peer, tag=_PROBE)
        except RuntimeError:
            return True
        return False

    def _lost(self, peers: list[int], during: str) -> ConnectionError:
        names = " or ".join(f"rank {peer}" for peer in sorted(set(peers)))
        return ConnectionError(
            f"Lost {names} during {during}: it has died, or has not answered within {self.timeout:g} s. "
            "Restart from the last checkpoint, or raise `timeout` if it is only slow."
        )
