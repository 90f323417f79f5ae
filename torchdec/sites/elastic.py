"""Ranks that go on without each other, and that may join: `on_lost_peer="continue"`."""

import logging
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from torchdec.comm.serialization import from_bytes, to_bytes
from torchdec.membership.machine import HasEnded
from torchdec.membership.meetings import Group
from torchdec.membership.messages import Blame, Fault, Phase, Standing
from torchdec.membership.training import Change
from torchdec.sites.communicator import SiteCommunicator
from torchdec.sites.peers import Peers
from torchdec.support import caller, checks
from torchdec.support.text import capitalized

T = TypeVar("T")
_BRIEF = 4  # rounds
_WEIGHT = struct.Struct("<dQ")
_log = logging.getLogger("torchdec")


class ElasticCommunicator(SiteCommunicator):
    """The founders agree on what the job is, and their record tells it to each rank that comes later.

    Afterwards, collectives run in a quorum, which is the ranks that are there. During one, and while the founders
    compute an entry of the record, `rank` and `size` are those within the group.
    """

    is_elastic = True

    def __init__(self, peers: Peers, timeout: float, peer_timeout: float, min_sites: int | None = None) -> None:
        self.outages: list[list[Any]] = []
        self.covered: tuple[int, ...] | None = None  # once it has closed: the ranks that have trained its last model
        self.round = 0
        self._record: dict[str, torch.Tensor] = {}
        self._checks = 0
        self._is_founding = True
        self._missed: set[int] = set()  # the ranks whose absence was logged
        self._rivals: set[int] = set()  # processes of another job
        self._warned: set[tuple[int, ...]] = set()
        super().__init__(peers, timeout, peer_timeout, min_sites)

    @property
    def members(self) -> list[int]:
        return self._group.members if self._group and self.is_working else list(range(self.world_size))

    @property
    def founding_size(self) -> int:
        return self.machine.record.size if self.machine.record else self.machine.own.size

    @property
    def joined(self) -> list[int]:
        with self.pool.locked() as machine:
            return sorted(machine.joined)

    @property
    def is_left_behind(self) -> bool:  # type: ignore[override]
        return self.machine.is_left_behind

    @property
    def schedule_start(self) -> int:  # type: ignore[override]
        return self.machine.schedule_round

    # The record.

    def once(self, name: str, compute: Callable[[], T]) -> T:
        if not self._is_founding:
            return self._shared(name, compute)
        if name not in self._record:
            with self._among(self._present(name)):
                self._record[name] = to_bytes(value := compute())
            return value
        return from_bytes(self._record[name])

    def recorded(self, prefix: str) -> dict[str, Any]:
        return {name: from_bytes(value) for name, value in self._record.items() if name.startswith(prefix)}

    def recall(self, entries: dict[str, Any]) -> None:
        self._record = {name: to_bytes(value) for name, value in entries.items()} | self._record

    def end_start_up(self) -> None:
        self._is_founding = False
        self._group = None
        with self.pool.locked() as machine:
            machine.prepare(self._record)

    def check_same_config(self, settings: dict[str, Any]) -> None:
        def agreed() -> dict[str, Any]:
            SiteCommunicator.check_same_config(self, settings)
            return settings

        self._checks += 1
        theirs = self.once(f"settings {self._checks}", agreed)
        if self.rejoined and (mismatch := checks.differences(settings, theirs, "in the running job")):
            raise ValueError(f"The ranks disagree: {mismatch}. Start every rank with the same settings.")

    # Rounds.

    def enter(self, standing: Standing, answer: Callable[[], Any], last_restart: float) -> Change:
        """Return the round to begin with. `answer` returns this rank's model, which has this standing."""
        try:
            self.covered = None
            return self._moved(self._run(self.machine.enter(standing, answer, last_restart), "start-up", settles=True))
        except HasEnded:
            self.close()
            raise ConnectionError(
                f"{capitalized(self.name(self.own_rank))} has come too late: the other sites have ended, or are gone."
            ) from None

    def between_rounds(self, k: int, last_restart: float) -> Change:
        known = self.world_size
        change = self._moved(self._run(self.machine.between_rounds(k, last_restart), f"round {k}", settles=True))
        for rank in range(known, self.world_size):
            self._warn(f"is joined by {self.name(rank)} in round {change.round}")
        for rank, link in list(self.machine.links.open.items()):
            status = self.machine.view.of(link)
            if status and status.job not in (0, self.machine.own.job) and link.process not in self._rivals:
                self._rivals.add(link.process)
                self._warn(f"cannot train with {self.name(rank)}, which has started another job. Restart one of them")
        if self.machine.is_left_behind:
            self._warn(f"stops after {change.round} rounds: the other sites have ended without it, or are gone")
        return change

    def tell_weight(self, total: float, workers: int) -> None:
        with self.pool.locked() as machine:
            machine.share("weight", _WEIGHT.pack(total, workers))

    def mean_weight(self) -> float:
        """Return the mean of the weights of the workers that train together in this round."""
        with self.pool.locked() as machine:
            told = [_WEIGHT.unpack(raw) for raw in machine.shared("weight", of_group=True) if len(raw) == _WEIGHT.size]
        return sum(total for total, _ in told) / sum(workers for _, workers in told)

    def linked_pairs(self) -> set[tuple[int, int]]:
        """Return the pairs of ranks in this round's group that have a connection, in both orders."""
        with self.pool.locked() as machine:
            group = {status.process: status for status in machine.view.reachable(over="partners")}
        return {(near.rank, group[far].rank) for near in group.values() for far in near.partners if far in group}

    def notify(self, rank: int, note: Any) -> None:
        with self.pool.locked() as machine:
            machine.notify(rank, note)

    def drop(self, rank: int) -> None:
        """End the link to a rank that has sent something malformed."""
        _log.warning(f"Dropped {self.name(rank)}: it has sent a message of the wrong shape.")
        with self.pool.locked() as machine:
            machine.links.drop(machine.partners[rank], Blame(rank, Fault.MALFORMED))

    # Collectives.

    def run_in_quorum(self, function: Callable[[], T], during: str) -> T:
        if self.is_working:
            return function()
        if self._is_founding:
            with self._among(self._present(during)):
                return function()
        is_retry = False
        while True:
            group = self._run(self.machine.meet(self.round, during, is_retry), during, settles=True)
            is_retry = True
            try:
                with self._among(group):
                    return function()
            except _MemberLost:
                continue

    def run_closing(self, function: Callable[[bool], T | None], can_go_on: bool) -> T | None:
        while group := self._run(self.machine.meet_to_close(self.round, can_go_on), "the end", settles=True):
            try:
                with self._among(group):
                    result = function(not group.is_last)
            except _MemberLost:
                continue
            if result is not None:
                self.covered = self._run(self.machine.close(group), "the end")
            return result
        return None

    def all_reduce_object(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        return self.run_in_quorum(partial(super().all_reduce_object, value, function, during), during)

    def warn_of_missing(self, subject: str) -> None:
        missing = tuple(rank for rank in self.joined if rank not in self.members)
        if missing and missing not in self._warned and self.machine.own.phase >= Phase.TRAINING:
            self._warned.add(missing)
            caller.warn(
                f"{subject} is the mean of {self.names(sorted(self.members))} only, without "
                f"{self.names(missing)}. They are lost, or have gone on. A site that is done before the "
                "others should call optimizer.finish(), which waits for them."
            )

    def _begin(self) -> None:
        if self.machine.record is None:
            return super()._begin()
        self.rejoined = True
        self._record = self.machine.record.content

    def _present(self, during: str) -> Group:
        if self._group is None:
            raise ValueError(f"The other ranks have no part in {during}. Start every rank with the same settings.")
        return self._group

    @contextmanager
    def _among(self, group: Group) -> Iterator[None]:
        former = self._group, self.is_working
        self._group, self.is_working = group, True
        self.rank, self.size = group.members.index(self.own_rank), len(group.members)
        try:
            yield
        finally:
            self._group, self.is_working = former
            self.rank, self.size = self.members.index(self.own_rank), len(self.members)

    def _shared(self, name: str, compute: Callable[[], T]) -> T:
        """Return a small value that any rank has computed since the start, or compute it. None is not kept."""
        if name in self._record:
            return from_bytes(self._record[name])
        with self.pool.locked() as machine:
            known = next(iter(machine.shared(name)), None)

        def agree() -> Any:
            told = self.all_reduce_object(known, lambda each: next(filter(None, each), None), name)
            return from_bytes(torch.from_numpy(np.frombuffer(bytearray(told), np.uint8))) if told else compute()

        if (value := self.run_in_quorum(agree, name)) is not None:
            with self.pool.locked() as machine:
                machine.share(name, to_bytes(value).numpy().tobytes())
        return value

    def _failure(self, blame: Blame, during: str) -> Exception:
        if self.is_working and not self._is_founding:
            return _MemberLost()
        return super()._failure(blame, during)

    def _moved(self, change: Change) -> Change:
        self.round = change.round
        self.size = self.world_size
        return change

    def _on_missing(self, k: int, expected: list[int], missing: list[int]) -> None:
        """Two ranks that have just met may miss a round or two, as their schedules differ. That is not worth a line."""
        under_way = {outage[0]: outage for outage in self.outages if outage[2] is None}
        for peer in range(self.world_size):
            if peer == self.own_rank or not self.can_connect(peer, self.own_rank):
                continue
            link = self.machine.partners.get(peer)
            is_gone = link is None or (not link.is_open and link.position < self.machine.links.position)
            if peer not in under_way and (peer in missing if peer in expected else is_gone):
                self.outages.append(outage := [peer, k, None])
                under_way[peer] = outage
            elif peer in under_way and (peer not in missing if peer in expected else not is_gone):
                under_way.pop(peer)[2] = k
                if peer in self._missed:
                    self._missed.remove(peer)
                    self._warn(f"has {self.name(peer)} from round {k}")
            if peer in under_way and peer not in self._missed and (is_gone or k >= under_way[peer][1] + _BRIEF):
                self._missed.add(peer)
                self._warn(self._without(peer, under_way[peer][1]))

    def _without(self, peer: int, k: int) -> str:
        if peer in self.machine.group and peer not in self.machine.links.open and peer not in self.machine.partners:
            return f"has no connection to {self.name(peer)} from round {k}, and reaches it through other sites"
        return f"is without {self.name(peer)} from round {k}, and trains on"

    def _warn(self, predicate: str) -> None:
        _log.warning(f"{capitalized(self.name(self.own_rank))} {predicate}.")


class _MemberLost(Exception):
    """A member is lost, so the quorum forms again."""
