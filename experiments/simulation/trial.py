"""One seed: a job with faults, then the same job resumed with others, and the guarantees checked on both."""

import itertools
import math
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

from experiments.simulation.site import PHASES, Disk, Model, Plan, Site
from experiments.simulation.world import PEER_TIMEOUT, TIMEOUT, Process, World
from torchdec.membership.links import Lost
from torchdec.membership.machine import Membership
from torchdec.membership.messages import Status

FAULTS = ("kill", "restart", "freeze", "duplicate", "delay", "split", "reset", "stall")
_WORK = {"start-up": 1.0, "round": 0.7, "first round": 1.5, "resuming": 1.0, "idle": 3 * TIMEOUT}  # seconds, at most
_SHORT_WORK = 0.05
_SETTLING = 7.0  # seconds after the last fault, by which all sites must have found each other
_LONGEST_JOB = 400.0
_RECENT = 8  # rounds


class Report(NamedTuple):
    violations: list[str]
    faults: Counter[tuple[str, str]]  # by fault and phase
    outcomes: Counter[str]
    events: int


class Trial:
    def __init__(self, seed: int) -> None:
        self.world = world = World(seed, self._can_dial)
        draw = world.draw
        self.size = draw.choice([2, 3, 3, 3, 4, 4, 5])
        self.violations: list[str] = []
        self.faults = Counter[tuple[str, str]]()
        self.outcomes = Counter[str]()
        self._disks = [Disk() for _ in range(self.size)]
        self._processes = itertools.count(1)
        shape = draw.choice(["all", "all", "line", "star"])
        pairs = itertools.combinations(range(self.size), 2)
        self._dials = {(a, b) for a, b in pairs if shape == "all" or (b == a + 1 if shape == "line" else a == 0)}
        rounds = draw.choice([8, 16, 30])
        min_sites = draw.choice([None, None, max(self.size - 1, 1), 2])
        self._plan = Plan(min_sites, rounds, draw.choice([4, 12, 99]), draw.random() < 0.3)
        self._is_last_added = min_sites is not None and min_sites < self.size > 2 and draw.random() < 0.5

    def run(self) -> Report:
        for launch in range(2):
            self._launch(is_resumed=bool(launch))
        for disk in self._disks:
            for saved, new in itertools.pairwise(disk.results):
                if len(new.covers) < len(saved.covers):
                    self.violations.append("replaced: a saved model gave way to one that covers fewer sites")
        return Report(self.violations, self.faults, self.outcomes, self.world.events)

    def _launch(self, is_resumed: bool) -> None:
        world, draw = self.world, self.world.draw
        self._sites: dict[Process, Site] = {}
        self._at_fault: set[int] = set()  # ranks
        self._excused: set[Process] = set()  # Their silence may rightly be timed out.
        self._calm_from = world.now
        self._first_end = math.inf
        self._is_added = is_resumed or not self._is_last_added
        phases = [phase for phase in PHASES if is_resumed or phase != "resuming"]
        self._planned: list[Any] = [  # the phase, how many visits to it come first, and the fault
            [draw.choice(phases), draw.choice([0, 0, 1, 2, 5]), draw.choice(FAULTS)]
            for _ in range(draw.choice([0, 1, 1, 2, 3]))
        ]
        if is_resumed and draw.random() < 0.5:
            self._plan = self._plan._replace(certified_from=self._plan.certified_from + 8)
        world.timed_out.clear()
        world.cut_until.clear()
        self._checkpoints = [disk.checkpoint for disk in self._disks]
        for rank in range(self.size):
            is_late = rank == self.size - 1 and (self._plan.min_sites or self.size) < self.size
            seconds = draw.uniform(0, 8) if is_late and not is_resumed else 0
            self._calm_from = max(self._calm_from, world.now + seconds)
            world.after(seconds, partial(self._start, rank))
        if not world.run(_LONGEST_JOB):
            self.violations.append("hang: the job has not ended")
            for process in self._sites:
                process.is_alive = False
            world.run(_LONGEST_JOB)
            return
        self._check()

    def _start(self, rank: int) -> None:
        self._is_added |= rank == self.size - 1
        for process in self._sites if self._is_added else ():  # Each site's file gains the last entry in its own time.
            listed = tuple(map(str, range(self.size)))
            self.world.after(
                self.world.draw.random(),
                partial(process.machine.list_sites, listed, self._others(process.rank, listed)),
                process,
            )
        status = Status(next(self._processes), rank, tuple(map(str, range(self.size - (not self._is_added)))), True)
        process = Process(rank, Membership(status, TIMEOUT, PEER_TIMEOUT, self.world.now))
        site = self._sites[process] = Site(
            process.machine, self._plan, self._disks[rank], partial(self._reach, process)
        )
        process.machine.list_sites(status.listed, self._others(rank, status.listed))
        process.program = site.run()
        self.world.start(process)

    def _others(self, rank: int, listed: tuple[str, ...]) -> list[int]:
        """Nobody knows of the firewalls, so the sites expect a link to each other."""
        return [other for other in range(len(listed)) if other != rank]

    def _can_dial(self, a: Process, b: Process) -> bool:
        is_listed = a.rank < len(b.machine.own.listed) and b.rank < len(a.machine.own.listed)
        return is_listed and (min(a.rank, b.rank), max(a.rank, b.rank)) in self._dials

    def _reach(self, process: Process, phase: str) -> float:
        """A fault that is planned for this phase strikes any site, at about the time at which this one is in it."""
        draw = self.world.draw
        seconds = draw.uniform(0.3, 1) * _WORK.get(phase, _SHORT_WORK)
        if phase == "the end":
            self._first_end = min(self._first_end, self.world.now)
        for planned in [planned for planned in self._planned if planned[0] == phase]:
            planned[1] -= 1
            if planned[1] < 0:
                self._planned.remove(planned)
                self.faults[planned[2], phase] += 1
                if planned[2] == "stall":
                    seconds = 1.5 * TIMEOUT
                    self._blame(process, seconds)
                else:
                    self.world.after(draw.uniform(0, 1.2 * seconds), partial(self._strike, planned[2]))
        return seconds if phase != "idle" or draw.random() < 0.2 else 0.0

    def _strike(self, fault: str) -> None:
        world, draw = self.world, self.world.draw
        if not (alive := [process for process in self._sites if process.is_alive]):
            return
        victim = draw.choice(alive)
        seconds = draw.choice([0.5, 1.5, 4, 4, 30]) * PEER_TIMEOUT
        self._blame(victim, seconds if fault != "duplicate" else 4 * PEER_TIMEOUT)
        if fault in ("kill", "restart"):
            world.kill(victim, hangs_up=draw.random() < 0.7)
        if fault in ("restart", "duplicate"):
            world.after(draw.uniform(0, seconds) * (fault == "restart"), partial(self._start, victim.rank))
        elif fault == "freeze":
            world.freeze(victim, seconds)
        elif fault == "delay":
            world.latency = 0.4
            world.after(seconds, partial(setattr, world, "latency", 0.02))
        elif fault == "split":
            group = {victim.rank, draw.randrange(self.size)}
            world.split(group, set(range(self.size)) - group, seconds)
            self._at_fault |= set(range(self.size))
        elif fault == "reset" and victim.ends:
            world.reset(end := draw.choice(list(victim.ends.values())))
            self._at_fault.add(end.far.process.rank)

    def _blame(self, process: Process, seconds: float) -> None:
        self._at_fault.add(process.rank)
        self._excused.add(process)
        self._calm_from = max(self._calm_from, self.world.now + seconds)

    def _check(self) -> None:
        ended = {process.machine.own.process: site for process, site in self._sites.items() if site.result}
        for own, site in ended.items():
            assert site.result is not None
            self.outcomes["ended with all" if len(site.group) == self.size else "ended without some"] += 1
            if sorted(site.group) != [process for process, _ in site.result.parts]:
                self.violations.append("untold: a site is wrong about whose models its own is made of")
            others = [ended[process] for process in site.group if process in ended]
            if any(own in other.group and other.result != site.result for other in others):
                self.violations.append("apart: sites that have ended together have different models")
            if not all(_is_recent(rank, site) for rank in site.result.covers):
                self.violations.append("untold: a model is said to cover a site that has had no part in it of late")

        failed = {
            process.rank for process, site in self._sites.items() if site.error and not isinstance(site.error, Lost)
        }
        for site in self._sites.values():
            self.outcomes.update([type(site.error).__name__] if site.error else [])
            if isinstance(site.error, Lost) and site.error.blame.rank not in self._at_fault | failed:
                self.violations.append("blame: an error names a site that has done nothing wrong")
        if any(process not in self._excused for _, process in self.world.timed_out):
            self.violations.append("waited: a site that was well was waited for until the timeout")
        self._check_resumed_model()
        self._check_all_together(list(ended.values()))

    def _check_resumed_model(self) -> None:
        """If all sites resume together, and one has saved a model of most of them, none of fewer than half is taken."""

        def is_of_half(model: Model) -> bool:
            return 2 * sum(age >= model.age - _RECENT for _, age in model.seen) >= self.size

        saved = [
            checkpoint for checkpoint in self._checkpoints if checkpoint and 2 * len(checkpoint[0].group) > self.size
        ]
        taken = [site.first_model for site in self._sites.values()]
        if (
            not self._at_fault
            and saved
            and all(is_of_half(model) for _, model in saved)
            and not all(map(is_of_half, taken))
        ):
            self.violations.append("replaced: the sites have resumed from the model of a minority")

    def _check_all_together(self, ended: list[Site]) -> None:
        """Without any fault all sites end together. So do all that are left, if the faults were long over."""
        jobs = {site.machine.own.job for site in ended}
        is_calm = not self._at_fault and not self._plan.min_sites
        is_long_over = len(jobs) == 1 and self._calm_from + _SETTLING < self._first_end
        # Those that have been killed, have failed while founding, or are a second process, are out.
        expected = {
            process.rank
            for process, site in self._sites.items()
            if site.result or (site.error and not isinstance(site.error, Lost))
        }
        is_connected = len(expected) == self.size or len(self._dials) == math.comb(self.size, 2)
        if is_calm and not ended:
            self.violations.append("left out: a job without faults has failed")
        if (is_calm or (is_long_over and is_connected)) and any(len(site.group) < len(expected) for site in ended):
            self.violations.append("left out: a site that was there has not ended with the others")


def _is_recent(rank: int, site: Site) -> bool:
    """Return whether the data of this rank has of late reached another site's model, if there is one."""
    assert site.result is not None
    models = [model for _, model in site.result.parts]
    reached = [dict(model.seen).get(rank, 0) >= model.age - _RECENT for model in models]
    return sum(reached) >= min(len(site.result.covers), 2)
