"""The two things that `decentralize` changes in torch itself. Both are undone once no decentralized model is left."""

import sys
import warnings
import weakref
from collections.abc import Callable, Iterator
from functools import wraps
from types import FrameType
from typing import Any

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.optim.swa_utils import AveragedModel

from torchdec._torch import private
from torchdec.optim.optimizer import DecentralizedOptimizer
from torchdec.replicas.in_place import InPlaceReplicas

_models: dict[int, weakref.ref[InPlaceReplicas]] = {}
_undo: list[Callable[[], None]] = []
_checked_optimizers: weakref.WeakSet[torch.optim.Optimizer] = weakref.WeakSet()


def hold(replicas: InPlaceReplicas) -> None:
    """Keep the changes while this model lives."""
    if id(replicas) not in _models:
        _models[id(replicas)] = weakref.ref(replicas)
        weakref.finalize(replicas, _release, id(replicas)).atexit = False
    if not _undo:
        # A plain optimizer's step calls nothing of ours, so only a hook on all optimizers can see it.
        _undo.extend([register_optimizer_step_pre_hook(_check_optimizer).remove, _wrap_update()])


def _release(model: int | None) -> None:
    _models.pop(model, None)  # type: ignore[arg-type]
    if _models:
        return
    if any(frame.f_globals.get("__name__") == "torch.optim.optimizer" for frame in _callers()):
        # The garbage collector has run within a step, which may be going through the hooks. Its next run will do.
        weakref.finalize(_Garbage(), _release, None).atexit = False
        return
    while _undo:
        _undo.pop()()


class _Garbage:
    def __init__(self) -> None:
        self.cycle = self


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(2)  # A frame that held itself would keep all its callers' variables alive.
    while frame is not None:
        yield frame
        frame = frame.f_back


def _check_optimizer(optimizer: torch.optim.Optimizer, *arguments: Any) -> None:
    if torch.compiler.is_compiling() or isinstance(optimizer, DecentralizedOptimizer):
        return
    if optimizer in _checked_optimizers:
        return
    _checked_optimizers.add(optimizer)
    alive = [replicas for model in list(_models.values()) if (replicas := model()) and replicas.num_workers > 1]
    stacked = {id(p) for replicas in alive for p in replicas.parameters}
    if any(id(p) in stacked for group in optimizer.param_groups for p in group["params"]):
        warnings.warn(
            f"This {type(optimizer).__name__} steps a decentralized model, but is not decentralized, so the workers "
            "never meet. Pass it through torchdec.decentralize with the same model, and step the one returned.",
            stacklevel=3,
        )


def _wrap_update() -> Callable[[], None]:
    """Let an average that was set up before `decentralize` follow each worker. Return what undoes that.

    Its method calls nothing of the model's but `parameters()`, so there is no other place to notice it.
    """
    update = AveragedModel.update_parameters

    @wraps(update)
    def update_parameters(self: AveragedModel, model: nn.Module) -> Any:
        _stack_like(self.module, model)
        return update(self, model)

    def undo() -> None:
        if AveragedModel.update_parameters is update_parameters:  # Another library may have wrapped it since.
            AveragedModel.update_parameters = update  # type: ignore[method-assign]

    AveragedModel.update_parameters = update_parameters  # type: ignore[method-assign]
    return undo


def adapt_callbacks() -> None:
    """Stack the averages that the callbacks of a running Lightning trainer have made of its model."""
    for frame in _callers():
        if frame.f_globals.get("__name__", "").endswith(".trainer.trainer") and "self" in frame.f_locals:
            trainer = frame.f_locals["self"]
            for average in private.averages_of_callbacks(trainer):
                _stack_like(average.module if isinstance(average, AveragedModel) else average, trainer.lightning_module)
            return


def _stack_like(average: nn.Module, model: nn.Module) -> None:
    for name, layer in private.uncompiled(model).named_modules():
        replicas = vars(layer).get("_replicas")
        if replicas is not None and replicas.module is layer:
            twin = private.uncompiled(average).get_submodule(name)
            if "_replicas" not in vars(twin):
                replicas.convert_twin(twin)
