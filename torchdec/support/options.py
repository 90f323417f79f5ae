"""Fields of a dataclass of options that say what they mean for resuming a run."""

from dataclasses import MISSING, field, fields
from typing import Any, TypeVar

T = TypeVar("T")


def option(default: T, *, affects_resuming: bool = True, implied: Any = MISSING) -> T:
    """Declare a field. A plain field counts as `option(default)`.

    Args:
        affects_resuming: whether a checkpoint must have been saved with the same value.
        implied: the value of every run whose checkpoint lacks this key. It is the default unless stated, and must be
            stated before the default changes.
    """
    return field(default=default, metadata={"affects_resuming": affects_resuming, "implied": implied})


def plain_value(value: Any) -> Any:
    """Return an option's value as plain data, for checkpoints and ranks to compare."""
    if isinstance(value, dict):
        return {key: plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_value(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "identity") and not isinstance(value, type):
        return value.identity()
    is_plain = value is None or isinstance(value, str | int | float)
    return value if is_plain else getattr(value, "__name__", type(value).__name__)


def free_on_resuming(kind: Any) -> set[str]:
    """Return the names of the fields whose values may differ when a run is resumed."""
    return {own.name for own in fields(kind) if not own.metadata.get("affects_resuming", True)}


def implied_values(kind: Any) -> dict[str, Any]:
    """Return, for each field that affects resuming, the value that a checkpoint without that key was saved with."""
    values = {}
    for own in fields(kind):
        stated = own.metadata.get("implied", MISSING)
        value = own.default if stated is MISSING else stated
        if value is not MISSING and own.name not in free_on_resuming(kind):
            values[own.name] = value
    return values
