"""The third layer of the state machine: rounds, and the sites that go and come between them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torchdec.membership import precedence
from torchdec.membership.connected import SEARCH
from torchdec.membership.founding import Founding
from torchdec.membership.links import Link, Lost, Operation, blame_for
from torchdec.membership.messages import (
    ENTERING,
    FOUNDING,
    Blame,
    Fault,
    Introduction,
    Kind,
    Phase,
    Position,
    Standing,
    Status,
)

ROUNDS_APART = 2**40
"""Positions only grow. So a site that goes back to an earlier round counts on from the next multiple of this."""

_ROUNDS_PER_SITE = 2


class Change(NamedTuple):
    """What has happened between two rounds."""

    round: int  # with which to go on
    answer: Any  # another site's, which this one takes, or None
    lost: list[int]  # ranks
    new: list[int]
    notes: list[tuple[int, Any]]  # with their senders


class Training(Founding):
    def __init__(self, own: Status, timeout: float, peer_timeout: float, now: float, former_job: int = 0) -> None:
        super().__init__(own, timeout, peer_timeout, now, former_job)
        self.standing = Standing((), 0)
        self.group: tuple[int, ...] = ()  # the ranks that train together in this round
        self.schedule_start = 0
        self.is_left_behind = False  # whether the others have ended without this site
        self._answer: Callable[[], Any] = lambda: None
        self._base = 0  # the multiple of ROUNDS_APART
        self._closed_with: set[int] = set()  # processes
        self._newcomers: dict[int, int] = {}  # by rank: the rounds until a site's data counts as part of the model

    @property
    def joined(self) -> set[int]:
        """The ranks that have been in the job since it was started."""
        entered = [status.rank for status in self.view.of_job() if status.phase >= Phase.ENTERING]
        return {self.own.rank, *entered, *(self.record.founders if self.record else ())}

    @property
    def schedule_round(self) -> int:
        """The round in which the schedule of the step sizes last began."""
        return self.schedule_start - self._base

    @property
    def _time(self) -> int:
        return self._base + self.standing.round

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

    def share(self, name: str, value: bytes) -> None:
        """Tell all sites of the job, also those that come later."""
        self.view.update(shared=tuple((dict(self.own.shared) | {name: value}).items()))

    def shared(self, name: str, of_group: bool = False) -> list[bytes]:
        """Return what the sites have shared under this name: all that have been in the job, or this round's group."""
        statuses = self.view.reachable(over="partners") if of_group else self.view.of_job()
        return sorted(value for status in statuses for key, value in status.shared if key == name)

    def notify(self, rank: int, note: Any) -> None:
        """Send a partner something for which nobody waits. It is among the notes of that site's next `Change`."""
        self.links.send(self.partners[rank], Kind.NOTE, note)

    def _is_in_job(self, link: Link, least: Phase) -> bool:
        status = self.view.of(link)
        return status is not None and status.job == self.own.job and least <= status.phase < Phase.ENDED

    def _open_partners(self) -> list[Link]:
        return [link for link in self.partners.values() if link.is_open]

    def _name_partners(self) -> None:
        self.view.update(partners=tuple(link.process for link in self.partners.values() if link in self._introduced))

    def _admit(self) -> list[int]:
        """Make partners of the sites that are ready, and return their ranks. Two that both enter have no news."""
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
        patience = self.links.timeout if self.unanswered else min(SEARCH * self._peer_timeout, self.links.timeout)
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
                if not self._is_own_model(body.standing) and precedence.yields_to(
                    model, body.standing, len(self.joined)
                ):
                    model, taken = body.standing, body
                latest = _common_round(latest, model, body.standing)
        k = latest % ROUNDS_APART
        self._base = latest - k
        self.standing = Standing(model.group if taken else self.standing.group, k)
        if taken:
            self._newcomers = {}
        # News must also reach those that only this site is linked to.
        self._introduce(list(self.partners.values()) if taken or latest > own.round else unaware, False, taken)
        self._name_partners()
        self.group = self._together()
        return Change(k, taken.answer if taken else None, lost, new, notes)

    def _is_own_model(self, theirs: Standing) -> bool:
        """Return whether this site has helped to train another's model, or has just taken it."""
        is_taken = set(theirs.group) <= set(self.standing.group) and theirs.round <= self._time + 1
        return self.own.phase != Phase.ENTERING and (self.own.rank in theirs.group or is_taken)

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
        """Return whether the job has ended without this site: with half of the sites, and no fewer than it is with."""
        least = max(len(self.group), len(self.joined) / 2)
        return any(
            status.phase == Phase.ENDED and status.process not in self._closed_with and len(status.ended_with) >= least
            for status in self.view.of_job()
        )


def _common_round(latest: int, model: Standing, theirs: Standing) -> int:
    """Return the later round, but not at the cost of the rounds that the larger group has left.

    `model` is the one that this site goes on with. It is `theirs` if the site has just taken that.
    """
    is_taken = model is theirs
    if is_taken and theirs.round < latest - 1:
        return _counted_anew(theirs.round, latest)
    if theirs.round <= latest + (not is_taken):  # The next exchange closes a lead of one round.
        return latest
    is_ahead = theirs.round % ROUNDS_APART > latest % ROUNDS_APART + 1
    return _counted_anew(latest, theirs.round) if is_ahead and len(theirs.group) < len(model.group) else theirs.round


def _counted_anew(k: int, passed: int) -> int:
    """Return a number for round k that lies beyond the one that has been passed."""
    return (passed // ROUNDS_APART + 1) * ROUNDS_APART + k % ROUNDS_APART
