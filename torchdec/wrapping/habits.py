"""Habits that cannot keep their meaning on stacked parameters. A script is told when it tries one."""

import warnings
import weakref
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torchdec.optimizer import DecentralizedOptimizer
from torchdec.wrapping.team import Team

_teams: "weakref.WeakSet[Team]" = weakref.WeakSet()
_seen: "weakref.WeakSet[torch.optim.Optimizer]" = weakref.WeakSet()


def watch_optimizers(team: Team) -> None:
    if team.num_workers > 1:
        _teams.add(team)
        _hook_all_optimizers()


def watch_first_step(team: Team) -> None:
    """For a gradient that does not come through the model's layers."""
    for p in team.parameters if team.count > 1 else ():
        if p.requires_grad and not p._backward_hooks:
            p._through_model = 0  # type: ignore[attr-defined]
            team.until_first_step.append(p.register_hook(partial(_compare, weakref.ref(team), weakref.ref(p))))


def check_step(team: Team, idle: bool) -> None:
    if "_team" not in vars(team.root):
        raise RuntimeError("optimizer.step() was called within a method of the model, which runs once for each worker.")
    if team.consensus.has_gradients():
        problem = "A loss was computed in eval mode, where the model is the workers' mean, and that is not trained."
        fix = "Call model.train(), then eval() on any layers that should stay in it."
        if idle:
            raise RuntimeError(f"{problem} {fix}")
        team.warn_once(f"{problem} {fix}")
    if team.until_first_step:
        while team.until_first_step:
            team.until_first_step.pop().remove()
        for p in team.parameters:
            vars(p).pop("_through_model", None)
        if not team.restored and any(not torch.equal(p[0], p[-1]) for p in team.parameters):
            team.warn_once(
                "The workers start from different weights, as after torch.nn.init on the stacked parameters, where it "
                "also misjudges their fan-in. Initialise before decentralize(), or through model.apply()."
            )


def _compare(team: "weakref.ref[Team]", parameter: "weakref.ref[Any]", grad: Tensor | None) -> None:
    p, owner = parameter(), team()
    if grad is None or p is None or owner is None:
        return
    through_model, p._through_model = p._through_model, 0
    if float((grad - through_model).detach().abs().max()) > 1e-6 * float(grad.detach().abs().max()):
        owner.warn_once(
            "The loss uses the model's parameters directly, and they are stacked over the workers. A sum of squares "
            "or absolute values trains as before, though its value is counted once per worker; a norm or a mean does "
            "not. optimizer.penalty(lambda model: ...) is right for any of them."
        )


@cache
def _hook_all_optimizers() -> None:
    register_optimizer_step_pre_hook(_check_optimizer)


def _check_optimizer(optimizer: torch.optim.Optimizer, *arguments: Any) -> None:
    if torch.compiler.is_compiling() or isinstance(optimizer, DecentralizedOptimizer) or optimizer in _seen:
        return
    _seen.add(optimizer)
    stacked = {id(p) for team in _teams for p in team.parameters}
    if any(id(p) in stacked for group in optimizer.param_groups for p in group["params"]):
        warnings.warn(
            f"This {type(optimizer).__name__} steps a decentralized model, but is not decentralized, so the workers "
            "never meet. Pass it through torchdec.decentralize with the same model, and step the one returned.",
            stacklevel=3,
        )
