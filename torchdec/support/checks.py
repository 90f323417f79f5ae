"""Argument checks whose errors name the argument, its value and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

_LARGEST_INTEGER = 2**62


def integer(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if int(value) > _LARGEST_INTEGER and name != "seed":  # A seed is only hashed.
        raise ValueError(f"{name} is too large to compute with, got {value!r}.")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    if not _finite(value) or value < 0:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not _finite(value) or value <= 0:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}.")
    return float(value)


def at_least_one(name: str, value: Any) -> float:
    if not _finite(value) or value < 1:
        raise ValueError(f"{name} must be a finite number of at least 1, got {value!r}.")
    return float(value)


def fraction(name: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """A number between 0 and 1; `zero` and `one` say whether the ends are allowed."""
    if not _finite(value) or not (0 < value < 1 or (zero and value == 0) or (one and value == 1)):
        raise ValueError(f"{name} must lie in {'[' if zero else '('}0, 1{']' if one else ')'}, got {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value


def differences(here: dict[str, Any], there: dict[str, Any], where: str) -> str:
    """The settings on which two nested descriptions disagree, as text; empty if there are none."""
    ours = _flat(here)
    theirs = _flat(there)
    found = [
        f"{key} is {ours.get(key, 'not set')} here but {theirs.get(key, 'not set')} {where}"
        for key in {**ours, **theirs}
        if ours.get(key) != theirs.get(key) and not _are_nan(ours.get(key), theirs.get(key))
    ]
    return "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if len(found) > 4 else "")


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):  # A key that is a phrase is followed by a name.
            flat |= _flat(value, f"{key} " if not prefix and str(key).startswith("the ") else f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _are_nan(*values: Any) -> bool:
    """NaN differs from itself. The check of the setting that holds it says what is wrong."""
    return all(isinstance(value, float) and math.isnan(value) for value in values)


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
