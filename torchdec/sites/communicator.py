"""Ranks that talk over their own encrypted connections. The loss of one is an error."""

import logging
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from torch import Tensor

from torchdec.comm import Communicator, rendezvous
from torchdec.comm.serialization import ProtocolError, from_bytes, to_bytes
from torchdec.sites.channel import PeerChannel
from torchdec.sites.channel_pool import ChannelPool
from torchdec.sites.peers import Peers
from torchdec.sites.protocol import Kind, Position
from torchdec.sites.start_up import await_start
from torchdec.support.text import capitalized

T = TypeVar("T")
_FRAMING = 190  # bytes: what the header, CURVE, TCP and IP add to a message, as measured on Linux
_COLLECTIVE, _EXCHANGE = range(2)
_POLICIES_DIFFER = (
    "The sites disagree: some have on_lost_peer='continue', and others 'raise'. Its default follows from the method, "
    "so start every site with the same method and settings."
)
_log = logging.getLogger("torchdec")


class SiteCommunicator(Communicator):
    """Every exchange and every collective has a position, and a message counts only at its sender's.

    Collectives go through the hub, as it alone is sure to reach all ranks.
    """

    def __init__(self, peers: Peers, timeout: float, peer_timeout: float) -> None:
        super().__init__(None, timeout)
        self.peers = peers
        self.site_names = peers.names
        self.rank = peers.rank
        self.size = peers.size
        self.reachable = [rank for rank in range(peers.size) if peers.can_connect(rank, peers.rank)]
        self.channels: dict[int, PeerChannel] = {}  # those in use; they change only between rounds
        self._in_flight: Callable[[], object] = list
        self.pool = ChannelPool(peers, peer_timeout)
        try:
            self._join(await_start(self.pool, peers, max(timeout, rendezvous.LEAST_START_TIMEOUT)))
            # Without a first collective, a rank could also fail and leave before all have seen it.
            if len(self._reduce_at_start(self.is_elastic, lambda each: sorted(set(each)), "start-up")) > 1:
                raise ValueError(_POLICIES_DIFFER)
            if not self.is_elastic:
                self.pool.stop_admitting()
        except BaseException:
            self.close()
            raise

    @property
    def own_rank(self) -> int:
        return self.peers.rank

    @property
    def world_size(self) -> int:
        return self.peers.size

    def name(self, rank: int) -> str:
        return self.peers.name(rank)

    def can_connect(self, a: int, b: int) -> bool:
        return self.peers.can_connect(a, b)

    def close(self) -> None:
        self.pool.close()

    def start_exchange(self, k: int, send: dict[int, Tensor], receive: dict[int, Tensor]) -> Callable[[], list[int]]:
        self._move_to(self._position_of_round(k))
        for peer in send.keys() & self.channels.keys():
            self.pool.send(self.channels[peer], Kind.ORDERED, send[peer].flatten())
            self.traffic.add(send[peer].nbytes + _FRAMING, "rounds")
        self._in_flight = wait = cache(lambda: self._finish_exchange(k, receive))
        return wait

    def gather(self, value: T, during: str) -> list[T]:
        hub = self._begin_collective()
        if self.rank != hub:
            self._post(value, [hub])
            return [] if self.rank else self._receive_from(hub, during)
        values = [value if peer == hub else self._receive_from(peer, during) for peer in range(self.size)]
        if hub:
            self._post(values, [0])
        return [] if hub else values

    def broadcast(self, value: T, during: str) -> T:
        hub = self._begin_collective()
        if self.rank:
            value = self._receive_from(0 if self.rank == hub else hub, during)
        if self.rank == hub:
            self._post(value, [peer for peer in self.reachable if peer])
        elif not self.rank:
            self._post(value, [hub])
        return value

    def _join(self, record: Tensor | None) -> None:
        """Begin a new job. There is a record if the others are running one that admits ranks."""
        if record is not None:
            raise ValueError(_POLICIES_DIFFER)
        self.channels = self.pool.channels

    def _reduce_at_start(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        """Return `function` of all ranks' values. It needs no position, so it is the same under either policy."""
        hub = self.peers.hub
        if self.rank != hub:
            self._post(value, [hub], Kind.START_UP)
            return self._receive_at_start(hub, during)
        result = function([value if peer == hub else self._receive_at_start(peer, during) for peer in range(self.size)])
        self._post(result, self.reachable, Kind.START_UP)
        return result

    def _receive_at_start(self, peer: int, during: str) -> Any:
        channel = self.channels[peer]
        inbox = channel.inboxes[Kind.START_UP]
        self.pool.wait(lambda: inbox or not channel.alive, self.timeout)
        for value in self._parse(peer, inbox.popleft()[1] if inbox else None):
            return value
        raise ConnectionError(f"Lost {self.name(peer)} during {during}. A job needs everyone until it trains.")

    def _position_of_round(self, k: int) -> Position:
        return self.pool.position[0] + 1, _EXCHANGE, k

    def _begin_collective(self) -> int:
        """Return the hub."""
        self._move_to((self.pool.position[0] + 1, _COLLECTIVE, 0))
        return self.peers.hub

    def _move_to(self, position: Position) -> None:
        """The messages in flight are taken first, or they would be dropped."""
        self._in_flight()
        self._in_flight = list
        self.pool.move_to(position)

    def _finish_exchange(self, k: int, receive: dict[int, Tensor]) -> list[int]:
        missing = []
        deadline = time.monotonic() + self.timeout
        for peer, rows in receive.items():
            # Sizes differ if a script thaws parameters at another time there.
            if (payload := self._take(peer, deadline)) is not None and len(payload) == rows.numel():
                rows.copy_(payload.view_as(rows))
            else:
                missing.append(peer)
        self._on_missing(k, receive, missing)
        return missing

    def _on_missing(self, k: int, expected: dict[int, Tensor], missing: list[int]) -> None:
        if missing:
            raise self._lost(missing, f"round {k}")

    def _receive_from(self, peer: int, during: str) -> Any:
        for value in self._parse(peer, self._take(peer, time.monotonic() + self.timeout)):
            return value
        raise self._lost([peer], during)

    def _post(self, value: Any, peers: list[int], kind: Kind = Kind.ORDERED) -> None:
        payload = to_bytes(value)
        for peer in peers:
            self.pool.send(self.channels[peer], kind, payload)
            self.traffic.add(len(payload) + _FRAMING, "rounds" if kind == Kind.NOTIFICATION else None)

    def _take(self, peer: int, deadline: float) -> Tensor | None:
        channel = self.channels.get(peer)
        return None if channel is None else self.pool.take(channel, deadline - time.monotonic())

    def _parse(self, peer: int, payload: Tensor | None, is_valid: Callable[[Any], bool] | None = None) -> list[Any]:
        """Return a list of the payload's value. It is empty if there is none, or if the peer is dropped for it."""
        if payload is None:
            return []
        try:
            value = from_bytes(payload)
            if is_valid and not is_valid(value):
                raise ProtocolError("has sent a message of the wrong shape")
        except ProtocolError as error:
            _log.warning(f"Dropped {self.name(peer)}: it {error}.")
            self.pool.drop(self.channels[peer])
            return []
        return [value]

    def _lost(self, peers: list[int], during: str) -> ConnectionError:
        """The job cannot go on, so this rank hangs up, and nobody waits for it."""
        channel = self.channels[peers[0]]
        name = self.name(channel.rank)
        text = (
            f"{capitalized(name)} has done something else than {during}. Every site must resume from the same round, "
            "train the same parameters, and call consensus(), model.eval() and state_dict() at the same steps."
            if channel.alive
            else f"Lost {name} during {during}: it has ended, or has not answered in time. With on_lost_peer='raise', "
            "restart all sites from the last checkpoint. If it is only slow, raise `timeout`."
        )
        self.close()
        return ConnectionError(text)
