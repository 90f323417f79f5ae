"""A step of the user's optimizer on every worker.

The optimizer keeps its state for the stacked parameters, as `[workers, *shape]`; numbers that all workers share, such
as the step count, stay single. It takes the step through a copy that sees other gradients and rows.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn, optim

from torchdec._torch import optimizers, private
from torchdec.engine.buffer import FlatBlock
from torchdec.engine.solver import Context, LocalSolver, Steps, require_finite
from torchdec.methods.block import Rows
from torchdec.methods.schedules import SCHEDULES
from torchdec.mixing.product import column
from torchdec.replicas.view import stack

_ELEMENTWISE = (
    optim.SGD, optim.Adam, optim.AdamW, optim.Adamax, optim.NAdam, optim.RAdam, optim.RMSprop, optim.Adagrad,
    optim.Adadelta, optim.ASGD, optim.Rprop,
)  # fmt: skip
_LARGE = 2**18  # numbers; a larger parameter steps in pieces of this size, which stay in the cache
_COUNTERS = ("step", "mu_product", "eta", "mu")
_SECOND_MOMENTS = ("exp_avg_sq", "exp_inf", "square_avg", "acc_delta", "sum")

Factor = float | np.ndarray  # one for all workers, or one for each
Gradient = Callable[[Rows], Tensor]
"""Gives some workers' gradient of one parameter, as `[workers, size]` or `[size]`."""


class TorchSolver(LocalSolver):
    """Takes one step of the user's optimizer, along the gradients that `Method.before_local_step` returns.

    After an overflow, nothing moves. With `decays`, the step size falls to zero over the run.
    """

    def __init__(self, optimizer: optim.Optimizer, overflow: bool, decays: bool) -> None:
        self._optimizer = optimizer
        self._overflow = overflow
        self._decays = decays

    def prepare(self, context: Context) -> None:
        self._trained = {p: block for block in context.blocks for p in block.parameters.values()}
        self._grads = {p: p.grad for p in self._trained if p.grad is not None and not self._overflow}
        with torch.no_grad(), private.ignore_subclasses():
            require_finite(context, list(self._grads.values()), "gradient")
            workload = context.workload
            # Most optimizers are blind to a gradient's scale, so they get a weight as a factor on their step.
            self._factors = None if type(self._optimizer) is optim.SGD else workload.factors
            for block in context.blocks:
                block.weights = None if self._factors is None else column(self._factors, block.x.real)
            for p, grad in self._grads.items() if not workload.is_even or workload.factors is not None else ():
                block = self._trained[p]
                g = grad.to_dense().reshape(block.x.shape)
                self._grads[p] = workload.gradient(block, g, context.steps, is_weighted=self._factors is None)

    def tables(self) -> list[dict[str, Any]]:
        return [self._optimizer.state[p] for p in self._trained if p in self._optimizer.state]

    def take_steps(self, context: Context) -> Steps:
        decay = 1.0
        if self._decays and context.blocks:
            decay = SCHEDULES["quadratic"](1.0, 0.0, context.clock(context.blocks[0]))
        gradients = {p: partial(self._gradient, context, self._trained[p], grad) for p, grad in self._grads.items()}
        with torch.no_grad(), private.ignore_subclasses():
            _step(self._optimizer, gradients, decay if self._factors is None else decay * self._factors)
        ends_round = (context.steps + 1) % context.local_steps == 0
        for p, block in self._trained.items():
            block.step_size = 0.0 if self._overflow else block.lr * decay
            if ends_round:
                block.moments = _second_moments(self._optimizer, p)
        return Steps(1)

    def _gradient(self, context: Context, block: FlatBlock, grad: Tensor, rows: Rows) -> Tensor:
        g = grad.to_dense().reshape(block.x.shape)[rows]
        if context.repeats:  # Some optimizers overwrite it.
            g = g.clone()
        if block.l1:
            maximizes = self._optimizer.param_groups[block.group].get("maximize")
            g = g.add(block.x[rows].sign(), alpha=-block.l1 if maximizes else block.l1)
        corrected = context.method.before_local_step(block, g, rows, context.clock(block))
        if self._factors is not None and corrected is not g:
            raise ValueError(
                f"The method '{context.method.name}' corrects the gradients, so weight= needs torch.optim.SGD with it."
            )
        offset = context.method.gradient_offset(block, rows)
        return corrected if offset is None else corrected - offset


def check(optimizer: optim.Optimizer) -> None:
    name = type(optimizer).__name__
    if isinstance(optimizer, optim.LBFGS):
        raise ValueError("LBFGS searches along one line for all parameters, so it cannot take the workers' own steps.")
    if isinstance(optimizer, optim.SparseAdam):
        raise ValueError("The workers' gradients are dense, which SparseAdam does not take. Use Adam.")
    if any(isinstance(value, optim.Optimizer) for value in vars(optimizer).values()):
        raise ValueError(f"{name} wraps another optimizer. Pass that one to decentralize(), and wrap the result.")


def check_parameters(parameters: Iterable[Tensor], model: nn.Module) -> None:
    known = set(map(id, model.parameters()))
    for p in parameters:
        if id(p) not in known:
            raise ValueError(
                f"The optimizer holds a tensor of shape {list(p.shape)} that is not a parameter of the model. To train "
                "several modules, pass them together as an nn.ModuleList."
            )


def _second_moments(optimizer: optim.Optimizer, p: Tensor) -> tuple[Tensor, ...]:
    """Return the state by which an adaptive optimizer divides its steps, as `[workers, size]`."""
    state = optimizer.state.get(p, {})
    found = [state[key] for key in _SECOND_MOMENTS if isinstance(state.get(key), Tensor)]
    found = [v for v in found if v.shape == p.shape and v.is_contiguous()]
    # For a complex parameter, torch keeps the moments of the real and the imaginary part in one complex number.
    return tuple((torch.view_as_real(v) if v.is_complex() else v).view(len(v), -1) for v in found)


def rows_of_state(state: dict[str, Any], rows: slice | Tensor) -> dict[str, Any]:
    return {key: v[rows] if isinstance(v, Tensor) and key not in _COUNTERS else v for key, v in state.items()}


def stack_state(optimizer: optim.Optimizer, count: int) -> None:
    """Give every worker the state that the optimizer has for the plain parameters."""
    for state in optimizer.state.values():
        state.update({k: stack(v, count) for k, v in state.items() if isinstance(v, Tensor) and k not in _COUNTERS})


def _step(optimizer: optim.Optimizer, gradients: Mapping[Any, Gradient], factor: Factor) -> None:
    """Take one step on the given parameters, with each group's lr multiplied by `factor`."""
    if isinstance(factor, np.ndarray) and (factor == factor[0]).all():
        factor = float(factor[0])
    if type(optimizer) not in _ELEMENTWISE:  # It may take norms, or treat a matrix as one.
        if gradients:
            _step_in_parts(optimizer, gradients, list(range(len(next(iter(gradients))))), factor)
        return
    small = {p: g for p, g in gradients.items() if p[0].numel() < _LARGE or not p.is_cpu}
    _step_in_parts(optimizer, small, [slice(None)], factor)
    for p in gradients.keys() - small.keys():
        pieces = [(i, slice(at, at + _LARGE)) for i in range(len(p)) for at in range(0, p[0].numel(), _LARGE)]
        _step_in_parts(optimizer, {p: gradients[p]}, pieces, factor)


def _step_in_parts(
    optimizer: optim.Optimizer, gradients: Mapping[Tensor, Gradient], parts: Sequence[Rows], factor: Factor
) -> None:
    states = []
    settings = []
    for rows in parts:
        own = {p: _part(p.detach(), rows) for p in gradients}
        copied = optimizers.without_hooks(optimizer)  # The hooks run around the wrapper's step.
        copied.state = defaultdict(dict)
        copied.param_groups = [
            {**group, "params": [own[p] for p in group["params"] if p in own]} for group in optimizer.param_groups
        ]
        scale: Any = factor if isinstance(factor, float) else factor[rows[0] if isinstance(rows, tuple) else rows]
        if np.ndim(scale) == 0 and scale != 1:
            for group in copied.param_groups:
                group["lr"] = group["lr"] * float(scale)
        for p, view in own.items():
            view.grad = gradients[p](rows).view_as(view)
            copied.state[view] = {key: _own(key, v, rows) for key, v in optimizer.state.get(p, {}).items()}
        given = {p: dict(copied.state[view]) for p, view in own.items()}
        before = {view: view.clone() for view in own.values()} if np.ndim(scale) else {}
        type(optimizer).step(copied)
        for view, start in before.items():  # The workers have stepped with one lr.
            view.lerp_(start, column(1 - scale, view).view(-1, *[1] * (view.dim() - 1)))
        states.append({p: (given[p], copied.state[view]) for p, view in own.items()})
        settings.append([{k: v for k, v in g.items() if k not in ("params", "lr")} for g in copied.param_groups])

    for p in gradients:
        for key in states[0][p][1]:
            former, after = ([state[p][when].get(key) for state in states] for when in (0, 1))
            if key in _COUNTERS or not all(
                isinstance(v, Tensor) and v is old for v, old in zip(after, former, strict=True)
            ):
                optimizer.state[p][key] = _gathered(optimizer, key, after, parts[0], p)
    # Some optimizers count their steps in the groups, or in themselves.
    for group, *each in zip(optimizer.param_groups, *settings, strict=True):
        group.update({key: _common(optimizer, key, [own[key] for own in each]) for key in each[0]})
    vars(optimizer).update({k: v for k, v in vars(copied).items() if isinstance(v, int | float)})


def _part(stacked: Tensor, rows: Rows) -> Tensor:
    return stacked.view(len(stacked), -1)[rows] if isinstance(rows, tuple) else stacked[rows]


def _own(key: str, value: Any, rows: Rows) -> Any:
    if isinstance(rows, slice):
        return value
    if not isinstance(value, Tensor):
        return copy.deepcopy(value)
    return value.clone() if key in _COUNTERS else _part(value, rows)


def _gathered(optimizer: optim.Optimizer, key: str, values: list[Any], rows: Rows, p: Tensor) -> Any:
    if isinstance(rows, slice) or key in _COUNTERS:
        return values[0]
    if not isinstance(values[0], Tensor):
        return _common(optimizer, key, values)
    return torch.cat(values).view_as(p) if isinstance(rows, tuple) else torch.stack(values)


def _common(optimizer: optim.Optimizer, key: str, values: list[Any]) -> Any:
    if not all(value is values[0] or repr(value) == repr(values[0]) for value in values):
        raise ValueError(
            f"{type(optimizer).__name__} keeps '{key}', which differs between workers and is no tensor in the "
            "state. It cannot take the workers' steps."
        )
    return values[0]
