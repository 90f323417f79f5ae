"""Turning connections into links of the state machine, and carrying its messages. All of it runs in the pool's thread.

Each end of a new connection sends a `Hello`. If the two agree, the lower rank answers `ACCEPT` unless the two processes
have a link already. So a pair settles on one connection even if both ends dial at once.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from torchdec.comm.traffic import Traffic
from torchdec.membership.links import Link
from torchdec.membership.machine import Membership
from torchdec.membership.messages import START, Blame, Fault, Kind, Message, Phase, Position, checked
from torchdec.sites import protocol
from torchdec.sites.dialling import Dialler
from torchdec.sites.peers import Address, Peers
from torchdec.sites.protocol import Assembler, Hello, Packet, ProtocolError
from torchdec.sites.sockets import Connection, Failure, Sockets

_PURPOSES = {Kind.ROWS: "rounds", Kind.NOTE: "rounds", Kind.INTRODUCTION: "rounds", Kind.POSITION: "rounds"}


@dataclass(eq=False)
class _Session:
    connection: Connection
    rank: int | None  # None while a rank without keys has not said which it is
    assembler: Assembler = field(default_factory=Assembler)
    hello: Hello | None = None
    link: Link | None = None
    sizes: deque[int] = field(default_factory=deque)  # of the messages that may still be unread


class ChannelManager:
    def __init__(self, peers: Peers, sockets: Sockets, machine: Membership) -> None:
        self.peers = peers
        self.traffic = Traffic()
        self.diallers: dict[int, Dialler] = {}
        self.conflict = ""  # why a job that is running will never admit this rank
        self.is_closing = False
        self._sockets = sockets
        self._machine = machine
        self._sessions: dict[Connection, _Session] = {}
        self._of_link: dict[Link, _Session] = {}
        self.follow(peers)

    @property
    def is_drained(self) -> bool:
        """Whether each peer has answered this site's farewell. It does so after it has read all that came before."""
        return not self._of_link

    def follow(self, peers: Peers) -> None:
        """Take up the sites and the addresses of a list that begins with the present one."""
        self.peers = peers
        self._sockets.allow(key for rank, key in enumerate(peers.public_keys) if rank != peers.rank)
        for rank, address in enumerate(peers.addresses):
            if peers.can_connect(rank, peers.rank):
                self.diallers.setdefault(rank, Dialler(peers, None)).address = (
                    address if peers.names or not rank else None
                )
        self._machine.list_sites(peers.labels, self.diallers)

    def dial(self) -> None:
        """Dial the peers that are missing."""
        for rank, dialler in self.diallers.items():
            if rank not in self._machine.links.open and not self.is_closing and (address := dialler.address_due()):
                dialler.connection = self._sockets.dial(address, self.peers.public_keys[rank])
                if dialler.connection is None:
                    dialler.ended(Failure.NO_DESCRIPTOR)
                else:
                    self._begin(dialler.connection, rank)
        self._machine.unanswered = any(dialler.is_unanswered for dialler in self.diallers.values())

    def flush(self) -> None:
        """Send what the state machine has left in its outbox."""
        outbox = self._machine.links.outbox
        while outbox:
            link, message = outbox.popleft()
            if session := self._of_link.get(link):
                self._send(session, message)

    def receive(self, connection: Connection, frame: bytes | None) -> None:
        """Act on a frame, or with None on the end of its connection."""
        if frame is None:
            if connection in self._sessions:
                self._end(self._sessions[connection])
            return
        if connection not in self._sessions:
            self._begin(connection, self.peers.public_keys.index(connection.public_key) if self.peers.names else None)
        session = self._sessions[connection]
        try:
            if packet := session.assembler.add(frame):
                self._act_on(session, packet)
            elif session.link:
                self._machine.hear(session.link)
        except ProtocolError as error:
            self._refuse(session, str(error))

    def _begin(self, connection: Connection, rank: int | None) -> None:
        session = self._sessions[connection] = _Session(connection, rank)
        own = self._machine.own
        is_running = Phase.WAITING < own.phase < Phase.ENDED
        self._tell(session, Kind.HELLO, Hello(own.rank, own.process, is_running, self.peers.digests))

    def _act_on(self, session: _Session, packet: Packet) -> None:
        message = protocol.unpacked(packet)
        if session.link and message.kind < Kind.HELLO:
            self._deliver(session, session.link, message, len(packet.payload))
        elif message.kind == Kind.FAREWELL:
            self._end(session)
        elif session.link and message.kind == Kind.HOSTS:
            self._learn_hosts(message.body)
        elif session.hello is None and message.kind == Kind.HELLO:
            self._meet(session, checked(Hello, message.body))
        elif (
            session.hello and not session.link and message.kind == Kind.ACCEPT and session.hello.rank < self.peers.rank
        ):
            self._open(session, session.hello)
        else:
            raise ProtocolError("has sent a message before its connection was accepted")

    def _deliver(self, session: _Session, link: Link, message: Message, size: int) -> None:
        self._machine.receive(link, message)
        if message.kind == Kind.FAREWELL:
            return self._end(session)
        if message.kind not in (Kind.POSITION, Kind.STATUS):
            session.sizes.append(size)
        while len(session.sizes) > len(link.ordered) + len(link.others):
            session.sizes.popleft()
        if sum(session.sizes) > protocol.MOST_UNREAD_BYTES:
            raise ProtocolError(f"has sent {sum(session.sizes):,} bytes that are still unread")

    def _meet(self, session: _Session, hello: Hello) -> None:
        peers = self.peers
        if session.rank is None and hello.rank in self.diallers:
            session.rank = hello.rank
        if mismatch := self._mismatch(session, hello):
            if hello.is_running and session.rank == hello.rank:
                self.conflict = f"{peers.name(hello.rank)} {mismatch}"
            raise ProtocolError(mismatch)
        session.hello = hello
        dialler = self.diallers[hello.rank]
        dialler.refusal = ""
        if peers.names is None and session.connection.route is not None:
            dialler.address = self._address(hello.rank, session.connection.host)
        known = self._machine.links.open.get(hello.rank)
        if self.is_closing or (peers.rank < hello.rank and known and known.process == hello.process):
            self._end(session)
        elif peers.rank < hello.rank:
            self._tell(session, Kind.ACCEPT)
            self._open(session, hello)

    def _mismatch(self, session: _Session, hello: Hello) -> str:
        """With keys, one list may be longer than the other, as sites are added to it."""
        peers = self.peers
        if peers.names is None and len(hello.entries) != peers.size:
            return f"is in a job of {len(hello.entries)} ranks, and this one has {peers.size}"
        if hello.rank != session.rank or hello.rank not in self.diallers:
            return (
                f"claims to be {peers.name(hello.rank) if 0 <= hello.rank < peers.size else 'a rank beyond the last'}"
            )
        if any(ours != theirs for ours, theirs in zip(peers.digests, hello.entries, strict=False)):
            return "has another peers file. The names, the keys, their order and who has an address must be the same"
        return ""

    def _open(self, session: _Session, hello: Hello) -> None:
        if self.is_closing:
            return self._end(session)
        session.assembler.is_introduced = True
        session.link = self._machine.connected(hello.rank, hello.process)
        self._of_link[session.link] = session
        self.diallers[hello.rank].connected()
        if self.peers.names is None:
            hosts = {rank: dialler.address.host for rank, dialler in self.diallers.items() if dialler.address}
            self._tell(session, Kind.HOSTS, hosts)

    def _learn_hosts(self, hosts: Any) -> None:
        if self.peers.names:
            raise ProtocolError("has sent a list of hosts, which is out of place with keys")
        for rank, host in checked(dict[int, str], hosts).items():
            if rank in self.diallers:
                self.diallers[rank].address = self.diallers[rank].address or self._address(rank, host)

    def _address(self, rank: int, host: str) -> Address:
        listed = self.peers.addresses[rank]
        assert listed is not None
        return Address(host, listed.port)

    def _refuse(self, session: _Session, why: str) -> None:
        who = "a rank" if session.rank is None else self.peers.name(session.rank)
        self._sockets.log_refusal(f"{who} at {session.connection.host}: it {why}")
        if session.rank in self.diallers:
            self.diallers[session.rank].refusal = f"it {why}"
        self._end(session, Fault.MALFORMED)

    def _end(self, session: _Session, fault: Fault = Fault.GONE) -> None:
        """The farewell is the answer to the peer's, if it has sent one."""
        failure = session.connection.failure
        if session.link:
            self._machine.disconnected(session.link, fault)
        self._tell(session, Kind.FAREWELL, Blame(self.peers.rank, Fault.GONE))
        self._sockets.close_connection(session.connection)
        del self._sessions[session.connection]
        if session.link:
            del self._of_link[session.link]
            if session.link.blame == (self.peers.rank, Fault.RUNS_TWICE):
                self.diallers[session.link.rank].failure = "it is connected to another process of this site"
        for dialler in self.diallers.values():
            if dialler.connection is session.connection:
                dialler.ended(failure)

    def _tell(self, session: _Session, kind: Kind, body: Any = None) -> None:
        """Send a message that is not the state machine's."""
        self._send(session, Message(kind, Position(START), body))

    def _send(self, session: _Session, message: Message) -> None:
        packet = protocol.packed(message)
        self._sockets.send(session.connection, protocol.frames(packet))
        purpose = None if message.kind == Kind.PART else _PURPOSES.get(message.kind, "setup")
        self.traffic.add(protocol.size_on_the_wire(packet), purpose)
