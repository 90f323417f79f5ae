"""Ranks that go on without each other: `on_lost_peer="continue"`."""

import itertools
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from torchdec.support import checks
from torchdec.transport import joining
from torchdec.transport.line import NOTE, ORDERED, RECORD, START, START_UP, Line, Position
from torchdec.transport.mesh import Mesh
from torchdec.transport.ranks import Ranks, from_bytes, to_bytes

T = TypeVar("T")
_log = logging.getLogger("torchdec")
_made = itertools.count()  # A script's second optimizer takes the next ports.


def ranks_for(group: Any, timeout: float, on_lost_peer: str, peer_timeout: float) -> Ranks:
    """`group` is a process group or None; or, within this package, ranks that exist already."""
    checks.positive("peer_timeout", peer_timeout)
    if isinstance(group, Ranks):
        return group
    if on_lost_peer == "raise" or (group is None and joining.size() == 1):
        return Ranks(group, timeout)
    if group is not None and (dist.get_rank(group), dist.get_world_size(group)) != (joining.rank(), joining.size()):
        raise ValueError(
            "on_lost_peer='continue' connects all ranks by itself, from the RANK, WORLD_SIZE, MASTER_ADDR and "
            "MASTER_PORT that torchrun sets. Set those, and leave process_group out."
        )
    return Survivors(timeout, peer_timeout) if joining.size() > 1 else Ranks(group, timeout)


class Survivors(Ranks):
    """Start-up needs every rank. Its results are recorded, and a rank that starts again is told them by any other.

    Later, whatever is done `together` is a meeting of those who are there. During it, `rank` and `size` are its own.
    """

    def __init__(self, timeout: float, peer_timeout: float) -> None:
        super().__init__(None, timeout)
        self.rank, self.size = self.own_rank, self.everyone = joining.rank(), joining.size()
        host, port = joining.master()
        self.mesh = Mesh(self.rank, self.size, host, port + 1 + next(_made) * self.size, peer_timeout)
        self.admitted: dict[int, Line] = {}  # the lines in use; they change only between rounds
        self.in_step: set[int] = set()  # those among them that have told their round
        self.outages: list[list[Any]] = []  # [peer, first round, the round of its return or None]
        self._round, self._meetings, self._members = 0, 0, list(range(self.size))
        self._meeting, self._stuck = False, dict[int, Position]()
        self._record: list[tuple[str, Tensor]] | None = []  # None once training has begun
        self._peer_timeout = peer_timeout
        self._await_start()

    @property
    def members(self) -> list[int]:
        return self._members

    def close(self) -> None:
        self.mesh.close()

    def exchange(self, k: int, send: dict[int, Tensor], receive: dict[int, Tensor]) -> list[int]:
        if self._record is not None and not self.late:
            self.mesh.offer(to_bytes(self._record))
        # Ranks whose schedules differ must not exchange, and so do not meet at one position.
        self._record, self.mesh.position = None, (2 * k + 1, self.origin, 0)
        for peer in send.keys() & self.admitted.keys():
            self.admitted[peer].send(ORDERED, send[peer].flatten())
        missing, deadline = [], time.monotonic() + self.timeout
        for peer, rows in receive.items():
            # Sizes differ if a script thaws parameters at another time there. Then both ends leave the link out.
            if (payload := self._take(peer, deadline)) is not None and len(payload) == rows.numel():
                rows.copy_(payload.view_as(rows))
            else:
                missing.append(peer)
        self._note_outages(k, receive, missing)
        return missing

    def review(self, k: int) -> tuple[list[int], list[int]]:
        """Before round k: the ranks whose lines have failed, and those that have a new one."""
        self._round, self._meetings = k, self._meetings * (k == self._round)
        lost = [peer for peer, line in self.admitted.items() if not line.alive]
        for peer in lost:
            del self.admitted[peer]
            self.in_step.discard(peer)
        new = {
            peer: line
            for peer, line in self.mesh.lines.copy().items()
            if line.alive and peer not in self.admitted and line.position not in (START, self._stuck.get(peer))
        }
        self.admitted |= new
        return lost, list(new)

    def skip_to(self, k: int) -> None:
        self._round = k

    def tell(self, peers: list[int], note: Any) -> None:
        """Nobody waits for a note."""
        self._post(note, peers, NOTE)

    def notes(self, expected: bool) -> list[tuple[int, Any]]:
        """Those that have come. If one is `expected`, it is worth a short wait."""
        boxes = {peer: line.inboxes[NOTE] for peer, line in self.admitted.items()}
        if expected:
            self.mesh.wait(lambda: any(boxes.values()), self._peer_timeout)
        return [(peer, from_bytes(box.popleft()[1])) for peer, box in boxes.items() for _ in range(len(box))]

    def together(self, function: Callable[[], T], during: str) -> T:
        if self._meeting:
            return function()
        self._meeting, self._meetings, attempt = True, self._meetings + 1, 0
        try:
            while True:
                self.mesh.position, attempt = (2 * self._round, self._meetings, attempt), attempt + 1
                self._seat(self._convene(during))
                try:
                    return function()
                except _Left:
                    continue
        finally:
            self._meeting = False
            self._seat(list(range(self.everyone)))

    def combine(self, value: Any, function: Callable[[list[Any]], T], during: str) -> T:
        combine = super().combine
        if self._meeting or (self._record is not None and (self._record or not self.late)):
            return combine(value, function, during)
        return self.together(lambda: combine(value, function, during), during)

    def gather(self, value: T, during: str) -> list[T]:
        return [] if self.late and not self._meeting else super().gather(value, during)

    def broadcast(self, value: T, during: str) -> T:
        if self._meeting:
            return super().broadcast(value, during)
        if self._record is None or (self.late and [name for name, _ in self._record[:1]] != [during]):
            raise ValueError(f"The other ranks have no part in {during}. Start every rank with the same settings.")
        if self.late:
            return from_bytes(self._record.pop(0)[1])
        self._record.append((during, to_bytes(value := super().broadcast(value, during))))
        return value

    def agree(self, settings: dict[str, Any]) -> None:
        super().agree(settings)
        if mismatch := checks.differences(settings, self.broadcast(settings, "start-up"), "in the running job"):
            raise ValueError(f"The ranks disagree: {mismatch}. Start every rank with the same settings.")

    def _await_start(self) -> None:
        mesh, patience = self.mesh, max(self.timeout, joining.LEAST_PATIENCE)

        def records() -> list[Tensor]:
            return [record for line in mesh.lines.copy().values() for _, record in line.inboxes[RECORD]]

        def absent() -> list[int]:
            return [p for p in self._members if p != self.rank and p not in mesh.lines]

        if not mesh.wait(lambda: records() or not (mesh.late or absent()), patience):
            names = ", ".join(map(str, absent()))
            self.close()
            raise ConnectionError(
                f"Rank {self.rank} found no running job, and the ranks {names} did not come within {patience:g} s. A "
                "job needs every rank to start."
            )
        if found := records():
            self.late, self._record = True, from_bytes(found[0])
            mesh.offer(found[0])
        else:
            self.admitted = mesh.lines.copy()

    def _convene(self, during: str) -> list[int]:
        """The members, with the leader first. That is the rank that reaches most, as a single link may be cut."""

        def tell_all(peers: list[int], value: Any) -> dict[int, Any]:
            self._post(value, peers)
            deadline = time.monotonic() + self.timeout
            heard = {peer: self._take(peer, deadline) for peer in peers}
            return {peer: from_bytes(raw) for peer, raw in heard.items() if raw is not None} | {self.own_rank: value}

        alive, me = [peer for peer, line in self.admitted.items() if line.alive], self.own_rank
        reach = {peer: count for peer, (name, count) in tell_all(alive, (during, len(alive))).items() if name == during}
        leader = min(reach, key=lambda peer: (-reach[peer], peer))
        choices = tell_all([peer for peer in reach if peer != me], leader)
        if leader == me:
            members = [me, *sorted(peer for peer, chosen in choices.items() if chosen == me != peer)]
            self._post(members, members[1:])
            return members
        raw = self._take(leader, time.monotonic() + self.timeout) if choices.get(leader) == leader else None
        return [me] if raw is None else from_bytes(raw)

    def _seat(self, members: list[int]) -> None:
        self._members, self.rank, self.size = members, members.index(self.own_rank), len(members)

    def _post(self, value: Any, peers: list[int], kind: int = ORDERED) -> None:
        payload = to_bytes(value)
        for peer in peers:
            self.admitted[peer].send(kind, payload)

    def _take(self, peer: int, deadline: float) -> Tensor | None:
        if (line := self.admitted.get(peer)) is None:
            return None
        payload = self.mesh.take(line, deadline - time.monotonic())
        if payload is None and time.monotonic() > deadline:
            self._stuck[peer] = line.position
        return payload

    def _send(self, value: Any, peers: list[int], during: str) -> None:
        self._post(value, [self._members[peer] for peer in peers], ORDERED if self._meeting else START_UP)

    def _receive(self, peer: int, during: str) -> Any:
        if self._meeting:
            if (payload := self._take(self._members[peer], time.monotonic() + self.timeout)) is None:
                raise _Left
            return from_bytes(payload)
        line = self.admitted[peer]
        self.mesh.wait(lambda: line.inboxes[START_UP] or not line.alive, self.timeout)
        if not line.inboxes[START_UP]:
            raise ConnectionError(f"Lost rank {peer} during {during}. A job needs every rank until it trains.")
        return from_bytes(line.inboxes[START_UP].popleft()[1])

    def _note_outages(self, k: int, expected: dict[int, Tensor], missing: list[int]) -> None:
        under_way = {outage[0]: outage for outage in self.outages if outage[2] is None}
        for peer in set(range(self.everyone)) - {self.rank}:
            line = self.admitted.get(peer)
            is_gone = line is None or (not line.alive and line.position < self.mesh.position)
            if peer not in under_way and (peer in missing if peer in expected else is_gone):
                self.outages.append([peer, k, None])
                _log.warning(f"Rank {self.rank} is without rank {peer} from round {k}, and trains on.")
            elif peer in under_way and (peer not in missing if peer in expected else peer in self.in_step):
                under_way[peer][2] = k
                _log.warning(f"Rank {self.rank} has rank {peer} again from round {k}.")


class _Left(Exception):
    """A member is lost, so the meeting begins again."""
