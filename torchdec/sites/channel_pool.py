"""The thread that drives a site's state machine with its sockets and the clock, and how the training thread uses it."""

import atexit
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TypeVar

from torchdec.membership.links import Operation
from torchdec.membership.machine import Membership
from torchdec.membership.messages import GONE, Blame, Position, Status
from torchdec.sites import peers as peer_lists
from torchdec.sites.channel_manager import ChannelManager
from torchdec.sites.peers import Peers
from torchdec.sites.sockets import Sockets
from torchdec.support.text import capitalized

T = TypeVar("T")
_TICK = 0.05  # seconds
_LOOK_AT_THE_FILE = 0.5  # seconds
_LONGEST_CLOSING = 60.0  # seconds, besides ten timeouts
_open_pools: dict[object, "ChannelPool"] = {}
_last_jobs: dict[object, int] = {}  # by site
_log = logging.getLogger("torchdec")


class ChannelPool:
    """A link to every rank that this one can connect to, made again whenever it fails.

    A site has one port, so its new pool closes its former one.

    Args:
        peer_timeout: the seconds without a sign of life after which a connection ends.
        timeout: the seconds for which a rank that is alive may keep this one waiting in silence.
        admits: whether the job goes on without lost ranks, and lets ranks join.
    """

    def __init__(self, peers: Peers, peer_timeout: float, timeout: float = 300.0, admits: bool = True) -> None:
        self._site = peers.key.public if peers.names else object()
        if self._site in _open_pools:
            _open_pools[self._site].close()
        self._peer_timeout = peer_timeout
        self._sockets = _open_sockets(peers, peer_timeout)
        own = Status(time.time_ns(), peers.rank, peers.labels, admits)
        self.machine = Membership(own, timeout, peer_timeout, time.monotonic(), _last_jobs.get(self._site, 0))
        self._manager = ChannelManager(peers, self._sockets, self.machine)
        self.traffic = self._manager.traffic
        self.is_open = True
        self._failure: BaseException | None = None
        self._file_seen: tuple[int, int] | None = None
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._serve, daemon=True, name="torchdec connections")
        self._thread.start()
        _open_pools[self._site] = self

    @property
    def peers(self) -> Peers:
        """The sites that the peers file lists by now."""
        return self._manager.peers

    @property
    def conflict(self) -> str:
        """Why a job that is running will never admit this rank, if one has said so."""
        return self._manager.conflict

    def missing(self) -> dict[int, str]:
        """Return the reason for each rank that could have a link, but has none."""
        with self._changed:
            diallers = self._manager.diallers.items()
            return {rank: dialler.reason for rank, dialler in diallers if rank not in self.machine.links.open}

    @contextmanager
    def locked(self) -> Iterator[Membership]:
        """Lend the state machine to the training thread. Afterwards, ZeroMQ has all that it has sent."""
        with self._changed:
            self._require_open()
            self.machine.tick(time.monotonic())
            yield self.machine
            self._flush()

    def run(self, operation: Operation[T], meanwhile: Callable[[], None] = lambda: None) -> T:
        """Advance an operation of the state machine until it returns. `meanwhile` is called whenever it must wait."""
        with self.locked(), closing(operation):
            while True:
                try:
                    next(operation)
                except StopIteration as stop:
                    return stop.value
                meanwhile()
                if self.machine.links.outbox:
                    self._sockets.wake()
                self._changed.wait()
                self._require_open()

    def move_to(self, position: Position) -> None:
        """Tell the others that this site sends nothing for an earlier position."""
        with self.locked() as machine:
            machine.links.move_to(Position(*position))

    def close(self, blame: Blame | None = None) -> None:
        """Wait until the peers have read what was sent: closing a socket would discard the rest."""
        if _open_pools.get(self._site) is self:
            del _open_pools[self._site]
            _last_jobs[self._site] = self.machine.own.job
        with self._changed:
            if self.is_open:
                self._manager.is_closing = True
                self.move_to(GONE)
                self.machine.leave(blame)
                self._flush()
                patience = _LONGEST_CLOSING + 10 * self._peer_timeout
                self._changed.wait_for(lambda: self._manager.is_drained or not self.is_open, patience)
            if self.is_open:
                self.is_open = False
                self._sockets.wake()
        self._thread.join()

    def _flush(self) -> None:
        if self.machine.links.outbox:
            self._sockets.wake()
            self._changed.wait_for(lambda: not self.machine.links.outbox or not self.is_open)

    def _require_open(self) -> None:
        if self._failure is not None:
            raise ConnectionError(f"The connections to the other ranks have failed: {self._failure}") from self._failure
        if not self.is_open:
            raise RuntimeError(
                "This optimizer's connections to the other ranks are closed. With peers=, a new optimizer takes over "
                "the site's port, so finish with one before you create the next."
            )

    def _serve(self) -> None:
        dialled_at = looked_at = 0.0
        try:
            while self.is_open:
                ready = self._sockets.wait(_TICK)
                with self._changed:
                    self.machine.tick(now := time.monotonic())
                    for connection, frame in self._sockets.read(ready):
                        self._manager.receive(connection, frame)
                    if now > looked_at + _LOOK_AT_THE_FILE:
                        looked_at = now
                        self._follow_the_file()
                    if now > dialled_at + _TICK / 2:
                        dialled_at = now
                        self._manager.dial()
                    self._manager.flush()
                    self._changed.notify_all()
        except Exception as error:
            self._failure = error
        finally:
            with self._changed:
                self.is_open = False
                self._changed.notify_all()
            self._sockets.close()

    def _follow_the_file(self) -> None:
        """Take up the sites that were added to the peers file. An editor may have removed it for a moment."""
        if self.peers.path is None:
            return
        with suppress(OSError):
            found = os.stat(self.peers.path)
            if self._file_seen == (found.st_mtime_ns, found.st_size) or not found.st_size:
                return
            try:
                self._manager.follow(peer_lists.read_again(self.peers))
            except ValueError as error:
                _log.warning(f"The job goes on with its former list of sites. {error}")
            self._file_seen = found.st_mtime_ns, found.st_size

    def _forget_in_child(self) -> None:
        """A forked child has not the pool's thread, and must not keep its port."""
        self._changed = threading.Condition()
        self._sockets.release_port()
        self.is_open = False


def close_all() -> None:
    for pool in list(_open_pools.values()):
        pool.close()


def _after_fork() -> None:
    while _open_pools:
        _open_pools.popitem()[1]._forget_in_child()


atexit.register(close_all)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _open_sockets(peers: Peers, timeout: float) -> Sockets:
    address = peers.addresses[peers.rank]
    try:
        return Sockets(peers.key, address, timeout)
    except OSError as error:
        if address is None:
            raise
        advice = (
            "Give it another port in the peers file"
            if peers.names
            else f"With on_lost_peer=continue, the {peers.size} ports above the master's must be free. Choose another"
        )
        raise ConnectionError(
            f"{capitalized(peers.name(peers.rank))} cannot listen on port {address.port}: {error.strerror}. {advice}, "
            "or end its earlier process."
        ) from None
