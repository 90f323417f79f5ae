"""What a layer of a decentralized model becomes: a subclass of its class that asks `InPlaceReplicas` how to run.

The script's own objects are converted, so that no reference to a layer or a parameter is left pointing at a model
that does not train.
"""

import copy
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, wraps
from typing import Any

import torch
from torch import Tensor, nn

from torchdec._torch import copy_on_write, private
from torchdec.replicas import libraries, scatter
from torchdec.replicas.conversion import converting
from torchdec.support import pytree

# Their methods run the training, not the model.
_FRAMEWORKS = ("torch.nn.modules.module", "torch.nn.modules.container", "lightning", "pytorch_lightning")
_being_pickled: set[int] = set()


class Stacked:
    """A layer's views have no `_replicas`, and neither has a layer while it acts as one. They behave as ever."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (replicas := vars(self).get("_replicas")) is None:
            return super().__call__(*args, **kwargs)  # type: ignore[misc]
        return eagerly(replicas.call)(self, "__call__", (args, kwargs))

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)  # type: ignore[misc]
        except AttributeError:
            if (
                name not in ("module", "no_sync")
                or (replicas := vars(self).get("_replicas")) is None
                or replicas.module is not self
            ):
                raise
        # As for DistributedDataParallel. Gradients are never sent, so no_sync() has nothing to do.
        return replicas.average.live_module() if name == "module" else nullcontext

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """Right after `__reduce_ex__`, pickle insists that this is the class which that has named."""
        if id(self) in _being_pickled:
            _being_pickled.remove(id(self))
            return type(self)._plain_class  # type: ignore[attr-defined]
        return type(self)

    @__class__.setter
    def __class__(self, kind: type) -> None:
        vars(object)["__class__"].__set__(self, kind)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A pickle holds the plain model, which opens without torchdec."""
        if "_replicas" not in vars(self):
            return object.__new__, (type(self)._plain_class,), self.__getstate__()  # type: ignore[attr-defined]
        recipe = self.__copy__().__reduce_ex__(protocol)
        if protocol >= 2:
            _being_pickled.add(id(self))
        return recipe

    def __copy__(self) -> Any:
        if (replicas := vars(self).get("_replicas")) is None:
            new = object.__new__(type(self)._plain_class)  # type: ignore[attr-defined]
            vars(new).update(vars(self))
            return new
        return replicas.average.view(self).module

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        new: Any = memo.setdefault(id(self), object.__new__(type(self)))
        new.__setstate__(copy.deepcopy(pytree.map_tensors(_without_graph, self.__getstate__()), memo))
        return new

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        if (replicas := vars(self).get("_replicas")) is None:
            return super().state_dict(*args, **kwargs)  # type: ignore[misc]
        with replicas.average.view(self).activate() as plain:
            return plain.state_dict(*args, **kwargs)

    def apply(self, fn: Callable[[nn.Module], None]) -> Any:
        if (replicas := vars(self).get("_replicas")) is None:
            return super().apply(fn)  # type: ignore[misc]
        replicas.apply(self, fn)
        return self

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if (replicas := vars(self).get("_replicas")) is not None and isinstance(tensor, Tensor):
            tensor = replicas.as_stacked(self, name, tensor)
        super().register_buffer(name, tensor, persistent)  # type: ignore[misc]

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)  # type: ignore[misc]
        if (replicas := vars(self).get("_replicas")) is not None:
            replicas.average.zero_grad()

    def train(self, mode: bool = True) -> Any:
        replicas = vars(self).get("_replicas")
        if replicas is None or replicas.module is not self:
            super().train(mode)  # type: ignore[misc]
            return self
        replicas.average.exchange_attributes()
        super().train(mode)  # type: ignore[misc]
        replicas.average.exchange_attributes()
        if not mode and replicas.comm.size > 1:
            replicas.average.refresh()  # Every rank comes by here, but often only the first goes on to test or save.
        return self


@cache
def stacked_class(plain: type[nn.Module]) -> type[nn.Module]:
    """It has the plain class's name, for `print(model)` and for libraries that save it."""
    inherited = {name for base in plain.__mro__ if base.__module__.startswith(_FRAMEWORKS) for name in vars(base)}
    names = {name for name in dir(plain) if name not in inherited and not name.startswith("__")} | {"forward"}
    found = {name: inspect.getattr_static(plain, name) for name in names}
    methods = {
        name: _forwarded(name, function, libraries.purpose(plain, name))
        for name, function in found.items()
        if inspect.isfunction(function)
    }
    known_as = {"__module__": plain.__module__, "__qualname__": plain.__qualname__, "__doc__": plain.__doc__}
    members = {private.LOAD: _load, private.CONVERT: _convert, **methods, **known_as, "_plain_class": plain}
    metaclass: Any = type(plain)
    if _begins_with_slots(plain):  # An object can then only become a class that has its own for the first base.
        return type("StackedFirst", (metaclass,), {"mro": _stacked_first})(plain.__name__, (plain, Stacked), members)
    return metaclass(plain.__name__, (Stacked, plain), members)


def _begins_with_slots(kind: Any) -> bool:
    """Return whether its first bases lead to one without a `__dict__`, such as `ABC` or `Generic`."""
    base = kind.__base__
    return base is not object and (not base.__dictoffset__ or _begins_with_slots(base))


def _stacked_first(kind: Any) -> list[type]:
    """Return the order in which its methods are found."""
    return [kind, Stacked, *kind.__bases__[0].__mro__] if Stacked in kind.__bases__ else type.mro(kind)


def _load(layer: Any, *arguments: Any) -> None:
    """Take the place of the method by which `load_state_dict` gives one layer its own tensors."""
    replicas = vars(layer).get("_replicas")
    if replicas is None:
        getattr(super(Stacked, layer), private.LOAD)(*arguments)
    else:
        replicas.load(layer, lambda plain: getattr(plain, private.LOAD)(*arguments))


def _convert(layer: Any, function: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
    """Take the place of the method by which `to` converts a layer's tensors. One that is shared stays so."""
    shared = [(p, len(p)) for p in private.own_parameters(layer) if copy_on_write.is_shared(p)]
    for p, _ in shared:
        copy_on_write.remove_axis(p)
    try:
        with converting([layer], function) as convert:
            return getattr(super(Stacked, layer), private.CONVERT)(convert, *args, **kwargs)
    finally:
        for p, count in shared:
            copy_on_write.share(p, count)


def _forwarded(name: str, function: Callable[..., Any], purpose: str | None) -> Callable[..., Any]:
    """A method that is given tensors is a function of a batch, like `forward`. Any other acts on the stacked layer."""

    @wraps(function)
    def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        replicas = vars(self).get("_replicas")
        if replicas is not None and purpose:
            return replicas.call_library(self, name, purpose, (args, kwargs))
        if replicas is None or not (name == "forward" or _takes_tensors(args, kwargs)):
            return getattr(super(Stacked, self), name)(*args, **kwargs)
        return eagerly(replicas.call)(self, name, (args, kwargs))

    return method


def _takes_tensors(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    leaves = pytree.flatten((args, {name: v for name, v in kwargs.items() if name != "state_dict"}))[0].values()
    return any(scatter.has_rows(v) or scatter.is_shared(v) for v in leaves if not isinstance(v, nn.Parameter))


def eagerly(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, hidden from `torch.compile` if that is tracing the caller."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _without_graph(t: Tensor) -> Tensor:
    return t if t.is_leaf else t.detach()
