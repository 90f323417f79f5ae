"""The protocol with one of its repairs taken out. The simulation must find what then goes wrong."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from unittest import mock

from torchdec.membership import precedence
from torchdec.membership.links import Link, Links, Operation
from torchdec.membership.machine import Membership
from torchdec.membership.meetings import Group
from torchdec.membership.messages import FOUNDING, Message
from torchdec.membership.training import Change


@contextmanager
def latest_round_wins() -> Iterator[None]:
    """Resumed sites go on from the latest checkpoint, even a lone site's, and any result replaces the saved one."""
    with (
        mock.patch.object(precedence, "best", lambda standings: max(standings, key=lambda rank: standings[rank].round)),
        mock.patch.object(precedence, "may_replace", lambda saved, new: True),
    ):
        yield


@contextmanager
def each_resumes_its_own_round() -> Iterator[None]:
    """Resumed sites do not agree on a round, so those that have finished wait for one that has not, and time out."""

    def keep_the_round(self: Membership, group: Group) -> Operation[Change]:
        self.group = tuple(sorted(group.members))
        yield from ()
        return Change(self.standing.round, None, [], [], [])

    def drop_late(self: Links, links: Collection[Link], since: float) -> bool:
        for link in links:
            link.heard_at = since
        return drop_silent(self, links, since)

    drop_silent = Links.drop_silent
    with (
        mock.patch.object(Membership, "_take_the_best", keep_the_round),
        mock.patch.object(Links, "drop_silent", drop_late),
    ):
        yield


@contextmanager
def no_record_in_the_first_round() -> Iterator[None]:
    """A site that connects before the others' first exchange is taken for a founder, and is never sent the record."""
    receive = Membership.receive
    can_give_record = Membership._can_give_record
    is_early: dict[Link, bool] = {}

    def note(self: Membership, link: Link, message: Message) -> None:
        is_early.setdefault(link, FOUNDING <= message.position.stage < 1)
        receive(self, link, message)

    def unless_early(self: Membership, link: Link) -> bool:
        return not is_early.get(link) and can_give_record(self, link)

    with mock.patch.multiple(Membership, receive=note, _can_give_record=unless_early):
        yield


RACES = {
    "A lone site's model replaces the majority's": (latest_round_wins, "replaced"),
    "Resuming a job that has ended without a site": (each_resumes_its_own_round, "waited"),
    "A site restarts in the first round": (no_record_in_the_first_round, "left out"),
}
"""By its symptom: what brings each race back, and the kind of violation that shows it."""
