"""Finding out which sites have come to the same point, and passing values among them along a tree of their links."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from torchdec.comm.serialization import ProtocolError
from torchdec.membership.links import Link, Links, Lost, Operation
from torchdec.membership.messages import FOUNDING, Attendance, Blame, Fault, Kind, Position, checked

_FIRST_STEP = 2**20  # of those after the roll call, which takes fewer
_STEPS = 4  # of a gather or a broadcast: arriving at either, and having sent for it
_GATHER, _BROADCAST = 0, 2


@dataclass(frozen=True)
class Group:
    """The sites at a meeting. All of them have the same `attending`, in the same order, with the leader first."""

    attending: dict[int, Attendance]  # by process
    parent: Link | None
    children: list[Link]
    is_last: bool = False  # whether it is a closing meeting after which no round can follow

    @property
    def members(self) -> list[int]:
        return [site.rank for site in self.attending.values()]

    @property
    def is_passed_by(self) -> bool:
        return any(site.is_passed_by for site in self.attending.values())


class Meetings:
    def __init__(self, links: Links, process: int, rank: int) -> None:
        self._links = links
        self._process = process
        self._rank = rank

    def attempt(
        self, place: Position, invited: Collection[Link], purpose: str, value: Any = None, by_rank: bool = False
    ) -> Operation[Group | None]:
        """Meet those who come to this place for the same purpose, and those whom they bring.

        The leader is the site with the most links, or with `by_rank` the first. Return None if the attempt must be
        repeated, as others have begun a later one or a site has come twice.

        Raises:
            Lost: if a site that has come is lost before all know of each other.
        """
        links = self._links
        later = [link.position.attempt for link in invited if link.position[:3] == place[:3]]
        at = place._replace(attempt=max([links.position.attempt + 1 if links.position >= place else 0, *later]))
        links.move_to(at, Kind.PART, dict.fromkeys(invited, purpose))
        answers = yield from links.take(invited, at)
        near = {link.process: link for link, theirs in answers.items() if type(theirs) is str and theirs == purpose}
        others = [link for link in invited if link.process not in near and link.is_open]
        if any(link.position[:3] == at[:3] and link.position.attempt > at.attempt for link in others):
            return None
        attending = yield from self._roll_call(near, Attendance(self._rank, tuple(near), bool(others), value))
        links.move_to(at._replace(step=_FIRST_STEP))
        if len({site.rank for site in attending.values()}) < len(attending):
            return None
        return self._group(attending, near, by_rank)

    def gather(self, group: Group, value: Any) -> Operation[dict[int, Any]]:
        """Return each member's value by its rank at the leader, and nothing elsewhere."""
        at = self._arrive(_GATHER)
        values = {self._rank: value}
        for link, theirs in (yield from self._links.take_all(group.children, at)).items():
            values |= self._checked(link, dict[int, Any], theirs)
        self._links.move_to(at, Kind.PART, {group.parent: values} if group.parent else {})
        return {} if group.parent else values

    def broadcast(self, group: Group, value: Any) -> Operation[Any]:
        """Return the leader's value."""
        at = self._arrive(_BROADCAST)
        if group.parent:
            value = (yield from self._links.take_all([group.parent], at))[group.parent]
        self._links.move_to(at, Kind.PART, dict.fromkeys(group.children, value))
        return value

    def confirm(self, group: Group) -> Operation[None]:
        """Wait until those below this site have all that it has sent, or are lost. Its process may then end at once."""
        at = self._arrive(_GATHER)
        yield from self._links.take(group.children, at)
        self._links.move_to(at, Kind.PART, {group.parent: {}} if group.parent else {})

    def _arrive(self, kind: int) -> Position:
        """Return where the next messages belong. Of two sites that do different things, one is then past the other."""
        now = self._links.position
        if now.stage == FOUNDING:  # There the steps of a fixed group are counted along with its exchanges.
            here = Position(FOUNDING, now.tier + 1, step=kind)
        else:
            here = now._replace(step=now.step // _STEPS * _STEPS + _STEPS + kind)
        self._links.move_to(here)
        return here._replace(step=here.step + 1)

    def _roll_call(self, near: dict[int, Link], own: Attendance) -> Operation[dict[int, Attendance]]:
        """Tell the neighbours whom this site knows of, until it knows everyone's neighbours too."""
        known = {self._process: own}
        while True:
            is_whole = all(process in known for site in known.values() for process in site.neighbours)
            if is_whole and all(len(site.neighbours) == len(known) - 1 for site in known.values()):
                return known  # Everyone has heard from everyone.
            at = self._links.position._replace(step=self._links.position.step + 1)
            self._links.move_to(at, Kind.PART, dict.fromkeys(near.values(), known))
            if is_whole:
                return known
            for link, theirs in (yield from self._links.take_all(near.values(), at)).items():
                known = self._checked(link, dict[int, Attendance], theirs) | known

    def _group(self, attending: dict[int, Attendance], near: dict[int, Link], by_rank: bool) -> Group:
        in_order = sorted(attending, key=lambda process: attending[process].rank)
        leader = in_order[0] if by_rank else max(in_order, key=lambda process: len(attending[process].neighbours))
        parents = {leader: leader}
        tree = [leader]
        for process in tree:
            below = [other for other in in_order if other in attending[process].neighbours and other not in parents]
            parents |= dict.fromkeys(below, process)
            tree += below
        children = [link for process, link in near.items() if parents.get(process) == self._process]
        ordered = {process: attending[process] for process in (leader, *in_order)}
        return Group(ordered, near.get(parents.get(self._process, leader)), children)

    def _checked(self, link: Link, kind: Any, value: Any) -> Any:
        try:
            return checked(kind, value)
        except ProtocolError:
            self._links.drop(link, Blame(link.rank, Fault.MALFORMED))
            raise Lost(Blame(link.rank, Fault.MALFORMED)) from None
