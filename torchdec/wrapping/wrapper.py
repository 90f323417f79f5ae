"""The optimizer that `decentralize` returns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.methods.block import Rows
from torchdec.optimizer import DecentralizedOptimizer
from torchdec.optimizer.engine import Engine
from torchdec.optimizer.flat import FlatBlock
from torchdec.optimizer.saving import with_load_hooks, with_save_hooks
from torchdec.stacking import Call
from torchdec.wrapping import habits, local, saving
from torchdec.wrapping.team import Team


class Wrapper(DecentralizedOptimizer):
    """Its groups, defaults, state and hooks are those of `optimizer`, so that a scheduler may hold either."""

    def __init__(self, team: Team, optimizer: torch.optim.Optimizer, engine: Engine) -> None:
        vars(self).update({key: hooks for key, hooks in vars(optimizer).items() if key.endswith("_hooks")})
        self._patch_step_function()
        self.optimizer, self.network, self.method = optimizer, engine.transport.network, engine.method
        self.workers: Any = team.root
        self._team, self._engine, self._warned = team, engine, False
        engine.workers, engine.listeners = team.root, team.listeners
        self._step_supports_amp_scaling = team.ranks.size > 1  # See `_unscale`.
        habits.watch_optimizers(team)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "optimizer":
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    @property
    def model(self) -> nn.Module:  # type: ignore[override]
        return self.consensus()

    @property
    def rounds(self) -> int | None:  # type: ignore[override]
        return self._engine.setup["rounds"]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of the optimizer on every worker. Every `local_steps` calls end in one communication round."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self.optimizer._opt_called = True  # type: ignore[attr-defined]  # A scheduler checks that it comes second.
        if not self._is_over():
            with torch.no_grad(), torch._C.DisableTorchFunctionSubclass():
                self._step()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)
        self._team.consensus.zero_grad()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        listed = param_group["params"]
        listed = [listed] if isinstance(listed, Tensor) else list(listed)
        local.check_parameters([p[1] if isinstance(p, tuple) else p for p in listed], self.workers)
        self.optimizer.add_param_group({**param_group, "params": listed})

    def consensus(self) -> nn.Module:
        """A plain model of its own, with the mean of the workers' parameters and buffers. Every rank must call it."""
        return copy.deepcopy(self._team.consensus.twin(self.workers).module)

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's, with the workers in it. Every rank must call it, and the first gets all ranks' workers."""
        return with_save_hooks(self, lambda: saving.pack(self._team, self.optimizer, self._engine))

    def full_state_dict(self) -> dict[str, Any] | None:
        self._require_every_rank()
        state_dict = self.state_dict()
        return None if self._team.ranks.rank else state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly where it was taken. With a plain optimizer's state dict, every worker gets that state."""
        with_load_hooks(self, state_dict, lambda saved: saving.unpack(self._team, self.optimizer, self._engine, saved))

    def __reduce__(self) -> Any:
        raise TypeError("A decentralized optimizer cannot be pickled whole. Save optimizer.state_dict().")

    def __deepcopy__(self, memo: dict[int, Any]) -> Wrapper:
        memo[id(self._team.ranks)] = self._team.ranks
        return Wrapper(*copy.deepcopy((self._team, self.optimizer, self._engine), memo))

    @property
    def _factor(self) -> int:
        return 1

    def _of_each_worker(self, function: Callable[[Any], Any]) -> Any:
        return self._team.runner.stacked(Call(self.workers, function), ((), {}))

    def _step(self) -> None:
        engine, team = self._engine, self._team
        team.consensus.settle()
        self._refresh()
        trained = {p: b for b in engine.blocks for p in b.parameters.values()}
        stepping = {p: b for p, b in trained.items() if p.grad is not None}
        habits.check_step(team, idle=not stepping)
        if overflow := self._unscale(list(stepping)):
            stepping = {}
        engine.require_finite([p.grad for p in stepping], "gradient")  # type: ignore[misc]
        engine.begin()
        origin = engine.ranks.origin
        decay = 1.0 if self.rounds is None else (1 - (engine.round - origin) / (self.rounds - origin)) ** 2
        local.step(self.optimizer, {p: partial(self._gradient, b, p) for p, b in stepping.items()}, decay)
        for p, b in trained.items():
            b.step_size = 0.0 if overflow else b.lr * decay
            if (engine.steps + 1) % engine.local_steps == 0:
                b.moments = local.second_moments(self.optimizer, p)
        team.moved()
        engine.count(1)

    def _gradient(self, b: FlatBlock, p: Any, rows: Rows) -> Tensor:
        g = p.grad.to_dense().reshape(b.x.shape)[rows]
        return self.method.before_local_step(b, g, rows, self._engine.clock(b))

    def _refresh(self) -> None:
        """Each parameter is a block of its own, so that it stays contiguous, as fused optimizers assume."""
        blocks = self._engine.blocks
        placed = {p for b in blocks for p in b.parameters.values()}
        held = [(p, number) for number, group in enumerate(self.param_groups) for p in group["params"]]
        if thawed := [(p, number) for p, number in held if p.requires_grad and p.numel() and p not in placed]:
            names = {p: name for name, p in self.workers.named_parameters()}
            blocks += [FlatBlock({names[p]: p}, number) for p, number in thawed if p in names]
        for b in blocks:
            b.relink()
            b.lr = float(self.param_groups[b.group].get("lr") or 0.0)


def _shared_with_optimizer(name: str) -> property:
    return property(lambda self: getattr(self.optimizer, name), lambda self, v: setattr(self.optimizer, name, v))


for _name in ("param_groups", "defaults", "state"):
    setattr(Wrapper, _name, _shared_with_optimizer(_name))
