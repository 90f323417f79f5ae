"""A stand-in for an accelerator. Its tensors hold real numbers, and it refuses what CUDA, MPS or gloo would.

They call themselves "meta", the one other device that every build of torch knows.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("meta")
_T = torch.Tensor
_RACING = ("index_add", "index_add_", "scatter_add", "scatter_add_")
_CROSSING = ("copy_", "index", "index_put_", "_index_put_impl_")  # These may take tensors of the CPU.


def is_there(t):
    return isinstance(t, _T) and not t.is_sparse and getattr(t.untyped_storage(), "is_there", False)


def _placed(t, there):
    if there and t.dtype == torch.float64:
        raise TypeError("The device has no float64.")
    t.untyped_storage().is_there = there
    return t


class _Operations(TorchDispatchMode):
    moving = False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, out = function.overloadpacket.__name__, function(*args, **(kwargs or {}))
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, _T)]
        if self.moving or not any(map(is_there, given)):
            return out
        if name in _RACING:
            raise RuntimeError(f"{name} is not deterministic on the device.")
        if function.namespace == "c10d":
            raise RuntimeError("gloo cannot send a tensor of the device.")
        if name not in _CROSSING and any(t.dim() and not is_there(t) for t in given):
            raise RuntimeError(f"{name} got tensors of two devices.")
        for t in tree_leaves(out) if name != "copy_" else ():
            if isinstance(t, _T):
                _placed(t, True)
        return out


class _Calls(TorchFunctionMode):
    def __init__(self, operations):
        super().__init__()
        self.operations = operations

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, first = dict(kwargs or {}), args[0] if args else None
        if is_there(first):
            if function in (_T.device.__get__, _T.is_cpu.__get__):
                return DEVICE if function == _T.device.__get__ else False
            if function in (_T.numpy, _T.__array__):
                raise TypeError("NumPy cannot read a tensor of the device.")
        if function in (_T.to, _T.cpu):
            other = args[1] if len(args) > 1 else None
            device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **{k: v for k, v in kwargs.items() if k != "copy"})
            there = function != _T.cpu and (is_there(other) or (device == DEVICE if device else is_there(first)))
            if there == is_there(first):
                return first.to(dtype or first.dtype, copy=kwargs.get("copy", False))
            return self._made(there, lambda: first.to(dtype or first.dtype, copy=True))
        if kwargs.get("device") is not None:
            there = torch.device(kwargs.pop("device")) == DEVICE
            return self._made(there, lambda: function(*args, **kwargs).clone())
        out = function(*args, **kwargs)
        return _placed(out, True) if function == _T.new_tensor and is_there(first) else out

    def _made(self, there, make):
        self.operations.moving = True
        try:
            return _placed(make(), there)
        finally:
            self.operations.moving = False


@contextmanager
def accelerator():
    pickled = _T.__reduce_ex__  # It would leave a meta tensor's numbers out.
    saving = mock.patch.object(_T, "__reduce_ex__", lambda t, protocol: pickled(t.cpu(), protocol))
    with saving, _Operations() as operations, _Calls(operations):
        yield DEVICE
