"""All workers in one pass under `torch.vmap`, for the modules on which that is both right and quicker than a loop."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchdec._torch import copy_on_write, private
from torchdec._torch.private import HOOK_TABLES
from torchdec.replicas.bmm import Use
from torchdec.replicas.outputs import Outputs
from torchdec.replicas.view import ModuleTemplate, ReplicaView
from torchdec.support import pytree

_LOOPED_LAYERS = (nn.Embedding, nn.EmbeddingBag, nn.RNNBase)
# vmap joins the workers' tables into one: the padding row is lost, and an id out of range reads a neighbour's row.
_WRONG = (functional.embedding, functional.embedding_bag, torch.embedding, torch.embedding_bag)
_CONVOLUTIONS = (
    torch.conv1d, torch.conv2d, torch.conv3d, torch.conv_transpose1d, torch.conv_transpose2d, torch.conv_transpose3d,
)  # fmt: skip
_LARGE_CONVOLUTION = 3_000_000  # multiplications for one worker; above, a grouped convolution is slower than the loop
_LARGE_INPUT = 50_000  # numbers that one worker gives a layer; above, the loop's overhead is small and its cache helps


class NeedsLoop(Exception):
    """The call needs the loop."""


def may_vectorize(module: nn.Module) -> bool:
    """A hook under vmap would see tensors that are of no use outside it."""
    if any(map(copy_on_write.is_shared, module.parameters())):  # vmap would copy them for each worker.
        return False
    return not private.has_global_module_hooks() and not any(
        isinstance(layer, _LOOPED_LAYERS) or any(getattr(layer, table) for table in HOOK_TABLES)
        for layer in module.modules()
    )


def run(module: nn.Module, call: Callable[..., Any], inputs: Sequence[Tensor], use: Use) -> Outputs:
    """`call(model, *inputs)` for each worker's model and inputs. Raises if the call has any effect but its result."""
    template = ModuleTemplate(module)
    held = [*template.parameters, *template.buffers]
    found: list[Any] = []

    def one_worker(*own: Tensor) -> dict[int, Tensor]:
        view = ReplicaView(template, dict(zip(map(id, held), own, strict=False)), detached=True)
        with view.activate() as model, _OperationFilter():
            out = call(model, *own[len(held) :])
        if view.changed():
            raise NeedsLoop
        found.extend(pytree.flatten(out))
        return _tensors(found[0])

    stacked = [*map(use, template.parameters), *template.buffers, *inputs]
    # Activation checkpointing, which works through such hooks, would fail only in the backward pass.
    with private.without_vmap_fallback(), torch.autograd.graph.disable_saved_tensors_hooks("The call needs the loop."):
        results = torch.vmap(one_worker, randomness="different")(*stacked)
        leaves, rebuild = found
    count = len(stacked[0])
    return Outputs({path: results.get(i, count * [leaf]) for i, (path, leaf) in enumerate(leaves.items())}, rebuild)


def traced(module: nn.Module, args: Sequence[Tensor]) -> Any:
    """The same with nothing that `torch.compile` could not follow, and so without the checks."""
    tables: list[Any] = [
        table for layer in module.modules() for table in (private.parameter_table(layer), private.buffer_table(layer))
    ]
    places = [(table, name, t) for table in tables for name, t in table.items() if t is not None]
    distinct = {id(t): t for _, _, t in places}

    def one_worker(*own: Tensor) -> Any:
        others = dict(zip(distinct, own[: len(distinct)], strict=True))
        try:
            for table, name, t in places:
                table[name] = others[id(t)]
            return module(*own[len(distinct) :])
        finally:
            for table, name, t in places:
                table[name] = t

    return torch.vmap(one_worker, randomness="different")(*distinct.values(), *args)


class _OperationFilter(TorchFunctionMode):
    """Sees each of the model's operations before vmap does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # On CUDA, attention under vmap saves too little for its backward pass (pytorch/pytorch#191085).
        is_attention = "attention" in getattr(func, "__name__", "")
        if func in _WRONG or (is_attention and not (args and isinstance(args[0], Tensor) and args[0].is_cpu)):
            raise NeedsLoop
        if func is functional.linear and not kwargs:
            return _linear(*args)
        out = func(*args, **(kwargs or {}))
        if func in _CONVOLUTIONS and len(args) > 1 and out.numel() * args[1][0].numel() > _LARGE_CONVOLUTION:
            raise NeedsLoop
        return out


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """vmap's own rule multiplies in the slow order, and then copies."""
    if x.numel() > _LARGE_INPUT:
        raise NeedsLoop
    if x.dim() != 2 or weight.dim() != 2 or torch.is_autocast_enabled(x.device.type):
        return functional.linear(x, weight, bias)
    if weight.shape == (1, x.shape[1]) and x.dtype == weight.dtype and x.dtype in (torch.float32, torch.float64):
        out = (x * weight).sum(dim=1, keepdim=True)  # Its backward pass is quicker than a product's.
    else:
        # Flattening and back is free, but makes the input's gradient contiguous, as the activation before needs it.
        out = torch.mm(weight, x.flatten().view(x.shape).T).T
    return (out if bias is None else out + bias).contiguous()


def _tensors(leaves: Mapping[Any, Any]) -> dict[int, Tensor]:
    if any(pytree.holds_tensors(leaf) and not isinstance(leaf, Tensor) for leaf in leaves.values()):
        raise NeedsLoop
    return {i: leaf for i, leaf in enumerate(leaves.values()) if isinstance(leaf, Tensor)}
