"""The second layer of the state machine: founding a job, or getting the record of one that is running."""

import math
from typing import Any, NamedTuple

from torchdec.membership.connected import Connected
from torchdec.membership.links import Link, Lost, Operation
from torchdec.membership.meetings import Group
from torchdec.membership.messages import (
    AFTER_CLOSING,
    CALLING,
    ENTERING,
    FOUNDING,
    Fault,
    Kind,
    Phase,
    Position,
    Record,
    checked,
)

_GATHERING = 5.0  # seconds for which enough sites wait for more of them, or for more links, at most
_RETRY = 0.25  # seconds between two calls to found a job


class NotStarted(Exception):
    """Too few sites have come in time."""


class _Call(NamedTuple):
    """What a site brings to a founding."""

    needed: int  # sites
    listed: tuple[str, ...]
    is_ready: bool
    sees_job: bool


class Founding(Connected):
    founders: Group | None = None  # It stays None for a site that joins later.

    def start(self, min_sites: int | None, seconds: float) -> Operation[None]:
        """Found a job, or get the record of one that is running. By default a founding needs all listed sites.

        Raises:
            NotStarted: if neither has happened after so many seconds without progress.
            Lost: if this site runs twice, or a founder is lost.
        """
        links = self.links
        began = progress_at = links.now
        called_at = -math.inf
        counted = 0
        asked: Link | None = None
        while not self._take_record(asked):
            self._require_no_twin()
            running = [status for status in self.view.reachable() if self._is_open_job(status)]
            if asked is None or not asked.is_open or not self._can_give_record(asked):
                asked = next(filter(self._can_give_record, links.open.values()), None)
                if asked:
                    links.send(asked, Kind.REQUEST)

            waiting = self.view.reachable(lambda status: status.phase == Phase.WAITING)
            needed = min_sites or len(self.own.listed)
            if (count := len({status.rank for status in waiting})) != counted:
                counted, began = count, links.now
            is_whole = count == len(self.own.listed) and all(status.is_linked for status in waiting)
            is_ready = is_whole or (count >= needed and links.now >= began + min(self._peer_timeout, _GATHERING))
            is_ready &= not running and all(status.listed == self.own.listed for status in waiting)
            is_called = any(link.position.stage == CALLING and self._is_ahead(link) for link in links.open.values())
            if is_called or (is_ready and links.now >= called_at + _RETRY):
                if (yield from self._found(_Call(needed, self.own.listed, is_ready, bool(running)))):
                    return
                called_at = links.now
                continue
            if any(status.phase == Phase.FOUNDING for status in running):
                progress_at = links.now
            if links.now > max(progress_at, self._transfer_at, self._woke_at) + seconds:
                raise NotStarted
            yield from links.wait()

    def prepare(self, content: Any) -> None:
        """End the founding. From now on, a site that comes is given this content, and may join."""
        if self.own.phase == Phase.FOUNDING:
            assert self.founders is not None
            self.record = Record(self.own.job, self.own.size, tuple(self.founders.members), content)
            self.view.update(phase=Phase.PREPARING)
            self._settle()

    def _can_give_record(self, link: Link) -> bool:
        status = self.view.of(link)
        return status is not None and self._gives_record(status)

    def _is_ahead(self, link: Link) -> bool:
        return link.position[:4] > self.links.position[:4]

    def _take_record(self, asked: Link | None) -> bool:
        for message in asked.others if asked else ():
            if message.kind == Kind.RECORD:
                self.record = record = message.body
                self.links.move_to(Position(ENTERING, AFTER_CLOSING))
                self.view.update(phase=Phase.PREPARING, job=record.job, size=record.size)
                self._settle()
                return True
        return False

    def _found(self, own: _Call) -> Operation[bool]:
        invited = [link for link in self.links.open.values() if link.position.stage <= CALLING]
        try:
            group = yield from self.meetings.attempt(Position(CALLING), invited, "founding", own, by_rank=True)
        except Lost as lost:
            if lost.blame.fault != Fault.OUT_OF_STEP:  # After a real loss, some may have founded the job already.
                raise
            return False
        if group is None:
            return False
        calls = [checked(_Call, site.value) for site in group.attending.values()]
        is_agreed = all(call.listed == own.listed and not call.sees_job for call in calls)
        if not is_agreed or not any(call.is_ready for call in calls) or len(calls) < max(call.needed for call in calls):
            return False
        self.founders = group
        self.partners = {link.rank: link for link in invited if link.process in group.attending}
        self.links.move_to(Position(FOUNDING))
        self.view.update(phase=Phase.FOUNDING, job=next(iter(group.attending)), size=len(own.listed))
        return True
