"""One copy of a model per worker, run as one module."""

import copy
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchdec.optimizer.tracing import Listeners, traced
from torchdec.stacking import Call, Runner, products, trials, vectorized
from torchdec.stacking.batches import Arguments
from torchdec.stacking.twins import check_layers, stack

_Caller = nn.Module  # Pickles of format 1 name it.


class Workers(nn.Module):
    """`count` copies of a model. Parameters and buffers keep their names and gain a first axis: `[count, *shape]`."""

    _model: nn.Module
    _runner: Runner

    def __init__(self, model: nn.Module, count: int, batch_dim: int | None = None) -> None:
        super().__init__()
        check_layers(model)
        # deepcopy takes what it finds in its memo as the copy, which keeps tied weights tied. It refuses results of
        # autograd, such as a pruned weight.
        kept = (v for layer in model.modules() for v in vars(layer).values() if isinstance(v, Tensor) and v.grad_fn)
        memo: dict[int, Any] = {id(t): t.detach().clone() for t in kept}
        memo |= {id(b): stack(b, count) for b in model.buffers()}
        memo |= {id(p): nn.Parameter(stack(p, count), p.requires_grad) for p in model.parameters()}
        stacked = copy.deepcopy(model, memo)
        # The copy is no child, or every name would gain a prefix. Its tables of tensors and children are shared.
        shared = ("_parameters", "_buffers", "_non_persistent_buffers_set", "_modules", "training")
        vars(self).update({table: getattr(stacked, table) for table in shared}, _model=stacked)
        self._count, self._runner = count, Runner(count, batch_dim)
        self._observer: Any = None  # the `Probe`, until the step size is measured
        self._listeners = Listeners()
        self._traceable = vectorized.may_suit(stacked) and not batch_dim and not trials.time_first(stacked)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {"_runner": Runner(state["_count"]), "_traceable": True, "_listeners": Listeners(), **state}
        )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Give worker i the i-th of n consecutive slices of the batch; return the outputs as one batch."""
        if not torch.compiler.is_compiling():
            return self._run((args, kwargs), dealt=True)
        if not kwargs and self._can_trace(args):
            slices = [x.view(self._count, -1, *x.shape[1:]) for x in args]
            return torch.utils._pytree.tree_map_only(Tensor, _merge, self._traced(slices))
        return torch.compiler.disable(self._run)((args, kwargs), dealt=True)

    def stacked(self, *args: Any, **kwargs: Any) -> Any:
        """The same for tensors of shape `[n, batch, ...]`. Scalars and other arguments go to every worker."""
        if not torch.compiler.is_compiling():
            return self._run((args, kwargs), dealt=False)
        if not kwargs and self._can_trace(args):
            return self._traced(list(args))
        return torch.compiler.disable(self._run)((args, kwargs), dealt=False)

    def train(self, mode: bool = True) -> Self:
        self._model.train(mode)
        return super().train(mode)

    def _run(self, arguments: Arguments, dealt: bool) -> Any:
        watch = None if self._observer is None else partial(self._observer, (*arguments, dealt))
        out = (self._runner.deal if dealt else self._runner.stacked)(Call(self._model), arguments, watch)
        return traced(out, self._listeners if self._observer is None else [*self._listeners, self._observer.hear])

    def _can_trace(self, args: tuple[Any, ...]) -> bool:
        """Whether `torch.compile` can follow: nothing watches, and tensors with the same rows split evenly."""
        if not self._traceable or self._observer is not None:
            return False
        dense = all(isinstance(x, Tensor) and x.dim() > 0 and x.layout == torch.strided for x in args)
        return dense and all(len(x) == len(args[0]) and len(x) % self._count == 0 for x in args)

    def _traced(self, slices: list[Tensor]) -> Any:
        if len(slices) == 1 and slices[0].dim() > 2 and products.supports(self._model):
            return products.forward(self._model, slices[0], lambda p: p)
        return vectorized.traced(self._model, slices)


def _merge(out: Tensor) -> Tensor:
    return out.flatten(0, 1).contiguous() if out.dim() > 1 else out
