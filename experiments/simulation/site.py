"""What the command does with the protocol, on a model that only notes whose data it has seen."""

from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from experiments.simulation.world import TIMEOUT
from torchdec.membership import precedence
from torchdec.membership.founding import NotStarted
from torchdec.membership.links import Lost
from torchdec.membership.machine import HasEnded, Membership
from torchdec.membership.meetings import Group
from torchdec.membership.messages import Blame, Standing
from torchdec.membership.training import Change

PHASES = ("start-up", "founding", "first round", "round", "checkpoint", "certificate", "the end", "resuming")
_CHECKPOINT_EVERY = 3
_CERTIFICATE_EVERY = 4
_SHORTEST_SCHEDULE = 6

Work = Generator[float | None, None, None]


class Model(NamedTuple):
    age: int  # the rounds that it has been trained for
    seen: tuple[tuple[int, int], ...]  # each rank whose data has reached it, and its age when that last happened

    def trained(self, rank: int, heard: list["Model"]) -> "Model":
        age = 1 + max(model.age for model in (self, *heard))
        seen = sorted([(rank, age), *(entry for model in (self, *heard) for entry in model.seen)])
        return Model(age, tuple(dict(seen).items()))


class Result(NamedTuple):
    parts: tuple[tuple[int, Model], ...]  # the processes whose models it is the mean of
    covers: tuple[int, ...]


class Plan(NamedTuple):
    min_sites: int | None
    rounds: int
    certified_from: int  # the round
    is_sparse: bool  # whether a link is in the network only in every other round


@dataclass
class Disk:
    checkpoint: tuple[Standing, Model] | None = None
    results: list[Result] = field(default_factory=list)  # each has replaced the one before it


class Site:
    """`reach` is told of each phase, and returns for how many seconds the site works in it."""

    def __init__(self, machine: Membership, plan: Plan, disk: Disk, reach: Callable[[str], float]) -> None:
        self.machine = machine
        self.result: Result | None = None
        self.group: list[int] = []  # the processes that it believes to have ended with
        self.error: Exception | None = None
        self._plan = plan
        self._disk = disk
        self._reach = reach
        self._model = self.first_model = Model(0, ())
        self._round = 0
        self._certified: list[int] | None = None  # the ranks for which

    def run(self) -> Work:
        blame: Blame | None = None
        try:
            yield from self._start()
            while not (yield from self._try_to_end()):
                yield from self._train()
            yield self._reach("idle")
        except (Lost, NotStarted, HasEnded) as error:
            self.error = error
            blame = error.blame if isinstance(error, Lost) else None
        self.machine.leave(blame)

    def _start(self) -> Work:
        machine = self.machine
        yield self._reach("start-up")
        yield from machine.start(self._plan.min_sites, 2 * TIMEOUT)
        for _ in range(2 if machine.founders else 0):
            assert machine.founders is not None
            yield self._reach("founding")
            yield from machine.meetings.gather(machine.founders, "summary")
            yield from machine.meetings.broadcast(machine.founders, "encoding")
        machine.prepare("encoding")
        standing, self._model = self._disk.checkpoint or (Standing((), 0), self._model)
        yield self._reach("resuming" if self._disk.checkpoint else "first round")
        self._follow((yield from machine.enter(standing, lambda: self._model, self._plan.rounds - _SHORTEST_SCHEDULE)))
        self.first_model = self._model

    def _train(self) -> Work:
        machine = self.machine
        yield self._reach("round" if self._round else "first round")
        rank = machine.own.rank
        linked = [other for other in range(machine.own.size) if other != rank]
        if self._plan.is_sparse:  # Then sites are not in step with all that they are connected to.
            linked = [other for other in linked if (rank + other + self._round) % 2]
        heard = yield from machine.collect(machine.post(self._round, dict.fromkeys(linked, self._model)), linked)
        self._model = self._model.trained(rank, list(heard.values()))
        self._follow((yield from machine.between_rounds(self._round + 1, self._plan.rounds - _SHORTEST_SCHEDULE)))
        if self._round % _CHECKPOINT_EVERY == 0:
            yield self._reach("checkpoint")
            self._disk.checkpoint = machine.standing, self._model
        self._certified = None
        is_retry = False
        while self._round % _CERTIFICATE_EVERY == 0:
            with suppress(Lost):
                group = yield from machine.meet(self._round, "the certificate", is_retry)
                is_retry = True
                yield from self._mean(group, "certificate")
                if self._round >= self._plan.certified_from and 2 * len(group.members) > len(machine.joined):
                    self._certified = sorted(group.members)
                break

    def _try_to_end(self) -> Generator[float | None, None, bool]:
        machine = self.machine
        can_go_on = self._round < self._plan.rounds and not machine.is_left_behind
        while self._certified or not can_go_on:
            self._disk.checkpoint = machine.standing, self._model
            group = yield from machine.meet_to_close(self._round, can_go_on)
            if group is None or (can_go_on and not group.is_last and sorted(group.members) != self._certified):
                return False
            with suppress(Lost):
                parts = yield from self._mean(group, "the end")
                self.group = list(group.attending)
                self.result = Result(parts, (yield from machine.close(group)))
                if not self._disk.results or precedence.may_replace(self._disk.results[-1].covers, self.result.covers):
                    self._disk.results.append(self.result)
                return True
        return False

    def _mean(self, group: Group, phase: str) -> Generator[float | None, None, tuple[tuple[int, Model], ...]]:
        yield self._reach(phase)
        parts = yield from self.machine.meetings.gather(group, (self.machine.own.process, self._model))
        yield self._reach(phase)
        return (yield from self.machine.meetings.broadcast(group, tuple(sorted(parts.values()))))

    def _follow(self, change: Change) -> None:
        self._round = change.round
        self._model = change.answer or self._model
