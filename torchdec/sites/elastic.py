"""Ranks that go on without each other: `on_lost_peer="continue"`."""

import logging
import time
from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeVar

from torch import Tensor

from torchdec.comm import Communicator
from torchdec.comm.serialization import from_bytes, to_bytes
from torchdec.sites.communicator import SiteCommunicator
from torchdec.sites.peers import Peers
from torchdec.sites.protocol import START, Kind, Position, Stage
from torchdec.support import checks
from torchdec.support.text import capitalized

T = TypeVar("T")
_AFTER_ANY_SCHEDULE = 2**61
_log = logging.getLogger("torchdec")


class ElasticCommunicator(SiteCommunicator):
    """Start-up needs every rank. Its results are recorded, and a rank that starts again is told them by any other.

    Later collectives run in a quorum, which is the ranks that are there. During one, `rank` and `size` are its own.
    """

    is_elastic = True

    def __init__(self, peers: Peers, timeout: float, peer_timeout: float) -> None:
        self.synchronized: set[int] = set()  # the ranks that have a channel, and have told their round
        self.outages: list[list[Any]] = []
        self._round = 0
        self._quorums = 0
        self._members = list(range(peers.size))
        self._in_quorum = False
        self._stuck = dict[int, Position]()
        self._record: list[tuple[str, Tensor]] | None = []  # None once training has begun
        self._peer_timeout = peer_timeout
        super().__init__(peers, timeout, peer_timeout)

    @property
    def members(self) -> list[int]:
        return self._members

    def stop_admitting(self) -> None:
        self.pool.stop_admitting()

    def start_exchange(self, k: int, send: dict[int, Tensor], receive: dict[int, Tensor]) -> Callable[[], list[int]]:
        if self._record is not None and not self.rejoined:
            self.pool.offer(to_bytes(self._record))
        self._record = None
        return super().start_exchange(k, send, receive)

    def update_peers(self, k: int) -> tuple[list[int], list[int]]:
        """Before round k, return the ranks whose channels have failed, and those that have a new one."""
        self._in_flight()
        if k != self._round:
            self._quorums = 0
        self._round = k
        lost = [peer for peer, channel in self.channels.items() if not channel.alive]
        for peer in lost:
            del self.channels[peer]
            self.synchronized.discard(peer)
        new = {
            peer: channel
            for peer, channel in self.pool.channels.items()
            if channel.alive and peer not in self.channels and channel.position not in (START, self._stuck.get(peer))
        }
        self.channels |= new
        return lost, list(new)

    def skip_to(self, k: int) -> None:
        self._round = k

    def notify(self, peers: list[int], notification: Any) -> None:
        """Send a notification, for which nobody waits."""
        self._post(notification, peers, Kind.NOTIFICATION)

    def notifications(self, expected: bool, is_valid: Callable[[Any], bool]) -> list[tuple[int, Any]]:
        """Return those that have come, with their senders. If one is `expected`, wait a little for it."""
        boxes = {peer: channel.inboxes[Kind.NOTIFICATION] for peer, channel in self.channels.items()}
        if expected:
            self.pool.wait(lambda: any(boxes.values()), self._peer_timeout)
        raw = [(peer, box.popleft()[1]) for peer, box in boxes.items() for _ in range(len(box))]
        return [(peer, value) for peer, payload in raw for value in self._parse(peer, payload, is_valid)]

    def run_in_quorum(self, function: Callable[[], T], during: str) -> T:
        if self._in_quorum:
            return function()
        self._in_quorum = True
        self._quorums = self._quorums + 1
        attempt = 0
        # After a message that was sent before the round's steps, a quorum's position follows that of the exchange.
        is_early = self.pool.position[0] == 2 * self._round + 1
        try:
            while True:
                self._move_to((2 * self._round + is_early, _AFTER_ANY_SCHEDULE * is_early + self._quorums, attempt))
                attempt = attempt + 1
                self._set_members(self._form_quorum(during))
                try:
                    return function()
                except _MemberLost:
                    continue
        finally:
            self._in_quorum = False
            self._set_members(list(range(self.world_size)))

    def all_reduce_object(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        if not self._in_quorum and self._record is not None and (self._record or not self.rejoined):
            return self._reduce_at_start(value, function, during)
        all_reduce_object = super().all_reduce_object
        return self.run_in_quorum(lambda: all_reduce_object(value, function, during), during)

    def gather(self, value: T, during: str) -> list[T]:
        if self._in_quorum:
            return Communicator.gather(self, value, during)
        values = self._reduce_at_start(value, list, during)
        return [] if self.rank else values

    def broadcast(self, value: T, during: str) -> T:
        if self._in_quorum:
            return Communicator.broadcast(self, value, during)
        return self._reduce_at_start(None if self.rank else value, itemgetter(0), during)

    def check_same_config(self, settings: dict[str, Any]) -> None:
        super().check_same_config(settings)
        if mismatch := checks.differences(settings, self.broadcast(settings, "start-up"), "in the running job"):
            raise ValueError(f"The ranks disagree: {mismatch}. Start every rank with the same settings.")

    def _join(self, record: Tensor | None) -> None:
        """Begin a new job, or with its record join one that is running."""
        if record is None:
            return super()._join(None)
        self.rejoined = True
        self._record = from_bytes(record)
        self.pool.offer(record)
        for channel in self.pool.channels.values():
            if channel.stage == Stage.STARTING:  # It may be able to reach no other rank.
                self.pool.send(channel, Kind.RECORD, record)

    def _reduce_at_start(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        if self._record is None or (self.rejoined and [name for name, _ in self._record[:1]] != [during]):
            raise ValueError(f"The other ranks have no part in {during}. Start every rank with the same settings.")
        if self.rejoined:
            return from_bytes(self._record.pop(0)[1])
        result = super()._reduce_at_start(value, function, during)
        self._record.append((during, to_bytes(result)))
        return result

    def _form_quorum(self, during: str) -> list[int]:
        """Return the members, with the leader first. It is the rank that reaches most, as one link may be cut."""

        def all_gather(peers: list[int], value: Any, is_valid: Callable[[Any], bool]) -> dict[int, Any]:
            self._post(value, peers)
            deadline = time.monotonic() + self.timeout
            heard = {peer: self._parse(peer, self._take(peer, deadline), is_valid) for peer in peers}
            return {peer: value for peer, values in heard.items() for value in values} | {me: value}

        def is_bid(value: Any) -> bool:
            return isinstance(value, tuple) and list(map(type, value)) == [str, int]

        def is_rank(value: Any) -> bool:
            return type(value) is int and 0 <= value < self.world_size

        def is_quorum(value: Any) -> bool:
            return isinstance(value, list) and all(map(is_rank, value)) and value[:1] == [leader] and me in value

        alive = [peer for peer, channel in self.channels.items() if channel.alive]
        me = self.own_rank
        bids = all_gather(alive, (during, len(alive)), is_bid)
        reach = {peer: count for peer, (name, count) in bids.items() if name == during}
        leader = min(reach, key=lambda peer: (-reach[peer], peer))
        choices = all_gather([peer for peer in reach if peer != me], leader, is_rank)
        if leader == me:
            members = [me, *sorted(peer for peer, chosen in choices.items() if chosen == me != peer)]
            self._post(members, members[1:])
            return members
        raw = self._take(leader, time.monotonic() + self.timeout) if choices.get(leader) == leader else None
        return next(iter(self._parse(leader, raw, is_quorum)), [me])

    def _set_members(self, members: list[int]) -> None:
        self._members = members
        self.rank = members.index(self.own_rank)
        self.size = len(members)

    def _position_of_round(self, k: int) -> Position:
        return 2 * k + 1, self.schedule_start, 0  # Ranks whose schedules differ must not exchange.

    def _take(self, peer: int, deadline: float) -> Tensor | None:
        payload = super()._take(peer, deadline)
        if payload is None and peer in self.channels and time.monotonic() > deadline:
            self._stuck[peer] = self.channels[peer].position
        return payload

    def _send(self, value: Any, peers: list[int], during: str) -> None:
        self._post(value, [self._members[peer] for peer in peers])

    def _receive(self, peer: int, during: str) -> Any:
        peer = self._members[peer]
        for value in self._parse(peer, self._take(peer, time.monotonic() + self.timeout)):
            return value
        raise _MemberLost

    def _on_missing(self, k: int, expected: dict[int, Tensor], missing: list[int]) -> None:
        under_way = {outage[0]: outage for outage in self.outages if outage[2] is None}
        for peer in self.reachable:
            channel = self.channels.get(peer)
            is_gone = channel is None or (not channel.alive and channel.position < self.pool.position)
            if peer not in under_way and (peer in missing if peer in expected else is_gone):
                self.outages.append([peer, k, None])
                self._warn(f"is without {self.name(peer)} from round {k}, and trains on")
            elif peer in under_way and (peer not in missing if peer in expected else peer in self.synchronized):
                under_way[peer][2] = k
                self._warn(f"has {self.name(peer)} again from round {k}")

    def _warn(self, predicate: str) -> None:
        _log.warning(f"{capitalized(self.name(self.own_rank))} {predicate}.")


class _MemberLost(Exception):
    """A member is lost, so the quorum forms again."""
