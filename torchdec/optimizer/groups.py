"""Parameter groups, which a user may change at any time, as the engine's blocks and their step sizes."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.methods import Scale
from torchdec.methods.base import NO_L1
from torchdec.optimizer.engine import Engine
from torchdec.optimizer.flat import FlatBlock
from torchdec.optimizer.scale import Probe, poor_fit
from torchdec.optimizer.workers import Workers
from torchdec.support import checks


class Groups:
    """`listed` is the optimizer's `param_groups`."""

    def __init__(self, engine: Engine, workers: Workers) -> None:
        self._engine, self._workers = engine, workers
        self.listed: list[dict[str, Any]] = []
        self.scale: Scale | None = None
        self.probe = Probe()
        self._waiting: list[tuple[str, nn.Parameter, int]] = []  # in a group, but frozen so far
        self._automatic: dict[float, float] = {}  # the method's lr, by weight decay

    def checked(self, group: dict[str, Any], model: nn.Module) -> dict[str, Any]:
        """The group with stacked parameters, in the place of the model's or of names, and with sound settings."""
        method, group = self._engine.method, {**group, "params": self._stacked(group["params"], model)}
        for key in ("weight_decay", "l1"):
            group[key] = checks.non_negative(key, group[key])
        method.check(group["weight_decay"])
        given = group["lr"] is not None
        group["lr"] = checks.non_negative("lr", group["lr"]) if given else 1.0
        group["auto_lr"] = not given and method.takes_lr
        if given and not method.takes_lr:
            warnings.warn(f"The method '{method.name}' sets its own step sizes and ignores lr.", stacklevel=3)
        if not given and method.needs_lr:
            raise ValueError("Give an lr for the method's own optimizer: the automatic one is for plain steps.")
        if group["l1"]:
            self._engine.breaks(NO_L1, f"l1 is {group['l1']:g}")
        return group

    def resume(self, scale: Scale | None) -> None:
        """After the groups have grown, or the blocks were loaded."""
        names = {id(p): name for name, p in self._workers.named_parameters()}
        placed = {name for b in self._engine.blocks for name in b.parameters}
        members = [(names[id(p)], p, number) for number, group in enumerate(self.listed) for p in group["params"]]
        self._waiting = [member for member in members if member[0] not in placed]
        self.scale, self._automatic = scale, {}
        unmeasured = scale is None and any(group["auto_lr"] for group in self.listed)
        self._workers._observer = self.probe if unmeasured else None
        self.refresh()

    def refresh(self) -> None:
        if self._waiting:
            thawed: dict[Any, dict[str, nn.Parameter]] = {}
            for name, p, group in self._waiting:
                if p.requires_grad and p.numel():
                    thawed.setdefault((group, p.dtype, p.device), {})[name] = p
            self._engine.blocks += [FlatBlock(parameters, key[0]) for key, parameters in thawed.items()]
            self._waiting = [entry for entry in self._waiting if not entry[1].requires_grad]
        for b in self._engine.blocks:
            b.relink()
            settings = self.listed[b.group]
            b.lr, b.r, b.l1 = float(settings["lr"]), settings["weight_decay"], settings["l1"]
            if settings["auto_lr"] and self.scale is None:
                b.lr = 0.0
            elif settings["auto_lr"] and self.scale:
                b.lr, b.limit = b.lr * self._automatic_lr(self.scale, b.r), self.scale.limit

    @torch.no_grad()
    def measure_scale(self, factor: int) -> None:
        """After a backward pass. `factor` turns a `.grad` into the worker's own gradient."""
        trained = [p for b in self._engine.blocks for p in b.parameters.values() if p.requires_grad]
        if trained and (scale := self.probe.measure(self._workers, trained, factor, self._engine.ranks)):
            self.resume(scale)
            if not scale.linear and (reason := poor_fit(self._workers)):
                warnings.warn(
                    f"The automatic lr is made for linear and shallow models, and this one {reason}, so it may train "
                    "badly. Use torchdec.decentralize with an optimizer such as Adam, or give lr.",
                    stacklevel=5,
                )

    def _automatic_lr(self, scale: Scale, r: float) -> float:
        if r not in self._automatic:
            scale = replace(scale, smoothness=scale.smoothness + r)
            self._automatic[r] = self._engine.method.default_lr(scale, self._engine.transport.network)
        return self._automatic[r]

    def _stacked(self, listed: Any, model: nn.Module) -> list[nn.Parameter]:
        stacked = dict(self._workers.named_parameters(remove_duplicate=False))
        names = {id(p): name for module in (model, self._workers) for name, p in module.named_parameters()}
        chosen = {}
        for p in [listed] if isinstance(listed, Tensor | str) else listed:
            name = p if isinstance(p, str) else names.get(id(p[1] if isinstance(p, tuple) else p))
            if name not in stacked:
                what = repr(p) if isinstance(p, str) else "a tensor"
                raise ValueError(f"A parameter group holds {what}, which is not a parameter of the model.")
            chosen[id(stacked[name])] = stacked[name]
        return list(chosen.values())
