"""All workers in one pass under `torch.vmap`, for the modules on which that is both right and quicker than a loop."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchdec.stacking import trees
from torchdec.stacking.outputs import Outputs
from torchdec.stacking.products import Use
from torchdec.stacking.twins import HOOKS, Blueprint, Twin

_LOOPED_LAYERS = (nn.Embedding, nn.EmbeddingBag, nn.RNNBase)
# vmap joins the workers' tables into one: the padding row is lost, and an id out of range reads a neighbour's row.
_WRONG = (functional.embedding, functional.embedding_bag, torch.embedding, torch.embedding_bag)
_CONVOLUTIONS = (
    torch.conv1d, torch.conv2d, torch.conv3d, torch.conv_transpose1d, torch.conv_transpose2d, torch.conv_transpose3d,
)  # fmt: skip
_LARGE_CONVOLUTION = 3_000_000  # multiplications for one worker; above, a grouped convolution is slower than the loop
_LARGE_INPUT = 50_000  # numbers that one worker gives a layer; above, the loop's overhead is small and its cache helps


class Unsuited(Exception):
    """The call needs the loop."""


def may_suit(module: nn.Module) -> bool:
    """A hook under vmap would see tensors that are of no use outside it."""
    hooked = any(getattr(nn.modules.module, f"_global{table}", None) for table in HOOKS)
    return not hooked and not any(
        isinstance(layer, _LOOPED_LAYERS) or any(getattr(layer, table) for table in HOOKS) for layer in module.modules()
    )


def run(module: nn.Module, call: Callable[..., Any], inputs: Sequence[Tensor], use: Use) -> Outputs:
    """`call(model, *inputs)` for each worker's model and inputs. Raises if the call has any effect but its result."""
    blueprint = Blueprint(module)
    held = [*blueprint.parameters, *blueprint.buffers]
    found: list[Any] = []

    def one_worker(*own: Tensor) -> dict[int, Tensor]:
        twin = Twin(blueprint, dict(zip(map(id, held), own, strict=False)), apart=True)
        with twin.acting() as model, _Screen():
            out = call(model, *own[len(held) :])
        if twin.changed():
            raise Unsuited
        found.extend(trees.flatten(out))
        return _tensors(found[0])

    stacked = [*map(use, blueprint.parameters), *blueprint.buffers, *inputs]
    # Activation checkpointing, which works through such hooks, would fail only in the backward pass.
    with _without_fallback(), torch.autograd.graph.disable_saved_tensors_hooks("The call needs the loop."):
        results, (leaves, rebuild) = torch.vmap(one_worker, randomness="different")(*stacked), found
    count = len(stacked[0])
    return Outputs({path: results.get(i, count * [leaf]) for i, (path, leaf) in enumerate(leaves.items())}, rebuild)


def traced(module: nn.Module, args: Sequence[Tensor]) -> Any:
    """The same with nothing that `torch.compile` could not follow, and so without the checks."""
    tables: list[Any] = [table for layer in module.modules() for table in (layer._parameters, layer._buffers)]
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


@contextmanager
def _without_fallback() -> Iterator[None]:
    """For an operation that it has no rule for, vmap would loop by itself, and warn."""
    functorch: Any = torch._C._functorch
    before = functorch._is_vmap_fallback_enabled()
    functorch._set_vmap_fallback_enabled(False)
    try:
        yield
    finally:
        functorch._set_vmap_fallback_enabled(before)


class _Screen(TorchFunctionMode):
    """Sees each of the model's operations before vmap does."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _WRONG:
            raise Unsuited
        if func is functional.linear and not kwargs:
            return _linear(*args)
        out = func(*args, **(kwargs or {}))
        if func in _CONVOLUTIONS and len(args) > 1 and out.numel() * args[1][0].numel() > _LARGE_CONVOLUTION:
            raise Unsuited
        return out


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """vmap's own rule multiplies in the slow order, and then copies."""
    if x.numel() > _LARGE_INPUT:
        raise Unsuited
    if x.dim() != 2 or weight.dim() != 2 or torch.is_autocast_enabled(x.device.type):
        return functional.linear(x, weight, bias)
    if weight.shape == (1, x.shape[1]) and x.dtype == weight.dtype and x.dtype in (torch.float32, torch.float64):
        out = (x * weight).sum(dim=1, keepdim=True)  # Its backward pass is quicker than a product's.
    else:
        # Flattening and back is free, but makes the input's gradient contiguous, as the activation before needs it.
        out = torch.mm(weight, x.flatten().view(x.shape).T).T
    return (out if bias is None else out + bias).contiguous()


def _tensors(leaves: Mapping[Any, Any]) -> dict[int, Tensor]:
    if any(trees.holds_tensors(leaf) and not isinstance(leaf, Tensor) for leaf in leaves.values()):
        raise Unsuited
    return {i: leaf for i, leaf in enumerate(leaves.values()) if isinstance(leaf, Tensor)}
