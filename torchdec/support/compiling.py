"""Numba, as the kernels use it. Importing it takes a while, so `import torchdec` does not reach this module."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[F], F]:
    """Numba notices a change only in a function's own file, so what a function calls must stand in the same one."""

    def decorate(function: F) -> F:
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Nowhere to write the cache, as in a read-only container.
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return decorate
