"""Processes, connections and time, with the faults that can befall them."""

import heapq
import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torchdec.membership.links import Link
from torchdec.membership.machine import Membership
from torchdec.membership.messages import Fault, Kind, Message

PEER_TIMEOUT = 1.0  # seconds, like all times here
TIMEOUT = 6.0
_TICK = 0.3

Program = Iterator[float | None]
"""A site's work. It yields None while it waits for the protocol, and a number to work for so many seconds."""


@dataclass(eq=False)
class Process:
    rank: int
    machine: Membership
    program: Program = field(init=False)
    is_alive: bool = True
    is_working: bool = False
    frozen_until: float = 0.0
    ends: dict["Process", "End"] = field(default_factory=dict)


@dataclass(eq=False)
class End:
    """One side of a connection."""

    process: Process
    far: "End" = field(init=False)
    link: Link | None = None
    busy_until: float = 0.0  # when the last message that it has sent arrives
    is_broken: bool = False  # whether what it has sent is lost


class World:
    """`can_dial` says whether two processes could connect if nothing were wrong."""

    def __init__(self, seed: int, can_dial: Callable[[Process, Process], bool]) -> None:
        self.draw = random.Random(seed)
        self.now = 0.0
        self.processes: list[Process] = []
        self.latency = 0.02
        self.cut_until: dict[frozenset[int], float] = {}  # by pair of ranks
        self.timed_out: list[tuple[float, Process]] = []  # those that another has dropped for their silence
        self.events = 0
        self._can_dial = can_dial
        self._queue: list[tuple[float, int, Process | None, Callable[[], Any]]] = []
        self._order = itertools.count()

    def after(self, seconds: float, action: Callable[[], Any], process: Process | None = None) -> None:
        """Schedule an action. One of a process waits while that is frozen, and is dropped once it is dead."""
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), process, action))

    def run(self, seconds: float) -> bool:
        """Return whether all processes have ended within this time."""
        deadline = self.now + seconds
        while self._queue and self.now < deadline:
            self.now, _, process, action = heapq.heappop(self._queue)
            self.events += 1
            if process is None:
                action()
            elif process.is_alive and process.frozen_until > self.now:
                heapq.heappush(self._queue, (process.frozen_until, next(self._order), process, action))
            elif process.is_alive:
                process.machine.tick(self.now)
                action()
                self._advance(process)
        return not self._queue

    def start(self, process: Process) -> None:
        self.processes.append(process)
        self.after(0, partial(self._tick, process), process)

    def kill(self, process: Process, hangs_up: bool = True) -> None:
        """Without `hangs_up`, the machine has lost its power, and the others notice only the silence."""
        process.is_alive = False
        for end in list(process.ends.values()):
            end.is_broken = self.draw.random() < 0.5
            self._transmit(end, None, 0 if hangs_up else PEER_TIMEOUT)

    def freeze(self, process: Process, seconds: float) -> None:
        process.frozen_until = max(process.frozen_until, self.now + seconds)
        for end in process.ends.values() if seconds > PEER_TIMEOUT else ():
            self.after(PEER_TIMEOUT, partial(self.reset, end))

    def split(self, group: set[int], others: set[int], seconds: float) -> None:
        for pair in itertools.product(group, others):
            self.cut_until[frozenset(pair)] = self.now + seconds
        for process in self.processes if seconds > PEER_TIMEOUT else ():
            for far, end in process.ends.items():
                if process.rank in group and far.rank in others:
                    self.after(PEER_TIMEOUT, partial(self.reset, end))

    def reset(self, end: End) -> None:
        """Break a connection. Each side notices in its own time."""
        for side in (end, end.far):
            side.is_broken = True
            self.after(self.draw.uniform(0, 0.2), partial(self._hang_up, side), side.process)

    def _tick(self, process: Process) -> None:
        for other in self.processes:
            is_free = other.is_alive and other.rank != process.rank and other not in process.ends
            if is_free and process not in other.ends and self._can_connect(process, other):
                near, far = process.ends[other], other.ends[process] = End(process), End(other)
                near.far, far.far = far, near
                near.busy_until = self.now + self.draw.uniform(0, self.latency)
                self.after(near.busy_until - self.now, partial(self._accept, far), other)
                self._accept(near)
        process.machine.unanswered = any(
            process.rank in pair and end > self.now for pair, end in self.cut_until.items()
        )
        self.after(_TICK, partial(self._tick, process), process)

    def _can_connect(self, a: Process, b: Process) -> bool:
        is_cut = self.cut_until.get(frozenset((a.rank, b.rank)), 0) > self.now
        return not is_cut and b.frozen_until <= self.now and self._can_dial(a, b)

    def _accept(self, end: End) -> None:
        far = end.far.process
        if end.link is None and end.process.ends.get(far) is end:
            end.link = end.process.machine.connected(far.rank, far.machine.own.process)

    def _advance(self, process: Process) -> None:
        has_ended = False
        if not process.is_working:
            try:
                if (seconds := next(process.program)) is not None:
                    process.is_working = True
                    self.after(seconds, partial(setattr, process, "is_working", False), process)
            except StopIteration:
                has_ended = True
        outbox = process.machine.links.outbox
        while outbox:
            link, message = outbox.popleft()
            if end := next((end for end in process.ends.values() if end.link is link), None):
                self._transmit(end, message)
                if message.kind == Kind.FAREWELL:
                    if message.body == (link.rank, Fault.SILENT):
                        self.timed_out.append((self.now, end.far.process))
                    del process.ends[end.far.process]
        if has_ended:
            process.is_alive = False
            for end in process.ends.values():
                self._transmit(end, None)

    def _transmit(self, end: End, message: Message | None, pause: float = 0.0) -> None:
        """None is the end of the connection. Messages keep their order, and wait while the network is split."""
        held_until = self.cut_until.get(frozenset((end.process.rank, end.far.process.rank)), 0)
        arrival = max(self.now + pause + self.draw.random() * self.latency, held_until, end.busy_until)
        end.busy_until = arrival + 1e-9
        self.after(arrival - self.now, partial(self._deliver, end.far, message), end.far.process)

    def _deliver(self, end: End, message: Message | None) -> None:
        self._accept(end)
        if message is None:
            self._hang_up(end)
        elif end.link and not end.far.is_broken:
            end.process.machine.receive(end.link, message)
            if message.kind == Kind.FAREWELL:
                self._hang_up(end)

    def _hang_up(self, end: End) -> None:
        if end.process.ends.get(end.far.process) is end:
            del end.process.ends[end.far.process]
        if end.link:
            end.process.machine.disconnected(end.link)
