"""One copy of a model per worker, run as one module."""

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from torchdec.optimizer import batched

_Place = tuple[dict[str, Tensor], str, Tensor, int]


class Workers(nn.Module):
    """`count` copies of a model. Parameters and buffers keep their names and gain a first axis: `[count, *shape]`."""

    _model: nn.Module
    _caller: "_Caller"

    def __init__(self, model: nn.Module, count: int) -> None:
        super().__init__()
        _check_layers(model)
        # deepcopy takes what it finds in its memo as the copy, which keeps tied weights tied.
        memo: dict[int, Any] = {id(b): _stack(b, count) for b in model.buffers()}
        memo |= {id(p): nn.Parameter(_stack(p, count), p.requires_grad) for p in model.parameters()}
        stacked = copy.deepcopy(model, memo)
        for layer in stacked.modules():
            if type(layer) is nn.Linear:
                layer.__class__ = batched.Linear
        # The copy is no child, or every name would gain a prefix. Its tables of tensors and children are shared.
        shared = ("_parameters", "_buffers", "_non_persistent_buffers_set", "_modules", "training")
        vars(self).update(
            {table: getattr(stacked, table) for table in shared}, _model=stacked, _caller=_Caller(stacked)
        )
        self._count = count
        self._observer: Callable[[Any, Any], None] | None = None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Give worker i the i-th of n equal consecutive slices of each tensor; return the outputs as one batch."""
        if len(args) == 1 and not kwargs and isinstance(args[0], Tensor):
            out = self.stacked(self._split(args[0]))
        else:
            args, kwargs = tree_map_only(Tensor, self._split, (args, kwargs))
            out = self.stacked(*args, **kwargs)
        return _merge(out) if isinstance(out, Tensor) else tree_map_only(Tensor, _merge, out)

    def stacked(self, *args: Any, **kwargs: Any) -> Any:
        """The same for tensors of shape `[n, batch, ...]`. Scalars and other arguments go to every worker."""
        single = len(args) == 1 and not kwargs and isinstance(args[0], Tensor) and args[0].dim() > 1
        if single and batched.supports(self._model):
            out = batched.forward(self._model, self._check_stacked(args[0]))
        else:
            out = self._each(_call, args, kwargs)
        if self._observer is not None:
            observe = torch.compiler.disable(self._observer) if torch.compiler.is_compiling() else self._observer
            observe((args, kwargs), out)
        return out

    def train(self, mode: bool = True) -> Self:
        self._model.train(mode)
        return super().train(mode)

    def _each(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """function(model, *args, **kwargs) for each worker's model."""
        plain = not kwargs and all(isinstance(v, Tensor) for v in args)  # Walking a tree costs as much as a layer.
        inputs, layout = (list(args), None) if plain else tree_flatten((args, kwargs))
        sliced = {i: self._check_stacked(v) for i, v in enumerate(inputs) if isinstance(v, Tensor) and v.dim()}
        if any(v.is_sparse for v in sliced.values()):
            raise ValueError("Sparse batches work with nn.Linear, alone or in an nn.Sequential. Use x.to_dense().")
        tensors, places = self._caller.tensors()
        outputs: list[Any] = []

        def one_worker(*own: Tensor) -> Any:
            for i, value in zip(sliced, own[len(tensors) :], strict=True):
                inputs[i] = value
            own_args, own_kwargs = (inputs, {}) if layout is None else tree_unflatten(inputs, layout)
            out = self._caller.call(function, own, places, own_args, own_kwargs)
            if isinstance(out, Tensor):
                return out
            outputs.extend(tree_flatten(out))
            return {i: v for i, v in enumerate(outputs[0]) if isinstance(v, Tensor)}  # vmap returns only tensors

        stacked = torch.vmap(one_worker, randomness="different")(*tensors, *sliced.values())
        if not outputs:
            return stacked
        return tree_unflatten([stacked.get(i, v) for i, v in enumerate(outputs[0])], outputs[1])

    def _split(self, x: Tensor) -> Tensor:
        if not x.dim():
            return x
        n, rows = self._count, x.shape[0]
        if rows % n or not rows:
            raise ValueError(
                f"A batch of {rows} rows does not split among {n} workers. Make the batch size a multiple of {n}, "
                "or use torchdec.WorkerLoader, which also handles shards of unequal size."
            )
        if x.layout == torch.strided:
            return x.view(n, rows // n, *x.shape[1:])
        x = x.to_sparse_coo().coalesce()
        (row, column), each = x.indices(), rows // n
        worker = row // each
        indices, shape = torch.stack([worker, row - worker * each, column]), (n, each, x.shape[1])
        return torch.sparse_coo_tensor(indices, x.values(), shape, check_invariants=False, is_coalesced=True)

    def _check_stacked(self, x: Tensor) -> Tensor:
        if x.shape[0] != self._count:
            raise ValueError(
                f"workers.stacked needs tensors of shape [{self._count}, batch, ...], got {list(x.shape)}. "
                "For an ordinary batch, call workers(x)."
            )
        return x


def named_tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def keeping_random_state(module: nn.Module) -> AbstractContextManager[Any]:
    """Undoes what is drawn inside, on the CPU and on the module's device."""
    device = next(module.parameters()).device
    return torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type)


class _Caller(nn.Module):
    """Runs a function of the model on other tensors, with less overhead than `torch.func.functional_call`."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def tensors(self) -> tuple[list[Tensor], list[_Place]]:
        """The distinct parameters and buffers, and every place that holds one."""
        tables: list[Any] = [table for layer in self.model.modules() for table in (layer._parameters, layer._buffers)]
        held = [(table, name, t) for table in tables for name, t in table.items() if t is not None]
        distinct = {id(t): t for _, _, t in held}
        number = {key: i for i, key in enumerate(distinct)}
        return list(distinct.values()), [(table, name, t, number[id(t)]) for table, name, t in held]

    def call(self, function: Callable[..., Any], others: Any, places: list[_Place], args: Any, kwargs: Any) -> Any:
        try:
            for table, name, _, i in places:
                table[name] = others[i]
            return function(self.model, *args, **kwargs)
        finally:
            for table, name, original, _ in places:
                table[name] = original


def _call(model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    return model(*args, **kwargs)


def _stack(tensor: Tensor, count: int) -> Tensor:
    return tensor.detach().expand(count, *tensor.shape).clone(memory_format=torch.contiguous_format)


def _merge(out: Tensor) -> Tensor:
    return out.flatten(0, 1).contiguous() if out.dim() > 1 else out


def _check_layers(model: nn.Module) -> None:
    """Refuse the layers that cannot run on stacked parameters."""
    for name, layer in model.named_modules():
        fix = None
        if isinstance(layer, nn.modules.lazy.LazyModuleMixin) and layer.has_uninitialized_params():  # type: ignore[misc]
            fix = "Run one batch through the model first, so that its shapes are known."
        elif isinstance(layer, nn.RNNBase | nn.LSTMCell):
            fix = "torch.vmap has no rule for it. Loop over an nn.GRUCell, or a cell made of nn.Linear layers."
        elif isinstance(layer, nn.RReLU):
            fix = "torch.vmap has no rule for it. Use nn.LeakyReLU."
        elif isinstance(layer, nn.SyncBatchNorm):
            fix = "Workers keep their statistics to themselves. Use plain BatchNorm."
        elif (
            isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.momentum is None and layer.track_running_stats
        ):
            fix = "Give it a momentum, such as 0.1."
        elif isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.sparse:
            fix = "Use sparse=False."
        if fix:
            raise ValueError(f"The layer '{name}' ({type(layer).__name__}) cannot be stacked per worker. {fix}")
