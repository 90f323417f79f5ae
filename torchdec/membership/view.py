"""What a site knows of all others, also of those that it cannot dial: the latest status of each process."""

from collections.abc import Callable

from torchdec.membership.links import Link, Links
from torchdec.membership.messages import Kind, Status


class View:
    def __init__(self, own: Status, links: Links) -> None:
        self.own = own
        self.statuses = {own.process: own}
        self.changes = 0
        self._links = links

    def update(self, **fields: object) -> None:
        """Change this site's status, and tell the others."""
        new = self.own._replace(**fields)  # type: ignore[arg-type]
        if new != self.own:
            self.own = self.statuses[new.process] = new._replace(version=new.version + 1)
            self.changes += 1
            for link in self._links.open.values():
                self._links.send(link, Kind.STATUS, (self.own,))

    def tell_all(self, link: Link) -> None:
        self._links.send(link, Kind.STATUS, tuple(self.statuses.values()))

    def learn(self, statuses: tuple[Status, ...], sender: Link) -> None:
        """Keep what is new, and pass it on to those who do not hear it from its author."""
        new = [
            status
            for status in statuses
            if status.process != self.own.process
            and (status.process not in self.statuses or status.version > self.statuses[status.process].version)
        ]
        self.statuses |= {status.process: status for status in new}
        self.changes += bool(new)
        for link in self._links.open.values():
            unheard = tuple(status for status in new if link.process not in (status.process, *status.links))
            if unheard and link is not sender:
                self._links.send(link, Kind.STATUS, unheard)

    def of(self, link: Link) -> Status | None:
        return self.statuses.get(link.process)

    def of_job(self) -> list[Status]:
        """Return the statuses of all processes that have been in this site's job."""
        return [status for status in self.statuses.values() if status.job == self.own.job]

    def reachable(self, counts: Callable[[Status], object] = bool, over: str = "links") -> list[Status]:
        """Return this site's status, and those that it reaches through statuses that count.

        `over` is "links" or "partners". A link must be listed at both ends, so a dead site's last status is harmless.
        """
        found = [self.own]
        seen = {self.own.process}
        for near in found:
            for process in getattr(near, over):
                far = self.statuses.get(process)
                if far and process not in seen and near.process in getattr(far, over) and counts(far):
                    seen.add(process)
                    found.append(far)
        return found
