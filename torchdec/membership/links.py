"""The links to other sites, and waiting for a message on them without ever waiting in a circle.

A site waits only for sites whose position is behind the message that it expects. One that has gone past that position
says so, and then nobody waits for it.
"""

from collections import deque
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torchdec.comm.serialization import ProtocolError
from torchdec.membership.messages import START, Blame, Fault, Kind, Message, Position

T = TypeVar("T")
Operation = Generator[None, None, T]
"""Something that may have to wait. It yields until a message or the time lets it go on."""

MOST_UNREAD_MESSAGES = 1024  # from one site
_TELL_EVERY = 0.5  # seconds
_SIGNS_PER_TIMEOUT = 4


class Lost(Exception):
    """An operation cannot go on."""

    def __init__(self, blame: Blame) -> None:
        super().__init__(blame)
        self.blame = blame


@dataclass(eq=False)
class Link:
    """One connection, from when it is accepted until its first failure. Messages on it arrive in order."""

    rank: int
    process: int
    heard_at: float
    told_at: float
    position: Position = Position(START)  # the far end's  # noqa: RUF009
    told: Position = Position(START)  # this site's, as the far end knows it  # noqa: RUF009
    ordered: deque[Message] = field(default_factory=deque)  # those that count only at their position
    others: deque[Message] = field(default_factory=deque)
    blame: Blame | None = None  # None while it is open

    @property
    def is_open(self) -> bool:
        return self.blame is None


class Links:
    """`timeout` is for how many seconds a site that is waited for may be silent."""

    def __init__(self, timeout: float, now: float) -> None:
        self.timeout = timeout
        self.now = now
        self.position = Position(START)
        self.open: dict[int, Link] = {}  # by rank
        self.outbox = deque[tuple[Link, Message]]()  # A farewell ends its link.
        self.stuck: dict[int, Position] = {}  # by process: where it stood when it was dropped for its silence
        self._is_waiting = False

    def send(self, link: Link, kind: Kind, body: Any = None) -> None:
        if link.is_open:
            self.outbox.append((link, Message(kind, self.position, body)))
            link.told = self.position
            link.told_at = self.now

    def drop(self, link: Link, blame: Blame) -> None:
        self.send(link, Kind.FAREWELL, blame)
        self.close(link, blame)

    def close(self, link: Link, blame: Blame) -> None:
        link.blame = link.blame or blame
        if self.open.get(link.rank) is link:
            del self.open[link.rank]

    def keep(self, link: Link, message: Message) -> None:
        """Hold a message until an operation reads it. Raise a `ProtocolError` if too many are unread."""
        if len(link.ordered) + len(link.others) >= MOST_UNREAD_MESSAGES:
            raise ProtocolError(f"has sent over {MOST_UNREAD_MESSAGES:,} messages that are still unread")
        (link.ordered if message.kind <= Kind.PART else link.others).append(message)
        self._release(link)

    def tick(self, now: float) -> None:
        """Tell the others how far this site has come. While it waits, that also shows them that it is not stuck."""
        self.now = now
        pause = min(_TELL_EVERY, self.timeout / _SIGNS_PER_TIMEOUT)
        for link in self.open.values():
            if now >= link.told_at + pause and (self._is_waiting or link.told != self.position):
                self.send(link, Kind.POSITION)

    def move_to(self, position: Position, kind: Kind = Kind.PART, bodies: Mapping[Link, Any] | None = None) -> None:
        """Send these messages at this position. The other links get none."""
        self.position = max(self.position, position)
        for link, body in (bodies or {}).items() if self.position == position else ():
            self.send(link, kind, body)
        for link in self.open.values():
            self._release(link)

    def wait(self) -> Operation[None]:
        """Wait until something has happened."""
        self._is_waiting = True
        try:
            yield
        finally:
            self._is_waiting = False

    def take(self, links: Collection[Link], at: Position) -> Operation[dict[Link, Any]]:
        """Return the bodies of the messages for this position. A link that is lost, or has sent none, is left out."""
        began = self.now
        while late := [link for link in links if link.is_open and link.position < at]:
            if not self.drop_silent(late, began):
                yield from self.wait()
        taken = {}
        for link in links:
            while link.ordered and link.ordered[0].position <= at:
                if (message := link.ordered.popleft()).position == at:
                    taken[link] = message.body
        return taken

    def take_all(self, links: Collection[Link], at: Position) -> Operation[dict[Link, Any]]:
        """Do the same, but raise `Lost` unless every link has its message."""
        taken = yield from self.take(links, at)
        if missing := [link for link in links if link not in taken]:
            raise Lost(blame_for(missing))
        return taken

    def drop_silent(self, links: Collection[Link], since: float) -> bool:
        """Drop those that have been silent for too long, and return whether there were any."""
        silent = [link for link in links if self.now > max(since, link.heard_at) + self.timeout]
        for link in silent:
            self.stuck[link.process] = link.position
            self.drop(link, Blame(link.rank, Fault.SILENT))
        return bool(silent)

    def _release(self, link: Link) -> None:
        """A site that has sent a message for a position that this one has passed may be waiting for one in return."""
        if link.ordered and link.told < min(link.ordered[-1].position, self.position) >= link.ordered[0].position:
            self.send(link, Kind.POSITION)
        while link.ordered and link.ordered[0].position < self.position:
            link.ordered.popleft()


def blame_for(missing: list[Link]) -> Blame:
    """A site that fails because of another passes the blame on, so this names the first cause."""
    return next((link.blame for link in missing if link.blame), Blame(missing[0].rank, Fault.OUT_OF_STEP))
