"""The workers behind a decentralized model: what a call, a load or an `apply` on it means."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from torchdec.optimizer.tracing import Listeners, traced
from torchdec.stacking import Call, Runner, loop
from torchdec.stacking.batches import Arguments
from torchdec.stacking.outputs import Outputs
from torchdec.stacking.twins import HOOKS, Blueprint, Twin, is_derived, is_users, plain_class, stack, users_hooks
from torchdec.stacking.undoing import bookmark
from torchdec.transport import Ranks
from torchdec.wrapping import clipping
from torchdec.wrapping.consensus import Consensus, stamp
from torchdec.wrapping.layers import stacked_class

_ROUNDING = 16  # units in the last place, by which a mean may differ on other ranks


class Team:
    """Converts `root` in place. Its parameters stay the objects that the optimizer and any hooks know."""

    def __init__(self, root: nn.Module, own: range, num_workers: int, ranks: Ranks, batch_dim: int | None) -> None:
        self.root, self.count, self.num_workers, self.ranks = root, len(own), num_workers, ranks
        self.runner = Runner(self.count, batch_dim, as_one=True)
        self.consensus = Consensus(root, ranks)
        self.listeners = Listeners()
        self.loaded: list[Tensor] = []  # the tensors that were given values from a state dict, since the last step
        self.restored = False  # whether the workers came from the optimizer's state dict, since the last step
        self.parameters = list(root.parameters())
        self.until_first_step: list[RemovableHandle] = []
        self._told: set[str] = set()
        self._busy = False

        for p in self.parameters:
            p.grad, p.data = None, stack(p, self.count)
        buffers = {id(b): stack(b, self.count) for b in root.buffers()}
        for layer in root.modules():
            layer._buffers.update({name: buffers.get(id(b)) for name, b in layer._buffers.items()})
            derived = {n: v for n, v in vars(layer).items() if isinstance(v, Tensor) and is_derived(layer, n)}
            vars(layer).update({name: stack(value, self.count) for name, value in derived.items()}, _team=self)
            layer.__class__ = stacked_class(plain_class(layer))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Team":
        new: Team = memo.setdefault(id(self), copy.copy(self))
        memo[id(self.ranks)] = self.ranks
        vars(new).update(copy.deepcopy({**vars(self), "until_first_step": []}, memo))
        return new

    def call(self, module: nn.Module, method: str, arguments: Arguments) -> Any:
        """Hooks of the user's on `module` itself run once, around the whole batch."""
        self._check(module)
        run = self._on_workers if self._trains(module) else self._on_consensus
        if method != "__call__" or not any(is_users(hook) for table in HOOKS for hook in vars(module)[table].values()):
            return run(Call(module, method), arguments)
        shell = object.__new__(nn.Module)
        vars(shell).update(vars(module), **{table: users_hooks(module, table) for table in HOOKS})
        vars(shell)["forward"] = lambda *args, **kwargs: run(Call(module, method), (args, kwargs))
        return shell._call_impl(*arguments[0], **arguments[1])

    def load(self, layer: nn.Module, load: Callable[[nn.Module], None]) -> None:
        """`load` gives values to a plain layer's own tensors, which all workers then take."""
        self.consensus.settle()
        own = [t for t in (*layer._parameters.values(), *layer._buffers.values()) if t is not None]
        with torch.inference_mode(False):
            blueprint = Blueprint(layer)
            tensors = {id(t): _row(t, 0) for t in (*blueprint.parameters, *blueprint.buffers)}
            tensors |= {id(t): copy.deepcopy(tensors[id(t)]) for t in own}
            versions, twin = {id(t): tensors[id(t)]._version for t in own}, Twin(blueprint, tensors)
            with twin.acting() as plain:
                load(plain)
        for t in own:
            if tensors[id(t)]._version != versions[id(t)]:
                self.take(t, tensors[id(t)])
        for (number, table, name), value in twin.new_tensors().items():
            held = vars(blueprint.layers[number])[table]
            if value is not None and held.get(name) is not None and held[name].shape[1:] == value.shape:
                self.take(held[name], value)
            else:
                setattr(blueprint.layers[number], name, value)
        for (number, name), value in twin.new_attributes().items():
            vars(blueprint.layers[number])[name] = value

    @torch.no_grad()
    def take(self, stacked: Tensor, values: Tensor) -> None:
        """Give all workers these values, unless they are just the mean of what the optimizer has restored."""
        values = values.to(stacked)
        if self.restored:
            self.consensus.refresh()
            if _is_close(self.consensus.of(stacked), values):
                return
        stacked.copy_(values)
        self.loaded.append(stacked)

    def apply(self, module: nn.Module, function: Callable[[nn.Module], None]) -> None:
        """On the first worker, and on the others too if that changed its tensors. All draw the same random numbers."""
        self.consensus.settle()
        blueprint, go_back = Blueprint(module), bookmark(module, buffers=False)
        held, twins = (*blueprint.parameters, *blueprint.buffers), []
        rows = {id(t): [_row(t, worker) for worker in range(self.count)] for t in held}
        before = [stamp(rows[id(t)][0][None]) for t in held]
        for worker in range(self.count):
            go_back()
            twins.append(twin := Twin(blueprint, {key: each[worker] for key, each in rows.items()}))
            for layer in twin.layers if worker else ():
                vars(layer).update({table: copy.copy(vars(layer)[table]) for table in HOOKS})
            with twin.acting() as plain:
                plain.apply(function)
            if not twin.new_tensors() and before == [stamp(rows[id(t)][0][None]) for t in held]:
                break
        for p in blueprint.parameters:
            p.requires_grad = rows[id(p)][0].requires_grad
        for (number, name), value in twins[0].new_attributes().items():
            vars(blueprint.layers[number])[name] = value
        unassigned = {id(t): t.data.unbind() for t in held}
        loop.keep_tensors(blueprint.layers, [twin.new_tensors() for twin in twins], unassigned, self.count)
        self.consensus.forget()

    def as_stacked(self, layer: nn.Module, name: str, tensor: Tensor) -> Tensor:
        """A buffer that the script assigns. Pruning makes one that is stacked already."""
        known = (layer._buffers.get(name), *layer._parameters.values())
        return tensor if any(t is not None and t.shape == tensor.shape for t in known) else stack(tensor, self.count)

    def moved(self) -> None:
        self.consensus.forget()
        self.loaded, self.restored = [], False

    def warn_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warnings.warn(message, stacklevel=4)

    def _trains(self, module: nn.Module) -> bool:
        """A layer in eval mode within a model in training mode, such as a frozen BatchNorm, is still in training."""
        return self.num_workers == 1 or module.training or (self.root.training and torch.is_grad_enabled())

    def _on_workers(self, call: Call, arguments: Arguments) -> Any:
        self.consensus.settle()
        if self.count > 1:
            clipping.prepare(self.parameters)
        self._busy = True
        try:
            out = self.runner.deal(call, arguments)
        finally:
            self._busy = False
        return traced(out, self.listeners)

    def _on_consensus(self, call: Call, arguments: Arguments) -> Any:
        twin = self.consensus.twin(call.module, silent=True)

        def run(arguments: Arguments) -> Any:
            with twin.acting() as plain:
                return call.on(plain, arguments)

        def each(own: list[Arguments]) -> Any:
            return self.runner.join_each(call, own, Outputs.of(list(map(run, own))))

        out = self.runner.lists.run(call, arguments, lambda: run(arguments), each)
        if out is None:  # It was called for its effect.
            self.consensus.settle()
        self.consensus.keep(twin, call.module)
        return out

    def _check(self, module: nn.Module) -> None:
        if self._busy or torch._C._current_graph_task_id() != -1:
            raise RuntimeError(
                f"A {type(module).__name__} of a decentralized model was called from within a part of the model that "
                "does not own it, or again during the backward pass. Keep layers in nn.ModuleList, not in a plain list "
                "or a closure, and use activation checkpointing inside the model, not around it."
            )
        if nn.parallel.DistributedDataParallel._get_active_ddp_module() is not None:
            raise RuntimeError(
                "DistributedDataParallel would average the workers' gradients. Remove it, or Lightning's DDP strategy: "
                "decentralize() spreads the workers over torchrun's ranks by itself."
            )
        known = set(map(id, self.parameters))
        for name, layer in module.named_modules():
            attributes = vars(layer)
            new = attributes["_buffers"] and "_team" not in attributes
            if new or any(p is not None and id(p) not in known for p in attributes["_parameters"].values()):
                raise RuntimeError(
                    f"'{name or type(layer).__name__}' got parameters or buffers after decentralize(), which the "
                    "workers do not have. Finish building the model before that call."
                )
            watching = layer is not module and any(map(is_users, attributes["_forward_hooks"].values()))
            if watching and self.count > 1 and self._trains(module):
                self.warn_once(
                    "In training, a forward hook on an inner layer runs once for each worker, on that worker's rows. "
                    "One that keeps only its last output keeps only the last worker's: append to a list instead."
                )


def _row(stacked: Tensor, worker: int) -> Tensor:
    row = stacked.data[worker].data
    return nn.Parameter(row, stacked.requires_grad) if isinstance(stacked, nn.Parameter) else row


def _is_close(a: Tensor, b: Tensor) -> bool:
    if not a.is_floating_point() or not a.numel():
        return torch.equal(a, b)
    return torch.allclose(a, b, 0, _ROUNDING * torch.finfo(a.dtype).eps * float(a.nan_to_num(0, 0, 0).abs().max()))
