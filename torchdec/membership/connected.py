"""The first layer of the state machine: what its driver reports, and what follows from that at once."""

import math
from collections.abc import Collection
from typing import Any

from torchdec.membership.links import Link, Links, Lost
from torchdec.membership.meetings import Meetings
from torchdec.membership.messages import (
    Blame,
    Fault,
    Introduction,
    Kind,
    Message,
    Phase,
    Record,
    Status,
    checked,
)
from torchdec.membership.view import View

SEARCH = 3.0  # peer timeouts after which a site takes it that the others have ended, or that its twin stays
_BODIES = {Kind.STATUS: tuple[Status, ...], Kind.RECORD: Record, Kind.INTRODUCTION: Introduction, Kind.FAREWELL: Blame}


class Connected:
    """The driver calls the public methods of this layer. The application calls those of the others, one at a time.

    Args:
        own: this site's first status.
        timeout: the seconds for which a site that is waited for may be silent.
        peer_timeout: the seconds after which the driver ends a connection without a sign of life.
        former_job: one that this process has left, and must not join again.
    """

    def __init__(self, own: Status, timeout: float, peer_timeout: float, now: float, former_job: int = 0) -> None:
        self.links = Links(timeout, now)
        self.view = View(own, self.links)
        self.meetings = Meetings(self.links, own.process, own.rank)
        self.record: Record | None = None
        self.partners: dict[int, Link] = {}  # by rank: the links of the rounds. They change only between rounds.
        self.unanswered = False  # whether a site's address does not even refuse calls; the driver sets it
        self._peer_timeout = peer_timeout
        self._former_job = former_job
        self._dialable: set[int] = set()
        self._requests: list[Link] = []  # for the record
        self._introduced: set[Link] = set()  # the partners that have told their round
        self._transfer_at = now  # when a piece of a long message last came
        self._woke_at = -math.inf
        self._was_away = False  # whether partners were lost while this process was frozen
        self._twin_seen = (-math.inf, -math.inf)  # the first and the last time that it was refused for one

    @property
    def own(self) -> Status:
        return self.view.own

    def connected(self, rank: int, process: int) -> Link:
        """Return the new link. It is closed at once if another process holds that site's place."""
        links = self.links
        link = Link(rank, process, links.now, links.now)
        if rank in links.open and links.open[rank].process == process:
            links.drop(links.open[rank], Blame(rank, Fault.GONE))
        if rank in links.open:
            links.drop(link, Blame(rank, Fault.RUNS_TWICE))
        else:
            links.open[rank] = link
            self.view.tell_all(link)
        self._settle()
        return link

    def disconnected(self, link: Link, fault: Fault = Fault.GONE) -> None:
        self._close(link, Blame(link.rank, fault))
        self._settle()

    def hear(self, link: Link) -> None:
        """A piece of a long message has come."""
        link.heard_at = self._transfer_at = self.links.now

    def receive(self, link: Link, message: Message) -> None:
        """Raise a `ProtocolError` if the message is malformed."""
        if not link.is_open:
            return
        message = message._replace(body=checked(_BODIES.get(message.kind, Any), message.body))
        link.heard_at = self.links.now
        link.position = max(link.position, message.position)
        if message.kind == Kind.STATUS:
            self.view.learn(message.body, link)
        elif message.kind == Kind.FAREWELL:
            self._close(link, message.body)
        elif message.kind == Kind.REQUEST:
            self._requests.append(link)
        else:
            if message.kind != Kind.POSITION:
                self.links.keep(link, message)
            return
        self._settle()

    def list_sites(self, names: tuple[str, ...], dialable: Collection[int]) -> None:
        """The peers file has these sites. With the `dialable` ranks, one of the two ends has an address."""
        self._dialable = set(dialable)
        self.view.update(listed=names)
        self._settle()

    def tick(self, now: float) -> None:
        if now > self.links.now + self._peer_timeout:  # This process was frozen, so the others' silence is its own.
            self._woke_at = now
            for link in self.links.open.values():
                link.heard_at = now
        self.links.tick(now)
        self._settle_links()

    def leave(self, blame: Blame | None = None) -> None:
        """End all links. `blame` says why this site cannot go on, if that is another's doing."""
        for link in list(self.links.open.values()):
            self.links.drop(link, blame or Blame(self.own.rank, Fault.GONE))
        self._settle_links()

    def _close(self, link: Link, blame: Blame) -> None:
        now = self.links.now
        if blame.fault == Fault.OUT_OF_STEP:  # Which of two sites is wrong is open, so each names its neighbour.
            blame = blame._replace(rank=link.rank)
        elif blame == (self.own.rank, Fault.RUNS_TWICE):
            first, last = self._twin_seen
            self._twin_seen = (first if now < last + SEARCH * self._peer_timeout else now, now)
        elif link.is_open and now < self._woke_at + 2 * self._peer_timeout and blame.rank == link.rank:
            blame = Blame(self.own.rank, Fault.SILENT)  # The others have given up on this process.
            self._was_away |= link in self._introduced
        self.links.close(link, blame)

    def _settle(self) -> None:
        """Of two processes of one site, the older stays. Answer the requests for the record that can be answered."""
        self._settle_links()
        oldest: dict[int, int] = {}
        for status in self.view.reachable(lambda status: status.phase < Phase.ENDED):
            oldest[status.rank] = min(status.process, oldest.get(status.rank, status.process))
        for link in [link for link in self.links.open.values() if link.process > oldest.get(link.rank, link.process)]:
            self.links.drop(link, Blame(link.rank, Fault.RUNS_TWICE))
        self._settle_links()
        self._requests = [link for link in self._requests if link.is_open]
        if self._gives_record(self.own):
            for link in [link for link in self._requests if not self._refusing(link.rank)]:
                self._requests.remove(link)
                self.links.send(link, Kind.RECORD, self.record)

    def _settle_links(self) -> None:
        processes = tuple(link.process for link in self.links.open.values())
        self.view.update(links=processes, is_linked=self._dialable <= self.links.open.keys())

    def _refusing(self, rank: int) -> list[Status]:
        """Return the sites of a running job that do not list this rank. It joins only when there are none."""
        name = self.own.listed[rank]
        running = self.view.reachable(lambda status: status.phase < Phase.ENDED)
        return [status for status in running if status.job and status.listed[rank : rank + 1] != (name,)]

    def _is_open_job(self, status: Status) -> bool:
        return status.admits and status.job not in (0, self._former_job) and status.phase < Phase.ENDED

    def _gives_record(self, status: Status) -> bool:
        return self._is_open_job(status) and status.phase >= Phase.PREPARING

    def _require_no_twin(self) -> None:
        first, last = self._twin_seen
        if last > first + SEARCH * self._peer_timeout:
            raise Lost(Blame(self.own.rank, Fault.RUNS_TWICE))
