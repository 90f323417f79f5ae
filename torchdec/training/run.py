"""The training loop of the command: progress, curves, checkpoints, and stopping on a signal."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from torchdec.monitor import Monitor
from torchdec.optimizer import DecentralizedOptimizer, engine_of, saving
from torchdec.training import files
from torchdec.training.problem import Problem
from torchdec.transport import Ranks, joining

T = TypeVar("T")


class Stopped(Exception):
    """A signal ended the run, after it was saved."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class Stopping(Protocol):
    """A rule that may end a run before its last round. Every rank must call it."""

    tolerance: float

    def reached(self) -> bool: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class ProblemMonitor(Monitor):
    """A problem evaluates all of a log point's models in one pass over its rows."""

    def __init__(
        self,
        problem: Problem,
        optimizer: DecentralizedOptimizer,
        directory: Path,
        optimum: float | None,
        every: int | None,
        hparams: dict[str, Any],
    ) -> None:
        self._problem, self._directory = problem, directory
        curves: dict[str, Any] = {"objective": problem.objective, "metrics": problem.metrics, "optimum": optimum}
        super().__init__(optimizer, directory, every=every, hparams=hparams, **curves)

    def after_round(self, last: bool = False) -> None:
        """A round that bypasses `optimizer.step` runs no hook."""
        k = self._optimizer.round
        if k != self._logged and (last or k % self.every == 0):
            self._log()

    def flush(self) -> None:
        self._flush()

    def append(self, scalars: dict[str, float | None]) -> None:
        """A point at the last round, after closing. It takes a new writer: the old one would purge the curves."""
        from torch.utils.tensorboard import SummaryWriter

        if known := {tag: value for tag, value in scalars.items() if value is not None}:
            with SummaryWriter(str(self._directory), filename_suffix=".end") as writer:
                for tag, value in known.items():
                    writer.add_scalar(tag, value, self._optimizer.round)

    def _objectives(self, points: list[dict[str, Tensor]]) -> list[float]:
        stacked = {name: torch.stack([point[name].cpu() for point in points]) for name in points[0]}
        if self._problem.workers_per_rank:
            self._ranks.broadcast(stacked, "logging")
        return self._problem.objectives(stacked, self._model).tolist()

    def _assist(self) -> None:
        if self._problem.workers_per_rank:
            self._problem.metrics(self._model)
            self._problem.objectives(self._ranks.broadcast({}, "logging"), self._model)


def on_first_rank(ranks: Ranks, function: Callable[[], T]) -> T:
    """Run `function` on rank 0, and give every rank its result or its error."""
    if ranks.size == 1:
        return function()
    outcome: Any = None
    if not ranks.rank:
        try:
            outcome = (function(), "")
        except (ValueError, OSError) as error:
            outcome = (None, str(error))
    result, problem = ranks.broadcast(outcome, "work on rank 0")
    if problem:
        raise ValueError(problem)
    return result


def checkpoint_path(ranks: Ranks, directory: Path) -> Path:
    """If ranks may be lost, each has its own."""
    return directory / f"rank_{ranks.rank}" / files.CHECKPOINT if ranks.everyone else directory / files.CHECKPOINT


def read_checkpoint(ranks: Ranks, directory: Path, resume: bool) -> dict[str, Any] | None:
    """The directory's, if it has one. Only rank 0 needs to see a file that is for all ranks."""
    path = checkpoint_path(ranks, directory)

    def read() -> dict[str, Any] | None:
        if any(directory.glob(files.CHECKPOINT if ranks.everyone else f"rank_*/{files.CHECKPOINT}")):
            raise ValueError(
                f"{directory} holds a run with another on_lost_peer or number of ranks. Repeat that run's settings, or "
                "choose another hydra.run.dir."
            )
        if not path.exists():
            return None
        if not (resume or ranks.late or _is_of_this_launch(path)):
            raise ValueError(f"{directory} already holds a run. Add resume=true, or choose another hydra.run.dir.")
        return files.load_checkpoint(path)

    return read() if ranks.everyone else on_first_rank(ranks, read)


def _is_of_this_launch(path: Path) -> bool:
    """Then torchrun has restarted the job that wrote it."""
    name, forgetful = joining.launch()
    return forgetful or (bool(name) and files.load_checkpoint(path).get("launch") == name)


def restore(
    optimizer: DecentralizedOptimizer,
    problem: Problem,
    goal: Stopping | None,
    saved: dict[str, Any],
    directory: Path,
    settings: dict[str, Any],
) -> None:
    ranks = engine_of(optimizer).ranks
    files.require_same_run(path := checkpoint_path(ranks, directory), saved["settings"], settings)
    try:
        optimizer.load_state_dict(saving.reordered(saved["optimizer"], None if ranks.everyone else problem.order))
    except ValueError as error:
        raise ValueError(f"{path} was left as it is. {error}") from None
    if goal and saved.get("goal"):
        goal.load_state_dict(saved["goal"])


def train(
    optimizer: DecentralizedOptimizer,
    problem: Problem,
    run_round: Callable[[], None],
    goal: Stopping | None,
    monitor: ProblemMonitor,
    directory: Path,
    settings: dict[str, Any],
    checkpoint_every: int | None,
) -> None:
    ranks, last, launch = engine_of(optimizer).ranks, optimizer.rounds, joining.launch().name
    path, stops_alone = checkpoint_path(ranks, directory), ranks.size == 1 or ranks.everyone

    def save() -> None:
        # Shuffles, graphs and random directions are functions of the seeds in `settings` and of the step count, so
        # these two are the whole data order and random state.
        content = {"settings": settings, "goal": goal and goal.state_dict(), "launch": launch}
        if ranks.everyone:
            path.parent.mkdir(exist_ok=True)
            return files.save(path, content | {"optimizer": optimizer.state_dict()})
        state = optimizer.full_state_dict()
        if state and problem.order is not None:
            state = saving.reordered(state, problem.order.argsort())
        on_first_rank(ranks, lambda: files.save(path, content | {"optimizer": state}))

    total = None if goal and goal.tolerance else last
    progress = tqdm(total=total, initial=optimizer.round, unit="round", disable=ranks.rank > 0, mininterval=0.5)
    with progress, _noting_signals() as signals:
        done = optimizer.round >= last or bool(goal and goal.reached())
        while not done:
            run_round()
            k = optimizer.round
            progress.update(k - progress.n)
            done = k == last or bool(goal and goal.reached())
            monitor.after_round(last=done)
            due = done or bool(checkpoint_every and k % checkpoint_every == 0)
            stop = signals[0] if signals and stops_alone else 0
            if not stops_alone and (due or k % monitor.every == 0):  # Ranks can agree only where they meet anyway.
                stop = ranks.combine(signals[0] if signals else 0, max, "logging")
            if due or stop:
                monitor.flush()
                save()
            if stop and not done:
                raise Stopped(
                    stop, f"Saved round {k}. To go on, repeat the command with hydra.run.dir={directory} resume=true"
                )


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM only get noted, so that the round can end. A third one acts as usual."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 2:  # Under torchrun, one Ctrl-C arrives twice.
            restore_handlers()

    def restore_handlers() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    watched = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, note) for number in watched}
    try:
        yield received
    finally:
        restore_handlers()
