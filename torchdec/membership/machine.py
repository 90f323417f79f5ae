"""The state machine of one site. This last layer has its way into the rounds and out of them, and its meetings."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchdec.membership import precedence
from torchdec.membership.links import Lost, Operation
from torchdec.membership.meetings import Group
from torchdec.membership.messages import (
    AFTER_CLOSING,
    CLOSING,
    ENTERING,
    MEETING,
    PREPARING,
    Blame,
    Fault,
    Phase,
    Position,
    Standing,
    checked,
)
from torchdec.membership.training import ROUNDS_APART, Change, Training


class HasEnded(Exception):
    """The job has ended, or is out of reach, before this site has had a round in it."""


class Membership(Training):
    """Its `Phase` says where it stands. `start`, `prepare`, `enter` and `close` each lead to the next."""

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
        size = max(self.own.size, self.own.rank + 1)
        self.view.update(phase=Phase.ENTERING, size=size, waits_with=None if self.founders else standing)
        change = yield from (self._enter_as_founder() if self.founders else self._enter_later())
        self.view.update(phase=Phase.TRAINING, waits_with=None)
        self._follow_schedule(change.round, bool(change.new), last_restart)
        return change

    def meet(self, k: int, purpose: str, is_retry: bool = False) -> Operation[Group]:
        """Return the sites that have come before round k for the same purpose, or during it.

        If a member is lost while the group works, each of the others meets again with `is_retry`.
        """
        now = self.links.position
        tier = AFTER_CLOSING if self.own.phase == Phase.ENDED else MEETING
        stage = 2 * (self._base + k) if self.own.phase >= Phase.TRAINING else PREPARING
        place = max(Position(stage, tier), Position(now.stage, max(now.tier, tier)))
        if place[:2] == now[:2]:
            place = place._replace(number=now.number + (not is_retry))
        group = None
        while group is None:
            with suppress(Lost):
                group = yield from self.meetings.attempt(place, self._open_partners(), purpose)
        return group

    def meet_to_close(self, k: int, can_go_on: bool) -> Operation[Group | None]:
        """Return the sites that are ready to end, each with its standing as its value.

        Return None if a site is still training. This one must then take part in another round, and ask again.
        """
        group = None
        while group is None:
            self.is_left_behind |= self._has_ended_elsewhere()
            if not self.is_left_behind:
                self._admit()
            invited = self._open_partners()
            is_last = not can_go_on or self.is_left_behind
            stage = self._last_stage if is_last else max(2 * (self._base + k), self.links.position.stage)
            with suppress(Lost):
                group = yield from self.meetings.attempt(Position(stage, CLOSING), invited, "the end", self.standing)
        return None if group.is_passed_by and not is_last else replace(group, is_last=is_last)

    def close(self, group: Group) -> Operation[tuple[int, ...]]:
        """End with this group, once this site has its result. Return the ranks that the result covers."""
        self.view.update(phase=Phase.ENDED, ended_with=tuple(group.attending))
        for link in [link for link in self.partners.values() if link.process not in group.attending]:
            self.links.drop(self.partners.pop(link.rank), Blame(self.own.rank, Fault.GONE))
        self._closed_with |= group.attending.keys()
        yield from self.meetings.confirm(group)
        self.links.move_to(Position(self._last_stage, AFTER_CLOSING))  # So nobody waits for this site.
        standings = {site.rank: checked(Standing, site.value) for site in group.attending.values()}
        return tuple(sorted(set(standings[precedence.best(standings)].group) & set(standings)))

    @property
    def _last_stage(self) -> int:
        return 2 * (self._base + ROUNDS_APART - 1)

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
        """Wait until a site that trains has told its round. If only sites that wait are left, the best one begins."""
        links = self.links
        began = hopeful_at = links.now
        while True:
            self.partners = {rank: link for rank, link in self.partners.items() if link.is_open}
            self._admit()
            if any(told.standing for link in self.partners.values() for told in self._introductions(link)):
                return self._catch_up([], list(self.partners))
            self._require_no_twin()
            links.drop_silent(self._open_partners(), began)
            stuck = [link for link in links.open.values() if self._is_in_job(link, Phase.FOUNDING)]
            if (
                stuck
                and not self.partners
                and links.now > max(began, *(link.heard_at for link in stuck)) + links.timeout
            ):
                raise Lost(Blame(stuck[0].rank, Fault.SILENT))

            left = self.view.reachable(lambda status: status.job == self.own.job and status.phase < Phase.ENDED)
            waiting = {status.rank: status.waits_with for status in left if status.waits_with}
            if len(waiting) < len(left):
                hopeful_at = links.now
            if self._has_ended_elsewhere() or (len(left) == 1 and self._has_searched(hopeful_at)):
                raise HasEnded
            if self._has_searched(hopeful_at) and precedence.best(waiting) == self.own.rank:
                self.group = (self.own.rank,)
                return Change(self.standing.round, None, [], [], [])
            yield from links.wait()
