"""Saving a run to its directory, and going on from there."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from torchdec.comm import Communicator, rendezvous, traffic
from torchdec.data.statistics import AGREED
from torchdec.engine import checkpoint
from torchdec.support import checks
from torchdec.trainer import run_dir
from torchdec.trainer.trainer import Trainer

T = TypeVar("T")
Settings = dict[str, Any]
"""What makes a run this run, as nested dictionaries."""
_PREVIOUS = "checkpoint.previous.pt"


class Checkpoints:
    """One file serves all ranks, and only rank 0 needs to see it. Sites, and ranks that may be lost, have one each.

    Sites that need each other must resume from one round, and a crash may come between their writes. So each also keeps
    its previous file.
    """

    def __init__(self, comm: Communicator, directory: Path) -> None:
        self._comm = comm
        self.directory = directory
        self._is_own = comm.has_own_files
        self._is_in_step = self._is_own and not comm.is_elastic
        self._is_ahead = False  # whether the file is of a round that other sites have not saved
        self.own_folder = directory / f"rank_{comm.own_rank}" if self._is_own else directory
        self._path = self.own_folder / run_dir.CHECKPOINT
        self._previous = self.own_folder / _PREVIOUS
        self._launch = rendezvous.launch()

    def read(self, resume: bool) -> dict[str, Any] | None:
        """Return the directory's checkpoint, if it has one. Raise a `ValueError` if the run may not go on from it."""
        if self._is_own:
            return self._read_in_step(resume) if self._is_in_step else self._read(resume)
        return on_first_rank(self._comm, lambda: self._read(resume))

    def recall(self, saved: dict[str, Any] | None, settings: Settings) -> None:
        """Let a job that ranks may join go on with the encoding and the scales that it began with.

        A site without a checkpoint gets them from one that has. `settings` are those that they depend on.
        """
        comm = self._comm
        if not comm.is_elastic:
            return
        own = saved and saved.get("agreed")
        holder, agreed = comm.once("resumed", lambda: comm.all_reduce_object((comm.own_rank, own), _first, "start-up"))
        if agreed:
            comm.recall(agreed)
        first = comm.once(f"{AGREED}settings", lambda: settings)
        if mismatch := checks.differences(_known(settings, first), first, "in the checkpoint"):
            raise ValueError(
                f"The checkpoint of {comm.name(holder)} belongs to another run: {mismatch}. It was left as it is. "
                "Repeat that run's settings and data, or choose another hydra.run.dir."
            )

    def restore(self, trainer: Trainer, saved: dict[str, Any], settings: Settings, implied: Settings) -> None:
        """Load a checkpoint of this run. `implied` has the values of the keys that a checkpoint may lack."""
        theirs = _filled(saved["settings"], implied, settings)
        if mismatch := checks.differences(_known(settings, theirs), theirs, "in the checkpoint"):
            raise ValueError(
                f"{self._path} belongs to another run: {mismatch}. It was left as it is. "
                "Repeat that run's settings and data, or choose another hydra.run.dir."
            )
        order = None if self._is_own else trainer.task.order
        try:
            trainer.optimizer.load_state_dict(checkpoint.reordered(saved["optimizer"], order))
        except ValueError as error:
            raise ValueError(f"{self._path} was left as it is. {error}") from None
        if self._is_own or not self._comm.rank:
            for purpose, size in saved.get("traffic", {}).items():
                self._comm.traffic.add(size, purpose)
        if trainer.stopping is not None and saved.get("goal"):
            trainer.stopping.load_state_dict(saved["goal"])

    def save(self, trainer: Trainer, settings: Settings) -> None:
        """Shuffles, graphs and random directions follow from the seeds and the step count, so none is saved."""
        goal = None if trainer.stopping is None else trainer.stopping.state_dict()
        content = {"settings": settings, "goal": goal, "launch": self._launch.name}
        if self._is_own:
            self.own_folder.mkdir(exist_ok=True)
            if agreed := self._comm.recorded(AGREED):
                content["agreed"] = agreed
            if self._is_in_step and self._path.exists() and not self._is_ahead:
                self._path.replace(self._previous)
            self._is_ahead = False
            sent = dict(self._comm.traffic.sent)
            run_dir.save(self._path, content | {"optimizer": trainer.optimizer.state_dict(), "traffic": sent})
            return
        state = trainer.optimizer.full_state_dict()
        content["traffic"] = traffic.total(self._comm.gather(self._comm.traffic.sent, "a checkpoint"))
        if state and trainer.task.order is not None:
            state = checkpoint.reordered(state, trainer.task.order.argsort())
        on_first_rank(self._comm, lambda: run_dir.save(self._path, content | {"optimizer": state}))

    def _read_in_step(self, resume: bool) -> dict[str, Any] | None:
        """Return this site's checkpoint of the latest round that all sites have saved."""
        latest = self._read(resume)
        found = [run_dir.load_checkpoint(self._previous) if resume and self._previous.exists() else None, latest]
        own = {saved["optimizer"]["steps"]: saved for saved in found if saved}
        each = self._comm.all_reduce_object(list(own), list, "start-up")
        if common := set(own).intersection(*each):
            self._is_ahead = own[max(common)] is not latest
            return own[max(common)]
        if any(each):
            held = "; ".join(f"{self._comm.name(rank)} has {steps or 'none'}" for rank, steps in enumerate(each))
            raise ValueError(
                f"The sites have no checkpoint of the same step: {held}. Nothing was changed. Restore the missing "
                "files, or start anew in another hydra.run.dir."
            )
        return None

    def _read(self, resume: bool) -> dict[str, Any] | None:
        other_layout = run_dir.CHECKPOINT if self._is_own else f"rank_*/{run_dir.CHECKPOINT}"
        if any(self.directory.glob(other_layout)):
            raise ValueError(
                f"{self.directory} holds a run with another on_lost_peer or number of ranks. Repeat that run's "
                "settings, or choose another hydra.run.dir."
            )
        if not self._path.exists():
            return None
        if not (resume or self._comm.rejoined or self._was_restarted()):
            raise ValueError(f"{self.directory} already holds a run. Add resume=true, or choose another hydra.run.dir.")
        return run_dir.load_checkpoint(self._path)

    def _was_restarted(self) -> bool:
        """Return whether torchrun has restarted the job that wrote the checkpoint."""
        name, name_was_lost = self._launch
        return name_was_lost or (bool(name) and run_dir.load_checkpoint(self._path).get("launch") == name)


def on_first_rank(comm: Communicator, function: Callable[[], T]) -> T:
    """Run `function` on rank 0, and give every rank its result or its error."""
    if comm.size == 1:
        return function()
    outcome: Any = None
    if not comm.rank:
        try:
            outcome = (function(), "")
        except (ValueError, OSError) as error:
            outcome = (None, str(error))
    result, message = comm.broadcast(outcome, "work on rank 0")
    if message:
        raise ValueError(message)
    return result


def _first(held: list[tuple[int, Any]]) -> tuple[int, Any]:
    return next((entry for entry in held if entry[1]), held[0])


def _filled(saved: Settings, implied: Settings, current: Settings) -> Settings:
    """Return the saved settings, with the implied value of each current key that they lack."""
    filled = dict(saved)
    for key in implied.keys() & current.keys():
        if key not in saved:
            filled[key] = implied[key]
        elif _is_group(key, saved[key], implied[key], current[key]):
            filled[key] = _filled(saved[key], implied[key], current[key])
    return filled


def _known(settings: Settings, saved: Settings) -> Settings:
    """Return the settings without the keys that the saved run did not have, so that a new option refuses nothing."""
    if "_target_" in saved:  # These keys are the user's.
        return settings
    return {
        key: _known(value, saved[key]) if _is_group(key, value, saved[key]) else value
        for key, value in settings.items()
        if key in saved
    }


def _is_group(key: str, *values: Any) -> bool:
    return key != "class_weight" and all(isinstance(value, dict) for value in values)
