"""One copy of a frozen parameter for all workers, until something writes to it.

The parameter has the usual shape, `[workers, *shape]`, with a stride of 0 along the workers. A write in place, such as
the moving average of a target network, first gives each worker a copy of its own.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torchdec._torch.private import ignore_subclasses
from torchdec._torch.subclasses import ALIASES, SavedAsPlain, plain

_WRITING_OPERATORS = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__")
_HARMLESS = ("requires_grad_", "share_memory_", "detach_")


class _Alias(SavedAsPlain):
    """A worker's row of a shared parameter, or with `slice(None)` for the worker, all rows."""

    _owner: Tensor
    _worker: int | slice

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with ignore_subclasses():
            for written in _aliases([args[0] if args and _writes(func) else None, kwargs.get("out")]):
                unshare(_owner_of(written))
            for alias in _aliases([*args, *kwargs.values()]):
                if not is_shared(_owner_of(alias)):
                    _follow_owner(alias)
            out = func(*args, **kwargs)
            if func in ALIASES and isinstance(args[0], _Alias):
                return _alias(out, _owner_of(args[0]), args[0]._worker)
            return out


class _SharedParameter(_Alias, nn.Parameter):
    _worker = slice(None)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return memo.setdefault(id(self), share(nn.Parameter(plain(self)[0].clone(), self.requires_grad), len(self)))


def share(parameter: nn.Parameter, count: int) -> nn.Parameter:
    """Give a plain parameter an axis for this many workers, in place and without copying it."""
    parameter.data = parameter.data.expand(count, *parameter.shape)
    parameter.__class__ = _SharedParameter
    return parameter


def remove_axis(parameter: nn.Parameter) -> None:
    """Undo `share`."""
    parameter.__class__ = nn.Parameter
    parameter.data = parameter.data[0]


def is_shared(tensor: Tensor) -> bool:
    return isinstance(tensor, _SharedParameter)


def unshare(tensor: Tensor) -> None:
    """Give each worker its own copy, if they share one."""
    if is_shared(tensor):
        tensor.__class__ = nn.Parameter
        tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)


def rows(parameter: Tensor) -> tuple[Tensor, ...]:
    """Return each worker's row of a shared parameter."""
    return tuple(_alias(row.data, parameter, worker) for worker, row in enumerate(plain(parameter)))


def assign(stacked: Tensor, values: Tensor) -> None:
    """Write one worker's values, or all workers', into a stacked tensor. It stays shared if they are all the same."""
    if is_shared(stacked):
        each = plain(values).expand(stacked.shape)
        if each.stride(0) == 0 or bool((each == each[0]).all()):
            plain(stacked)[0].copy_(each[0])
            return
    is_itself = (values.data_ptr(), values.numel()) == (stacked.data_ptr(), stacked.numel())  # as one worker's mean
    if not (is_itself and values.is_contiguous() and stacked.is_contiguous()):
        stacked.data.copy_(values)


def _writes(func: Any) -> bool:
    name = getattr(func, "__name__", "")
    if func == Tensor.data.__set__ or name in _WRITING_OPERATORS:  # type: ignore[attr-defined]
        return True
    return name.endswith("_") and not name.endswith("__") and name not in _HARMLESS


def _aliases(values: list[Any]) -> list[_Alias]:
    listed = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [item for items in listed for item in items if isinstance(item, _Alias)]


def _owner_of(alias: Any) -> Tensor:
    return vars(alias).get("_owner", alias)


def _alias(tensor: Any, owner: Tensor, worker: int | slice) -> Tensor:
    tensor.__class__ = _Alias
    tensor._owner = owner
    tensor._worker = worker
    return tensor


def _follow_owner(alias: Any) -> None:
    alias.__class__ = Tensor
    alias.data = alias._owner.data[alias._worker]
