"""The thread that owns a rank's connections, and how the training thread uses them."""

import atexit
import os
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

from torch import Tensor

from torchdec.sites.channel import PeerChannel
from torchdec.sites.channel_manager import ChannelManager
from torchdec.sites.peers import Peers
from torchdec.sites.protocol import Kind, Position, Stage
from torchdec.sites.sockets import Sockets
from torchdec.support.text import capitalized

_TICK = 0.05  # seconds
_LONGEST_CLOSING = 60.0  # seconds, besides ten timeouts
_open_pools: dict[object, "ChannelPool"] = {}


class ChannelPool:
    """A channel to every rank that this one can connect to, made again whenever it fails.

    A site has one port, so its new pool closes its former one.
    """

    def __init__(self, peers: Peers, timeout: float) -> None:
        self._site = peers.key.public if peers.names else object()
        if self._site in _open_pools:
            _open_pools[self._site].close()
        self._timeout = timeout
        self._sockets = _open_sockets(peers, timeout)
        self._manager = ChannelManager(peers, self._sockets, timeout)
        self._changed = threading.Condition()
        self._calls = queue.SimpleQueue[tuple[Callable[[], object], Future[None]]]()
        self._is_open = True
        self._thread = threading.Thread(target=self._serve, daemon=True, name="torchdec connections")
        self._thread.start()
        _open_pools[self._site] = self

    @property
    def channels(self) -> dict[int, PeerChannel]:
        """The latest channel to each rank, which may have failed."""
        return self._manager.channels.copy()

    @property
    def position(self) -> Position:
        return self._manager.position

    @property
    def conflict(self) -> str:
        """Why a job that is running will never admit this rank, if one has said so."""
        return self._manager.conflict

    def move_to(self, position: Position) -> None:
        self._require_open()
        self._manager.position = position

    def missing(self) -> dict[int, str]:
        """Return the reason for each rank that could have a channel, but has none."""
        manager = self._manager
        return {rank: dialler.reason for rank, dialler in manager.diallers.items() if not manager.is_connected(rank)}

    def offer(self, record: Tensor) -> None:
        """From now on, send the record of start-up to each rank that starts."""
        self._manager.record = record
        self._manager.stage = Stage.TRAINING

    def stop_admitting(self) -> None:
        """A rank that starts from now on belongs to a later run."""
        self._manager.stage = Stage.ENDING

    def send(self, channel: PeerChannel, kind: Kind, payload: Tensor) -> None:
        """Return once ZeroMQ has a copy of the bytes. So no later position can overtake them."""
        self._call(partial(self._manager.send, channel, kind, payload.contiguous()))

    def drop(self, channel: PeerChannel) -> None:
        self._call(partial(self._manager.drop, channel))

    def wait(self, condition: Callable[[], object], seconds: float) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(condition, max(seconds, 0)))

    def take(self, channel: PeerChannel, seconds: float) -> Tensor | None:
        """Return the peer's next message for this position, or None if it has gone on without one or is lost.

        A rank waits only for those that are not ahead of it, so none wait in a circle. One that is alive but takes more
        than `seconds` loses its channel.
        """
        inbox = channel.inboxes[Kind.ORDERED]

        def is_settled() -> bool:
            has_ended = not channel.alive or channel.position > self.position  # A message may come at any moment.
            while inbox and inbox[0][0] < self.position:
                inbox.popleft()
            return bool(inbox) or has_ended

        if not self.wait(is_settled, seconds):
            self.drop(channel)
        return inbox.popleft()[1] if inbox and inbox[0][0] == self.position else None

    def close(self) -> None:
        """Wait until the peers have read what was sent: closing a socket would discard the rest."""
        if _open_pools.get(self._site) is self:
            del _open_pools[self._site]
        if self._is_open:
            self._call(self._manager.begin_closing)
            channels = self.channels.values()
            self.wait(lambda: not any(channel.alive for channel in channels), _LONGEST_CLOSING + 10 * self._timeout)
            self._call(partial(setattr, self, "_is_open", False))
        self._thread.join()

    def _call(self, action: Callable[[], object]) -> None:
        """Run the action in the pool's thread, and wait for it."""
        done = Future[None]()
        with self._changed:
            self._require_open()
            self._calls.put((action, done))
            self._sockets.wake()
        done.result()

    def _require_open(self) -> None:
        if not self._is_open:
            raise RuntimeError(
                "This optimizer's connections to the other ranks are closed. With peers=, a new optimizer takes over "
                "the site's port, so finish with one before you create the next."
            )

    def _serve(self) -> None:
        last_tick = 0.0
        try:
            while self._is_open:
                if time.monotonic() > last_tick + _TICK / 2:
                    last_tick = time.monotonic()
                    self._manager.tick()
                for connection, frame in self._sockets.poll(_TICK):
                    self._manager.receive(connection, frame)
                self._run_calls()
                with self._changed:
                    self._changed.notify_all()
        finally:
            with self._changed:
                self._is_open = False
                for channel in self.channels.values():
                    channel.alive = False
                self._changed.notify_all()
            self._run_calls()
            self._sockets.close()

    def _run_calls(self) -> None:
        while not self._calls.empty():
            action, done = self._calls.get()
            try:
                action()
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)


def close_all() -> None:
    for pool in list(_open_pools.values()):
        pool.close()


atexit.register(close_all)
if hasattr(os, "register_at_fork"):  # A forked child has none of the pools' threads.
    os.register_at_fork(after_in_child=_open_pools.clear)


def _open_sockets(peers: Peers, timeout: float) -> Sockets:
    address: Any = peers.addresses[peers.rank]
    allowed = [key for rank, key in enumerate(peers.public_keys) if rank != peers.rank]
    try:
        return Sockets(peers.key, address, allowed, timeout)
    except OSError as error:
        advice = (
            "Give it another port in the peers file"
            if peers.names
            else f"With on_lost_peer=continue, the {peers.size} ports above the master's must be free. Choose another"
        )
        raise ConnectionError(
            f"{capitalized(peers.name(peers.rank))} cannot listen on port {address.port}: {error.strerror}. {advice}, "
            "or end its earlier process."
        ) from None
