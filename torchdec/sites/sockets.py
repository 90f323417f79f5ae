"""Encrypted connections over ZeroMQ, with both ends authenticated by CURVE. One thread must own all of them.

ZeroMQ's own thread sends and answers the heartbeats, so a peer whose Python is busy still counts as alive.
"""

import logging
import math
import os
import secrets
import socket
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from torchdec.comm.rendezvous import is_loopback
from torchdec.sites.keys import KeyPair
from torchdec.sites.peers import Address
from torchdec.sites.protocol import LONGEST_FRAME

_HEARTBEATS_PER_TIMEOUT = 4
_CONNECT_SECONDS = 3.0
_HANDSHAKE_SECONDS = 15.0
_NEVER = 2**30  # milliseconds. With reconnection switched off, ZeroMQ would drop the frames that are still unread.
_CURVE_OVERHEAD = 64  # bytes of a frame, at most
_PROBE_DELAYS = (0.0, 0.01, 0.05, 0.25, 1.0, 4.0)  # seconds after a disconnection
_FRAMES_AT_ONCE = 256  # from one socket, so that a large message starves no other
_REMEMBERED = 1024  # closed connections, and refusals
_AUTHENTICATOR = "inproc://zeromq.zap.01"  # ZeroMQ asks here whether a key may connect: https://rfc.zeromq.org/spec/27/
_log = logging.getLogger("torchdec")


class Failure(Enum):
    """Why a connection has ended."""

    NOT_LISTENING = auto()
    NO_ANSWER = auto()
    WRONG_LISTENER = auto()  # It does not hold the key that was expected.
    KEY_REFUSED = auto()
    LOST = auto()
    NO_DESCRIPTOR = auto()


@dataclass(eq=False)
class Connection:
    socket: zmq.Socket
    public_key: str  # of the other end, which has proved that it holds the secret one
    host: str
    route: bytes | None = None  # its name on the listening socket; None if this end has dialled
    monitor: zmq.Socket | None = None
    began: float = 0.0
    is_secured: bool = False
    failure: Failure | None = None


class Sockets:
    """`address` is where to listen, if anywhere."""

    def __init__(self, key: KeyPair, address: Address | None, timeout: float) -> None:
        self._own_keys = key
        self._allowed: set[str] = set()
        self._descriptor: int | None = None  # of the listening socket
        self._timeout = timeout
        self._context = zmq.Context()
        self._context.linger = 0
        self._poller = zmq.Poller()
        self._alarm, self._button = socket.socketpair()
        self._poller.register(self._alarm.fileno(), zmq.POLLIN)
        self._dialled: list[Connection] = []
        self._accepted: dict[tuple[bytes, str], Connection] = {}
        self._closed_routes = deque[bytes](maxlen=_REMEMBERED)
        self._refusals: set[str] = set()
        self._probes: list[float] = []
        self._listener: zmq.Socket | None = None
        if address is not None:
            self._listen(address)

    def allow(self, public_keys: Iterable[str]) -> None:
        """Only the holders of these keys can connect."""
        self._allowed = set(public_keys)

    def dial(self, address: Address, public_key: str) -> Connection | None:
        """Return None if the process is out of file descriptors.

        `address` must be numeric: ZeroMQ would look a name up in the thread that sends the heartbeats.
        """
        dealer = None
        try:
            dealer = self._socket(zmq.DEALER, ipv6=":" in address.host)
            monitor = self._monitor(dealer)
        except zmq.ZMQError:
            if dealer is not None:
                self._poller.unregister(dealer)
                dealer.close()
            return None
        dealer.curve_serverkey = public_key.encode()
        dealer.routing_id = secrets.token_hex(16).encode()  # No other site can guess it, and so take it over.
        dealer.connect_timeout = round(1000 * _CONNECT_SECONDS)
        dealer.reconnect_ivl = _NEVER
        connection = Connection(dealer, public_key, address.host, None, monitor, time.monotonic())
        dealer.connect(f"tcp://{address}")
        self._dialled.append(connection)
        return connection

    def send(self, connection: Connection, frames: Iterable[bytes | bytearray | memoryview]) -> None:
        """Queue the frames, and return at once. `read` reports a failure."""
        try:
            for frame in frames if connection.failure is None else ():
                if connection.route is not None:
                    connection.socket.send(connection.route, zmq.SNDMORE | zmq.DONTWAIT)
                connection.socket.send(frame, zmq.DONTWAIT)
        except zmq.ZMQError:
            connection.failure = Failure.LOST

    def close_connection(self, connection: Connection) -> None:
        """A listening socket cannot hang up, so it only ignores what else comes."""
        connection.failure = connection.failure or Failure.LOST
        if connection.route is not None:
            self._accepted.pop((connection.route, connection.public_key), None)
            self._closed_routes.append(connection.route)
        elif connection in self._dialled:
            self._dialled.remove(connection)
            connection.socket.disable_monitor()
            for own in (connection.socket, connection.monitor):
                assert own is not None
                self._poller.unregister(own)
                own.close()

    def wake(self) -> None:
        """Make `wait` return. Any thread may call it."""
        self._button.send(b"\0")

    def wait(self, seconds: float) -> dict[object, int]:
        """Wait for something to happen, and return what `read` must look at."""
        if self._probes:
            seconds = min(seconds, max(self._probes[0] - time.monotonic(), 0))
        return dict(self._poller.poll(math.ceil(1000 * seconds)))

    def read(self, ready: dict[object, int]) -> Iterator[tuple[Connection, bytes | None]]:
        """Yield each frame that has come, and None after a connection's last."""
        if self._alarm.fileno() in ready:
            self._alarm.recv(4096)
        if self._listener is not None:
            if self._authenticator in ready:
                self._authenticate()
            self._watch_listener(self._listener_monitor in ready)
            yield from self._read_listener(self._listener)
        for connection in list(self._dialled):
            if connection.monitor in ready:
                self._watch_dialled(connection)
            if connection.socket in ready or connection.failure:
                yield from self._read_dialled(connection)

    def close(self) -> None:
        self._context.destroy()
        self._alarm.close()
        self._button.close()

    def release_port(self) -> None:
        """In a forked child, such as a DataLoader's worker, let go of the port. Its number stays taken, to be safe."""
        if self._descriptor is not None:
            unused = os.open(os.devnull, os.O_RDONLY)
            os.dup2(unused, self._descriptor)
            os.close(unused)

    def log_refusal(self, what: str) -> None:
        """Log each refusal once, as a stranger may try again and again."""
        if what not in self._refusals and len(self._refusals) < _REMEMBERED:
            self._refusals.add(what)
            _log.warning(f"Refused {what}.")

    def _socket(self, kind: int, ipv6: bool) -> zmq.Socket:
        made = self._context.socket(kind)
        made.ipv6 = ipv6
        made.curve_publickey = self._own_keys.public.encode()
        made.curve_secretkey = self._own_keys.secret.encode()
        made.maxmsgsize = LONGEST_FRAME + _CURVE_OVERHEAD
        made.hwm = 0  # A full queue would hold up the heartbeats. `ChannelManager` bounds what is unread.
        made.handshake_ivl = round(1000 * max(_HANDSHAKE_SECONDS, self._timeout))
        limit = min(max(round(1000 * self._timeout), _HEARTBEATS_PER_TIMEOUT), _NEVER // 2)
        made.heartbeat_ivl = limit // _HEARTBEATS_PER_TIMEOUT
        made.heartbeat_timeout = limit
        made.tcp_maxrt = 2 * limit  # No heartbeat is sent, or missed, while TCP's buffer stays full.
        self._poller.register(made, zmq.POLLIN)
        return made

    def _monitor(self, watched: zmq.Socket) -> zmq.Socket:
        monitor = watched.get_monitor_socket(addr=f"inproc://monitor-{secrets.token_hex(8)}")
        self._poller.register(monitor, zmq.POLLIN)
        return monitor

    def _listen(self, address: Address) -> None:
        """Behind a gateway, the address is none of this machine's. So only one on loopback narrows the interfaces."""
        host = address.host.replace("localhost", "127.0.0.1") if is_loopback(address.host) else "*"
        self._authenticator = self._context.socket(zmq.REP)
        self._authenticator.bind(_AUTHENTICATOR)
        self._poller.register(self._authenticator, zmq.POLLIN)
        self._listener = self._socket(zmq.ROUTER, ipv6=":" in host or (host == "*" and socket.has_dualstack_ipv6()))
        self._listener.curve_server = True
        self._listener.zap_domain = b"torchdec"
        self._listener.router_mandatory = True
        self._listener_monitor = self._monitor(self._listener)
        try:
            self._listener.bind(f"tcp://{Address(host, address.port)}")
        except zmq.ZMQError as error:
            self.close()
            raise OSError(error.errno, zmq.strerror(error.errno or 0)) from None
        self._descriptor = parse_monitor_message(self._listener_monitor.recv_multipart())["value"]  # It is listening.

    def _authenticate(self) -> None:
        version, request, _, host, _, mechanism, *credentials = self._authenticator.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        is_listed = key.decode() in self._allowed
        self._authenticator.send_multipart([version, request, b"200" if is_listed else b"400", b"", key, b""])
        if not is_listed:
            self.log_refusal(f"a connection from {_plain(host.decode())}, whose key {key.decode()} is not listed")

    def _watch_listener(self, has_events: bool) -> None:
        """The listener tells that a connection has ended, but not which. An empty frame to each finds out."""
        for event in _events(self._listener_monitor) if has_events else ():
            if event == zmq.EVENT_DISCONNECTED:
                self._probes = [time.monotonic() + delay for delay in _PROBE_DELAYS]
            elif event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                self.log_refusal("a connection that is meant for another key or job, or is not encrypted")
        if self._probes and self._probes[0] <= time.monotonic():
            self._probes.pop(0)
            for connection in self._accepted.values():
                self.send(connection, [b""])

    def _read_listener(self, listener: zmq.Socket) -> Iterator[tuple[Connection, bytes | None]]:
        ended = [connection for connection in self._accepted.values() if connection.failure]
        for _ in range(_FRAMES_AT_ONCE):
            try:
                route = listener.recv(zmq.DONTWAIT)
            except zmq.Again:
                break
            frame = listener.recv(copy=False)
            is_single = not frame.more
            while listener.rcvmore:
                listener.recv()
            if is_single and len(frame) and (connection := self._connection_of(listener, route, frame)):
                yield connection, frame.bytes
        else:
            return  # The ended connections may have frames left.
        for connection in ended:
            self.close_connection(connection)
            yield connection, None

    def _connection_of(self, listener: zmq.Socket, route: bytes, frame: zmq.Frame) -> Connection | None:
        """Each frame's key is looked up, so that no site's frame can pass for another's."""
        try:
            key = str(frame["User-Id"])
        except zmq.ZMQError:
            return None
        if (route, key) not in self._accepted and key in self._allowed and route not in self._closed_routes:
            host = _plain(str(frame["Peer-Address"]))
            self._accepted[route, key] = Connection(listener, key, host, route, is_secured=True)
        return self._accepted.get((route, key))

    def _watch_dialled(self, connection: Connection) -> None:
        assert connection.monitor is not None
        for event in _events(connection.monitor):
            failure = None
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                connection.is_secured = True
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                failure = Failure.KEY_REFUSED
            elif event in (zmq.EVENT_CLOSED, zmq.EVENT_CONNECT_RETRIED, zmq.EVENT_DISCONNECTED):
                failure = Failure.LOST if connection.is_secured else _cause(event, time.monotonic() - connection.began)
            connection.failure = connection.failure or failure

    def _read_dialled(self, connection: Connection) -> Iterator[tuple[Connection, bytes | None]]:
        for _ in range(_FRAMES_AT_ONCE):
            if connection.socket.closed:
                return
            try:
                frame = connection.socket.recv(zmq.DONTWAIT)
            except zmq.Again:
                if connection.failure:
                    self.close_connection(connection)
                    yield connection, None
                return
            if frame:
                yield connection, frame


def _events(monitor: zmq.Socket) -> Iterator[int]:
    with suppress(zmq.Again):
        while True:
            yield parse_monitor_message(monitor.recv_multipart(zmq.DONTWAIT))["event"]


def _cause(event: int, seconds: float) -> Failure:
    """Return why a connection has ended before its handshake. ZeroMQ gives no error number, but the time tells."""
    if event == zmq.EVENT_DISCONNECTED:
        return Failure.WRONG_LISTENER if seconds < _HANDSHAKE_SECONDS else Failure.NO_ANSWER
    return Failure.NOT_LISTENING if seconds < 0.9 * _CONNECT_SECONDS else Failure.NO_ANSWER


def _plain(host: str) -> str:
    return host.removeprefix("::ffff:")
