"""The state machine of one site. Its `Phase` says where it stands, and its operations lead from one to the next."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from torchdec.membership import precedence
from torchdec.membership.links import Link, Links, Lost, Operation, blame_for
from torchdec.membership.meetings import Group, Meetings
from torchdec.membership.messages import (
    CALLING,
    ENTERING,
    FOUNDING,
    PREPARING,
    Blame,
    Fault,
    Introduction,
    Kind,
    Message,
    Phase,
    Position,
    Record,
    Standing,
    Status,
    checked,
)
from torchdec.membership.view import View

ROUNDS_APART = 2**40
"""Positions only grow. So after a script has loaded an earlier state, its rounds count on from a multiple of this."""

_MEETING, _CLOSING, _AFTER_CLOSING = range(2**61, 2**61 + 3)  # tiers, above that of any exchange
_GATHERING = 1.0  # peer timeouts for which fewer than all sites wait for more
_ROUNDS_PER_SITE = 2
_RETRY = 0.25  # seconds between two calls to found a job
_SEARCH = 3.0  # peer timeouts after which a site takes it that the others have ended, or that its twin stays
_BODIES = {
    Kind.STATUS: tuple[Status, ...],
    Kind.RECORD: Record,
    Kind.INTRODUCTION: Introduction,
    Kind.FAREWELL: Blame,
}


class NotStarted(Exception):
    """Too few sites have come in time."""


class HasEnded(Exception):
    """The job has ended, or is out of reach, before this site has had a round in it."""


class Change(NamedTuple):
    """What has happened between two rounds."""

    round: int  # with which to go on
    answer: Any  # another site's, which this one takes, or None
    lost: list[int]  # ranks
    new: list[int]
    notes: list[tuple[int, Any]]  # with their senders


class _Call(NamedTuple):
    """What a site brings to a founding."""

    needed: int  # sites
    listed: tuple[str, ...]
    is_ready: bool
    sees_job: bool


class Membership:
    """The driver calls the methods of the first part. The application calls the operations, one at a time.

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
        self.founders: Group | None = None  # None for a site that has joined later
        self.partners: dict[int, Link] = {}  # by rank: the links of the rounds. They change only between rounds.
        self.standing = Standing((), 0)
        self.group: tuple[int, ...] = ()  # the ranks that train together in this round
        self.schedule_start = 0
        self.is_left_behind = False  # whether the others have ended without this site
        self.unanswered = False  # whether a site's address does not even refuse calls; the driver sets it
        self._peer_timeout = peer_timeout
        self._former_job = former_job
        self._answer: Callable[[], Any] = lambda: None
        self._introduced: set[Link] = set()  # the partners that have told their round
        self._closed_with: set[int] = set()  # processes
        self._newcomers: dict[int, int] = {}  # by rank: the rounds until a site's data counts as part of the model
        self._requests: list[Link] = []
        self._base = 0  # the multiple of ROUNDS_APART
        self._transfer_at = now  # when a piece of a long message last came
        self._woke_at = -math.inf
        self._was_away = False  # whether links were lost while this process was frozen
        self._twin_seen = (-math.inf, -math.inf)  # the first and the last time that it was refused for one

    # What the driver reports.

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

    def list_sites(self, names: tuple[str, ...]) -> None:
        """The peers file has gained entries."""
        self.view.update(listed=names)
        self._settle()

    def tick(self, now: float) -> None:
        if now > self.links.now + self._peer_timeout:  # This process was frozen, so the others' silence is its own.
            self._woke_at = now
            for link in self.links.open.values():
                link.heard_at = now
        self.links.tick(now)
        self._settle_links()

    # What the application may read.

    @property
    def own(self) -> Status:
        return self.view.own

    @property
    def _time(self) -> int:
        return self._base + self.standing.round

    @property
    def _last_stage(self) -> int:
        return 2 * (self._base + ROUNDS_APART - 1)

    @property
    def joined(self) -> set[int]:
        """The ranks that have been in the job since it was started."""
        entered = [status.rank for status in self.view.of_job() if status.phase >= Phase.ENTERING]
        return {self.own.rank, *entered, *(self.record.founders if self.record else ())}

    @property
    def schedule_round(self) -> int:
        """The round in which the schedule of the step sizes last began."""
        return self.schedule_start - self._base

    def shared(self, name: str, of_group: bool = False) -> list[bytes]:
        """Return what the sites have shared under this name: all that have been in the job, or this round's group."""
        statuses = self.view.reachable(over="partners") if of_group else self.view.of_job()
        return sorted(value for status in statuses for key, value in status.shared if key == name)

    def refusing(self, rank: int) -> list[Status]:
        """Return the sites of a running job that do not list this rank. It joins only when there are none."""
        name = self.own.listed[rank]
        running = self.view.reachable(lambda status: status.phase < Phase.ENDED)
        return [status for status in running if status.job and status.listed[rank : rank + 1] != (name,)]

    # From waiting to training.

    def start(self, min_sites: int | None, seconds: float) -> Operation[None]:
        """Found a job, or get the record of one that is running. By default a founding needs all listed sites.

        Raises:
            NotStarted: if neither has happened after so many seconds without progress.
            Lost: if this site runs twice, or a founder is lost.
        """
        links = self.links
        began = progress_at = called_at = links.now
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
            has_gathered = links.now >= began + _GATHERING * self._peer_timeout
            is_ready = len({status.rank for status in waiting}) >= (needed if has_gathered else len(self.own.listed))
            is_ready &= not running and all(status.listed == self.own.listed for status in waiting)
            is_called = any(link.position.stage == CALLING and self._is_ahead(link) for link in links.open.values())
            if is_called or (is_ready and (called_at == began or links.now >= called_at + _RETRY)):
                if (yield from self._found(_Call(needed, self.own.listed, is_ready, bool(running)))):
                    return
                called_at = links.now + 1e-9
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

    def enter(self, standing: Standing, answer: Callable[[], Any], last_restart: float) -> Operation[Change]:
        """Return the round with which this site begins. `standing` is that of the model that it has.

        `answer` returns that model, whenever another site may need it.

        Raises:
            HasEnded: if this site has joined, and no site that trains is left.
        """
        self._answer = answer
        self.standing = standing
        if self.own.phase >= Phase.TRAINING:  # The application has loaded another state.
            if 2 * (self._base + standing.round) < self.links.position.stage:
                self._base += ROUNDS_APART
            self.is_left_behind = False
            self.schedule_start = max(self.schedule_start, self._base)
            self.view.update(phase=Phase.TRAINING, ended_with=())
            self._introduce(list(self.partners.values()), is_first=False)
            return Change(standing.round, None, [], [], [])
        self.view.update(phase=Phase.ENTERING, size=max(self.own.size, self.own.rank + 1))
        change = yield from (self._enter_as_founder() if self.founders else self._enter_later())
        self.view.update(phase=Phase.TRAINING)
        self._follow_schedule(change.round, bool(change.new), last_restart)
        return change

    # Training.

    def post(self, k: int, rows: Mapping[int, Any]) -> Position:
        """Send round k's messages, which are by rank. Return the position of the replies."""
        if self.own.admits:  # Sites whose step sizes or networks differ must not exchange.
            at = Position(2 * (self._base + k) + 1, self.schedule_start, self.own.size)
            self._note_round(k)
        else:
            at = Position(FOUNDING, self.links.position.tier + 1, 1, k)
        self.links.move_to(at, Kind.ROWS, {self.partners[rank]: rows[rank] for rank in rows if rank in self.partners})
        return at

    def collect(self, at: Position, ranks: Sequence[int]) -> Operation[dict[int, Any]]:
        """Return the messages of a round that have come, by rank.

        Raises:
            Lost: if one is missing, and the job needs every site.
        """
        expected = [self.partners[rank] for rank in ranks if rank in self.partners]
        taken = yield from self.links.take(expected, at)
        if not self.own.admits and (missing := [rank for rank in ranks if self.partners.get(rank) not in taken]):
            links = [self.partners[rank] for rank in missing if rank in self.partners]
            raise Lost(blame_for(links) if links else Blame(missing[0], Fault.GONE))
        return {link.rank: body for link, body in taken.items()}

    def between_rounds(self, k: int, last_restart: float) -> Operation[Change]:
        """Let sites go and come before round k. After a change the schedule restarts, but not after `last_restart`."""
        self.standing = self.standing._replace(round=k)
        lost = [rank for rank, link in self.partners.items() if not link.is_open]
        for rank in lost:
            self._introduced.discard(self.partners.pop(rank))
        self._name_partners()
        together = self._together()
        self.group = tuple(rank for rank in self.group if rank in together)
        new = self._admit()
        if not self._introduced and (new or self._was_away):
            new += yield from self._look_for_others()
        self._was_away = False
        self._require_no_twin()
        change = self._catch_up(lost, new)
        self.is_left_behind |= self._has_ended_elsewhere()
        self._follow_schedule(change.round, bool(lost or new), last_restart)
        return change

    def meet(self, k: int, purpose: str, is_retry: bool = False) -> Operation[Group]:
        """Return the sites that have come before round k for the same purpose, or during it.

        If a member is lost while the group works, each of the others meets again with `is_retry`.
        """
        now = self.links.position
        tier = _AFTER_CLOSING if self.own.phase == Phase.ENDED else _MEETING
        stage = 2 * (self._base + k) if self.own.phase >= Phase.TRAINING else PREPARING
        place = max(Position(stage, tier), Position(now.stage, max(now.tier, tier)))
        if place[:2] == now[:2]:
            place = place._replace(number=now.number + (not is_retry))
        group = None
        while group is None:
            with suppress(Lost):
                group = yield from self.meetings.attempt(place, self._open_partners(), purpose)
        return group

    def share(self, name: str, value: bytes) -> None:
        """Tell all sites of the job, also those that come later."""
        self.view.update(shared=tuple((dict(self.own.shared) | {name: value}).items()))

    def notify(self, rank: int, note: Any) -> None:
        """Send a partner something for which nobody waits. It is among the notes of that site's next `Change`."""
        self.links.send(self.partners[rank], Kind.NOTE, note)

    # The end.

    def meet_to_close(self, k: int, can_go_on: bool) -> Operation[Group | None]:
        """Return the sites that are ready to end, each with its standing as its value.

        Return None if a site is still training. This one must then take part in another round, and ask again.
        """
        last = self._last_stage
        group = None
        while group is None:
            self._admit()
            invited = self._open_partners()
            self.is_left_behind |= self._has_ended_elsewhere()
            stages = [self.links.position.stage, *(link.position.stage for link in invited)]
            is_last = not can_go_on or self.is_left_behind or last in stages
            stage = last if is_last else max(2 * (self._base + k), self.links.position.stage)
            with suppress(Lost):
                group = yield from self.meetings.attempt(Position(stage, _CLOSING), invited, "the end", self.standing)
        return None if group.is_passed_by and not is_last else replace(group, is_last=is_last)

    def close(self, group: Group) -> Operation[tuple[int, ...]]:
        """End with this group, once this site has its result. Return the ranks that the result covers."""
        self.view.update(phase=Phase.ENDED, ended_with=tuple(group.attending))
        self.partners = {rank: link for rank, link in self.partners.items() if link.process in group.attending}
        self._closed_with |= group.attending.keys()
        yield from self.meetings.confirm(group)
        self.links.move_to(Position(self._last_stage, _AFTER_CLOSING))  # So nobody waits for this site.
        standings = {site.rank: checked(Standing, site.value) for site in group.attending.values()}
        return tuple(sorted(set(standings[precedence.best(standings)].group) & set(standings)))

    def leave(self, blame: Blame | None = None) -> None:
        """End all links. `blame` says why this site cannot go on, if that is another's doing."""
        for link in list(self.links.open.values()):
            self.links.drop(link, blame or Blame(self.own.rank, Fault.GONE))
        self._settle_links()

    # Reacting to reports.

    def _close(self, link: Link, blame: Blame) -> None:
        now = self.links.now
        if blame == (self.own.rank, Fault.RUNS_TWICE):
            first, last = self._twin_seen
            self._twin_seen = (first if now < last + _SEARCH * self._peer_timeout else now, now)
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
            for link in [link for link in self._requests if not self.refusing(link.rank)]:
                self._requests.remove(link)
                self.links.send(link, Kind.RECORD, self.record)

    def _settle_links(self) -> None:
        self.view.update(links=tuple(link.process for link in self.links.open.values()))

    # Founding and joining.

    def _is_open_job(self, status: Status) -> bool:
        return status.admits and status.job not in (0, self._former_job) and status.phase < Phase.ENDED

    def _gives_record(self, status: Status) -> bool:
        return self._is_open_job(status) and status.phase >= Phase.PREPARING

    def _can_give_record(self, link: Link) -> bool:
        status = self.view.of(link)
        return status is not None and self._gives_record(status)

    def _is_ahead(self, link: Link) -> bool:
        return link.position[:4] > self.links.position[:4]

    def _take_record(self, asked: Link | None) -> bool:
        for message in asked.others if asked else ():
            if message.kind == Kind.RECORD:
                self.record = record = message.body
                self.links.move_to(Position(ENTERING, _AFTER_CLOSING))
                self.view.update(phase=Phase.PREPARING, job=record.job, size=record.size)
                self._settle()
                return True
        return False

    def _found(self, own: _Call) -> Operation[bool]:
        invited = [link for link in self.links.open.values() if link.position.stage <= CALLING]
        group = yield from self.meetings.attempt(Position(CALLING), invited, "founding", own, by_rank=True)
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

    def _enter_as_founder(self) -> Operation[Change]:
        """The founders may have resumed from different checkpoints. They all go on from the one that counts."""
        self._introduced = set(self.partners.values())
        self._name_partners()
        while True:
            with suppress(Lost):
                place = Position(ENTERING)
                group = yield from self.meetings.attempt(place, self._open_partners(), "entering", self.standing)
                if group is not None:
                    return (yield from self._take_the_best(group))

    def _take_the_best(self, group: Group) -> Operation[Change]:
        standings = {site.rank: checked(Standing, site.value) for site in group.attending.values()}
        source = precedence.best(standings)
        answer = None
        if len(set(standings.values())) > 1:
            answers = yield from self.meetings.gather(group, self._answer() if source == self.own.rank else None)
            answer = yield from self.meetings.broadcast(group, answers.get(source))
        is_behind = standings[source] != self.standing
        self.standing = standings[source]
        self.group = tuple(sorted(standings))
        new = sorted(set(standings) - set(self.standing.group)) if self.standing.round else []
        # A founder that has missed this meeting must be introduced like any other site.
        for rank in self.partners.keys() - standings.keys():
            self._introduced.discard(self.partners.pop(rank))
        self._name_partners()
        return Change(self.standing.round, answer if is_behind else None, [], new, [])

    def _enter_later(self) -> Operation[Change]:
        """Wait until a site that trains has told its round. A site that has ended, or has gone, is not waited for."""
        links = self.links
        began = alone_since = links.now
        while True:
            self.partners = {rank: link for rank, link in self.partners.items() if link.is_open}
            self._admit()
            if any(told.standing for link in self.partners.values() for told in self._introductions(link)):
                return self._catch_up([], list(self.partners))
            self._require_no_twin()
            active = [link for link in links.open.values() if self._is_in_job(link, Phase.FOUNDING)]
            links.drop_silent([link for link in active if link in self.partners.values()], began)
            if active:
                alone_since = links.now
            if self._has_ended_elsewhere() or self._has_searched(alone_since):
                raise HasEnded
            if active and not self.partners and links.now > max(began, *(x.heard_at for x in active)) + links.timeout:
                raise Lost(Blame(active[0].rank, Fault.SILENT))
            yield from links.wait()

    # Coming and going.

    def _is_in_job(self, link: Link, least: Phase) -> bool:
        status = self.view.of(link)
        return status is not None and status.job == self.own.job and least <= status.phase < Phase.ENDED

    def _open_partners(self) -> list[Link]:
        return [link for link in self.partners.values() if link.is_open]

    def _name_partners(self) -> None:
        self.view.update(partners=tuple(link.process for link in self.partners.values() if link in self._introduced))

    def _admit(self) -> list[int]:
        """Make partners of the sites that are ready, and return their ranks. Two that both enter have nothing to tell."""
        least = Phase.TRAINING if self.own.phase == Phase.ENTERING else Phase.ENTERING
        new = [
            link
            for rank, link in self.links.open.items()
            if rank not in self.partners
            and self._is_in_job(link, least)
            and link.position.stage >= ENTERING
            and link.position != self.links.stuck.get(link.process)
        ]
        self.partners |= {link.rank: link for link in new}
        self._introduce(new, is_first=True)
        return [link.rank for link in new]

    def _introduce(self, links: list[Link], is_first: bool, model: Introduction | None = None) -> None:
        """`model` is another site's that this one is about to take."""
        if not links:
            return
        standing = answer = None
        if self.own.phase != Phase.ENTERING or not is_first:
            standing = Standing(self._core() if model is None else self.standing.group, self._time)
            answer = model.answer if model else self._answer()
        for link in links:
            self.links.send(link, Kind.INTRODUCTION, Introduction(standing, answer, is_first))

    def _introductions(self, link: Link) -> list[Introduction]:
        return [message.body for message in link.others if message.kind == Kind.INTRODUCTION]

    def _look_for_others(self) -> Operation[list[int]]:
        """Wait for an introduction, as a site that is alone is quick, and would overtake the others.

        A site that was frozen knows that it is the one that went missing. If nobody is left, it does not train on.
        """
        began = self.links.now
        new: list[int] = []
        while not any(map(self._introductions, self.partners.values())) and not self._has_ended_elsewhere():
            self._require_no_twin()
            if self.partners or not self._was_away:
                if self.links.now > began + self._peer_timeout:
                    break
            elif self._has_searched(began):
                self.is_left_behind = True
                break
            yield from self.links.wait()
            if admitted := self._admit():
                new += admitted
                began = self.links.now
        return new

    def _has_searched(self, since: float) -> bool:
        patience = self.links.timeout if self.unanswered else min(_SEARCH * self._peer_timeout, self.links.timeout)
        return self.links.now > max(since, self._woke_at) + patience

    def _catch_up(self, lost: list[int], new: list[int]) -> Change:
        """Read what the partners have sent. Whoever is behind takes the other's round, and a minority its model."""
        own = model = Standing((), -1) if self.own.phase == Phase.ENTERING else Standing(self._core(), self._time)
        latest = own.round
        taken = None
        notes = []
        unaware = []  # partners that have begun anew with this site
        for rank, link in self.partners.items():
            while link.others:
                kind, _, body = link.others.popleft()
                if kind == Kind.NOTE:
                    notes.append((rank, body))
                if kind != Kind.INTRODUCTION:
                    continue
                unaware += [link] * (body.is_first and link in self._introduced)
                self._introduced.add(link)
                if body.standing is None:
                    continue
                is_own_model = self.own.rank in body.standing.group and self.own.phase != Phase.ENTERING
                if not is_own_model and precedence.yields_to(model, body.standing, len(self.joined)):
                    model, taken = body.standing, body
                latest = _common_round(model, latest, body.standing)
        k = latest % ROUNDS_APART
        self._base = latest - k
        self.standing = Standing(model.group if taken else self.standing.group, k)
        # News must also reach those that only this site is linked to.
        self._introduce(list(self.partners.values()) if taken or latest > own.round else unaware, False, taken)
        self._name_partners()
        self.group = self._together()
        return Change(k, taken.answer if taken else None, lost, new, notes)

    def _note_round(self, k: int) -> None:
        """A site's data needs some rounds to reach all others, so only then does the model count as theirs."""
        rounds = _ROUNDS_PER_SITE * self.own.size if k else 0
        new = [rank for rank in self.group if rank not in self.standing.group]
        self._newcomers = {rank: left for rank in new if (left := self._newcomers.get(rank, rounds) - 1) > 0}
        settled = tuple(rank for rank in self.group if rank not in self._newcomers)
        self.standing = Standing(settled or (self.own.rank,), k + 1)

    def _core(self) -> tuple[int, ...]:
        """Return the ranks whose model this site has, and that are still with it."""
        return tuple(rank for rank in self.standing.group if rank in self.group) or (self.own.rank,)

    def _together(self) -> tuple[int, ...]:
        return tuple(sorted({status.rank for status in self.view.reachable(over="partners")}))

    def _follow_schedule(self, k: int, has_changed: bool, last_restart: float) -> None:
        """Each site repeats the restarts and the size that it has heard of, so they outlive their author."""
        of_job = self.view.of_job()
        size = max(status.size for status in of_job)
        restarts = {self.schedule_start, self._base, *(start for status in of_job for start in status.restarts)}
        if has_changed and k + size <= last_restart:  # By then, the news has reached every site.
            restarts.add(self._base + k + size)
        self.schedule_start = max(start for start in restarts if start <= self._base + k)
        self.view.update(size=size, restarts=tuple(sorted(start for start in restarts if start >= self.schedule_start)))

    def _has_ended_elsewhere(self) -> bool:
        """Return whether a group that is no smaller than this site's has ended without it."""
        return any(
            status.phase == Phase.ENDED
            and status.process not in self._closed_with
            and len(status.ended_with) >= len(self.group)
            for status in self.view.of_job()
        )

    def _require_no_twin(self) -> None:
        first, last = self._twin_seen
        if last > first + _SEARCH * self._peer_timeout:
            raise Lost(Blame(self.own.rank, Fault.RUNS_TWICE))


def _common_round(model: Standing, latest: int, theirs: Standing) -> int:
    """Return the later round. But rounds that a smaller group has run ahead are not taken from the larger one."""
    if theirs.round <= latest + (model is not theirs):  # The next exchange closes a lead of one round.
        return latest
    if theirs.round % ROUNDS_APART > latest % ROUNDS_APART + 1 and len(theirs.group) < len(model.group):
        return (theirs.round // ROUNDS_APART + 1) * ROUNDS_APART + latest % ROUNDS_APART
    return theirs.round
