"""Former names of the arguments and members of public classes."""

import inspect
from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def block_was_b(function: F) -> F:
    """Let the argument `block` also be passed as `b=`."""

    @wraps(function)
    def either(*args: Any, **kwargs: Any) -> Any:
        if "b" in kwargs:
            kwargs["block"] = kwargs.pop("b")
        return function(*args, **kwargs)

    vars(either)["former_keywords"] = {"b": "block"}
    return cast(F, either)


def alias(name: str) -> Any:
    """Return a property that reads and writes the attribute `name`."""
    return property(lambda self: getattr(self, name), lambda self, value: setattr(self, name, value))


class _OfTheClass:
    """A property that the class has too."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self._read = read

    def __get__(self, instance: Any, kind: type) -> Any:
        return self._read(kind)


class FormerMembers:
    """Gives methods their former members, and takes over those that a subclass defines under a former name."""

    supports_compression = True
    supports_overlap = _OfTheClass(lambda kind: kind.overlap is not None)
    for_real_links = _OfTheClass(lambda kind: kind.supports_peer_loss)
    _former_name = "method"

    def __init_subclass__(cls: Any) -> None:
        own = dict(vars(cls))
        if cls.__module__.startswith("torchdec."):
            for name, member in own.items():
                if inspect.isfunction(member) and name[0] != "_" and "block" in inspect.signature(member).parameters:
                    setattr(cls, name, block_was_b(member))
        if "on_large_gradient" in own:
            cls.brake = cls.on_large_gradient
        elif "brake" in own:
            cls.on_large_gradient = cls.brake
        if "for_real_links" in own and "supports_peer_loss" not in own:
            cls.supports_peer_loss = own["for_real_links"]

        # A subclass of a named method once had that method's name, which its checkpoints hold.
        if cls.__module__ != "torchdec.methods.extras":
            cls._former_name = own.get("name", cls.__name__ if cls._former_name == "method" else cls._former_name)

        if "send_by_link" in own:
            cls.send = lambda self, block, clock: self.send_by_link(block, block.neighbours, clock)
        if "receive_by_link" in own:
            cls.receive = lambda self, block, message, neighbours, clock: self.receive_by_link(block, message, clock)
        if "joint_message" in own:
            cls.send = lambda self, blocks, clock: self.joint_message(blocks, blocks[0].compress, clock.k)[0]
        if "joint_receive" in own:
            cls.receive = lambda self, blocks, message, near, clock: self.joint_receive(blocks, message, near, None)


def _built_in(method: Any, name: str) -> Callable[..., Any]:
    """Return the function that this method inherits from the package."""
    kinds = type(method).__mro__
    return next(
        vars(kind)[name] for kind in kinds if kind.__module__.startswith("torchdec.methods") and name in vars(kind)
    )


class FormerLinkMembers:
    def send_by_link(self, block: Any, links: Any, clock: Any) -> Any:
        return _built_in(self, "send")(self, block, clock)

    def receive_by_link(self, block: Any, message: Any, clock: Any) -> None:
        _built_in(self, "receive")(self, block, message, block.neighbours, clock)


_USUAL_LOCAL_STEPS = 8  # These hooks had no clock.


class FormerJointMembers:
    def joint_message(self, blocks: Any, compress: bool, k: int) -> Any:
        return _built_in(self, "send")(self, blocks, None), None

    def joint_receive(self, blocks: Any, message: Any, neighbours: Any, packer: Any) -> None:
        _built_in(self, "receive")(self, blocks, message, neighbours, SimpleNamespace(T=_USUAL_LOCAL_STEPS))


class FormerBlockMembers:
    link_memory = None


def former_name(method: Any) -> str:
    """Return the name under which earlier releases saved this method's checkpoints."""
    return method._former_name
