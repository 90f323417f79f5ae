"""Turning connections into channels, and keeping one channel to each peer. All of it runs in the pool's thread.

Each end of a new connection sends a `Hello`. If the two agree, the lower rank answers `ACCEPT` unless the pair has a
channel already. So a pair settles on one connection even if both ends dial at once.
"""

import time
from dataclasses import dataclass, field

from torch import Tensor

from torchdec.comm.serialization import from_bytes, to_bytes
from torchdec.sites import protocol
from torchdec.sites.channel import PeerChannel, as_tensor
from torchdec.sites.dialling import Dialler
from torchdec.sites.peers import Address, Peers
from torchdec.sites.protocol import Assembler, Hello, Kind, Message, Position, ProtocolError, Stage
from torchdec.sites.sockets import Connection, Sockets

_POSITIONS_PER_TIMEOUT = 4


@dataclass(eq=False)
class _Session:
    connection: Connection
    rank: int | None  # None while a rank without keys has not said which it is
    assembler: Assembler = field(default_factory=Assembler)
    hello: Hello | None = None
    channel: PeerChannel | None = None
    told: Position | None = None  # this rank's position, as the peer knows it
    told_at: float = 0.0


class ChannelManager:
    """`channels` has the latest one to each rank. `record` goes to every rank that starts later."""

    def __init__(self, peers: Peers, sockets: Sockets, timeout: float) -> None:
        self.position = protocol.START
        self.stage = Stage.STARTING
        self.record: Tensor | None = None
        self.channels: dict[int, PeerChannel] = {}
        self.conflict = ""  # why a job that is running will never admit this rank
        self.diallers = {
            rank: Dialler(peers, address if peers.names or not rank else None)
            for rank, address in enumerate(peers.addresses)
            if peers.can_connect(rank, peers.rank)
        }
        self._peers = peers
        self._sockets = sockets
        self._pause = timeout / _POSITIONS_PER_TIMEOUT
        self._sessions: dict[Connection, _Session] = {}
        self._is_closing = False

    def tick(self) -> None:
        """Dial the peers that are missing, and tell the others how far this rank has come."""
        for rank, dialler in self.diallers.items():
            if not self.is_connected(rank) and not self._is_closing and (address := dialler.address_due()):
                dialler.connection = self._sockets.dial(address, self._peers.public_keys[rank])
                session = self._sessions[dialler.connection] = _Session(dialler.connection, rank)
                self._send_hello(session)
        for session in self._sessions.values():
            if session.channel and session.told != self.position and time.monotonic() > session.told_at + self._pause:
                self._send(session, Kind.POSITION)

    def is_connected(self, rank: int) -> bool:
        return rank in self.channels and self.channels[rank].alive

    def send(self, channel: PeerChannel, kind: Kind, payload: Tensor) -> None:
        if session := self._session_of(channel):
            self._send(session, kind, payload.numpy().data)

    def drop(self, channel: PeerChannel) -> None:
        if session := self._session_of(channel):
            self._end(session)

    def begin_closing(self) -> None:
        """Ask each peer to end its channel. It does so after it has read all that was sent before."""
        self._is_closing = True
        for session in list(self._sessions.values()):
            if session.channel:
                self._send(session, Kind.CLOSE)
            else:
                self._end(session)

    def receive(self, connection: Connection, frame: bytes | None) -> None:
        """Act on a frame, or with None on the end of its connection."""
        if frame is None:
            if connection in self._sessions:
                self._end(self._sessions[connection])
            return
        if connection not in self._sessions:
            rank = self._peers.public_keys.index(connection.public_key) if self._peers.names else None
            self._sessions[connection] = _Session(connection, rank)
            self._send_hello(self._sessions[connection])
        session = self._sessions[connection]
        try:
            if message := session.assembler.add(frame):
                self._act_on(session, message)
        except ProtocolError as error:
            self._refuse(session, str(error))

    def _act_on(self, session: _Session, message: Message) -> None:
        if message.kind == Kind.CLOSE:
            self._end(session)
        elif session.hello is None:
            self._meet(session, Hello.of(message))
        elif session.channel is None:
            if message.kind != Kind.ACCEPT or session.hello.rank > self._peers.rank:
                raise ProtocolError("has sent a message before its connection was accepted")
            self._open(session, session.hello)
        else:
            session.channel.deliver(message)
            if message.kind == Kind.HOSTS:
                self._learn_hosts(from_bytes(as_tensor(message)))
            elif message.kind == Kind.ABSENT:
                session.channel.absent = self._ranks(from_bytes(as_tensor(message)))

    def _meet(self, session: _Session, hello: Hello) -> None:
        peers = self._peers
        if session.rank is None and hello.rank in self.diallers:
            session.rank = hello.rank
        if mismatch := self._mismatch(session, hello):
            if hello.stage == Stage.TRAINING and session.rank == hello.rank:
                self.conflict = f"{peers.name(hello.rank)} {mismatch}"
            raise ProtocolError(mismatch)
        session.hello = hello
        dialler = self.diallers[hello.rank]
        dialler.refusal = ""
        if peers.names is None and session.connection.route is not None:
            dialler.address = self._address(hello.rank, session.connection.host)
        if self._is_closing or {hello.stage, self.stage} == {Stage.STARTING, Stage.ENDING}:
            dialler.failure = "it is still ending an earlier run"
            self._end(session)
        elif peers.rank < hello.rank and self.is_connected(hello.rank):
            self._end(session)
        elif peers.rank < hello.rank:
            self._send(session, Kind.ACCEPT)
            self._open(session, hello)

    def _mismatch(self, session: _Session, hello: Hello) -> str:
        peers = self._peers
        if hello.size != peers.size:
            return f"is in a job of {hello.size} {'sites' if peers.names else 'ranks'}, and this one has {peers.size}"
        if hello.rank != session.rank or hello.rank not in self.diallers:
            return f"claims to be {peers.name(hello.rank) if hello.rank < peers.size else 'a rank beyond the last'}"
        if hello.fingerprint != peers.fingerprint:
            return "has another peers file. The names, the keys, their order and who has an address must be the same"
        return ""

    def _open(self, session: _Session, hello: Hello) -> None:
        if hello.rank in self.channels:  # The lower rank has found it dead already.
            self.drop(self.channels[hello.rank])
        session.assembler.is_introduced = True
        session.channel = self.channels[hello.rank] = PeerChannel(hello.rank, hello.stage)
        self.diallers[hello.rank].failure = "it has hung up"
        self._send(session, Kind.POSITION)
        if self._peers.names is None:
            hosts = {rank: dialler.address.host for rank, dialler in self.diallers.items() if dialler.address}
            self.send(session.channel, Kind.HOSTS, to_bytes(hosts))
        if self.record is not None and hello.stage == Stage.STARTING:
            self.send(session.channel, Kind.RECORD, self.record)

    def _learn_hosts(self, hosts: object) -> None:
        if self._peers.names or not isinstance(hosts, dict) or not all(isinstance(h, str) for h in hosts.values()):
            raise ProtocolError("has sent a list of hosts that is malformed or out of place")
        for rank in self.diallers.keys() & self._ranks(list(hosts)):
            self.diallers[rank].address = self.diallers[rank].address or self._address(rank, hosts[rank])

    def _ranks(self, value: object) -> list[int]:
        if not isinstance(value, list) or not all(type(rank) is int and 0 <= rank < self._peers.size for rank in value):
            raise ProtocolError("has sent a malformed list of ranks")
        return value

    def _address(self, rank: int, host: str) -> Address:
        listed = self._peers.addresses[rank]
        assert listed is not None
        return Address(host, listed.port)

    def _refuse(self, session: _Session, why: str) -> None:
        who = "a rank" if session.rank is None else self._peers.name(session.rank)
        self._sockets.log_refusal(f"{who} at {session.connection.host}: it {why}")
        if session.rank in self.diallers:
            self.diallers[session.rank].refusal = f"it {why}"
        self._end(session)

    def _end(self, session: _Session) -> None:
        failure = session.connection.failure
        self._send(session, Kind.CLOSE)
        self._sockets.close_connection(session.connection)
        del self._sessions[session.connection]
        if session.channel:
            session.channel.alive = False
        for dialler in self.diallers.values():
            if dialler.connection is session.connection:
                dialler.ended(failure)

    def _send_hello(self, session: _Session) -> None:
        peers = self._peers
        hello = Hello(peers.rank, peers.size, self.stage, peers.fingerprint)
        self._send(session, Kind.HELLO, hello.packed())

    def _send(self, session: _Session, kind: Kind, payload: bytes | memoryview = b"") -> None:
        """Only a peer that was accepted learns this rank's position."""
        position = self.position if session.channel else protocol.START
        self._sockets.send(session.connection, protocol.frames(kind, position, payload))
        session.told = position
        session.told_at = time.monotonic()

    def _session_of(self, channel: PeerChannel) -> _Session | None:
        return next((session for session in self._sessions.values() if session.channel is channel), None)
