"""Training with a progress bar, curves and checkpoints, and stopping on a signal."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from torchdec.comm import Communicator
from torchdec.monitor.evaluation import Point
from torchdec.monitor.recorder import Recorder
from torchdec.tasks.base import Task
from torchdec.trainer.trainer import Trainer

_log = logging.getLogger("torchdec")


class Stopped(Exception):
    """A signal ended the run, after it was saved."""

    def __init__(self, number: int, saved_round: int, directory: Path) -> None:
        super().__init__(number, saved_round, directory)
        self.number = number
        self.saved_round = saved_round
        self.directory = directory


class TaskEvaluation:
    """Evaluates all of a point's models in one pass. If each rank holds only its own rows, all ranks take part."""

    has_objective = True

    def __init__(self, task: Task, comm: Communicator) -> None:
        self._task = task
        self._comm = comm

    def metrics(self, model: nn.Module) -> dict[str, float]:
        return self._task.metrics(model)

    def objectives(self, model: nn.Module, points: list[Point]) -> list[float]:
        stacked = {name: torch.stack([point[name].cpu() for point in points]) for name in points[0]}
        if self._task.workers_per_rank:
            self._comm.broadcast(stacked, "logging")
        return self._task.evaluate_points(stacked, model).tolist()

    def assist(self, model: nn.Module) -> None:
        if self._task.workers_per_rank:
            self._task.metrics(model)
            self._task.evaluate_points(self._comm.broadcast({}, "logging"), model)


def fit_and_record(
    trainer: Trainer,
    directory: Path,
    save: Callable[[], None],
    optimum: float | None,
    hparams: Mapping[str, Any],
    goes_on: bool = False,
) -> None:
    """Run `trainer.fit`. Curves go to the directory, and `save` writes a checkpoint.

    Raises:
        Stopped: after Ctrl-C or SIGTERM, once the round has ended and is saved.
    """
    config = trainer.config
    comm = trainer.comm
    trainer.engine.enter()
    evaluation = TaskEvaluation(trainer.task, comm)
    recorder = Recorder(trainer.optimizer, str(directory), evaluation, optimum, config.log_every, hparams)
    total = None if config.tolerance else config.rounds
    is_quiet = comm.rank > 0 and not comm.site_names
    progress = tqdm(total=total, initial=trainer.engine.round, unit="round", disable=is_quiet, mininterval=0.5)

    def after_round(is_last: bool) -> None:
        k = trainer.engine.round
        progress.update(k - progress.n)
        if is_last:
            recorder.log_last_round()
        is_due = is_last or bool(config.checkpoint_every and k % config.checkpoint_every == 0)
        stop = signals[0] if signals else 0
        if comm.size > 1 and not comm.is_elastic:  # The ranks can agree to stop only where they meet anyway.
            with comm.traffic.counted_as("logging"):
                stop = comm.all_reduce_object(stop, max, "logging") if is_due or k % recorder.every == 0 else 0
        if is_due or stop:
            recorder.flush()
            try:
                with comm.traffic.counted_as("results"):
                    save()
            except OSError as error:
                if stop or not comm.has_own_files or isinstance(error, ConnectionError):
                    raise
                _log.warning(f"{error} Training goes on, as the other ranks need this one.")
        if stop and not is_last:
            raise Stopped(stop, k, directory)

    with closing(recorder), progress, _noting_signals() as signals:
        trainer.fit(after_round=after_round, goes_on=goes_on)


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
