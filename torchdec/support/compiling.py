"""Numba, as the kernels use it. Importing it takes a while, so that waits until a function is compiled."""

import inspect
import zlib
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def compiled(uses: Sequence[ModuleType] = (), **options: Any) -> Callable[[F], F]:
    """Return a decorator that compiles a function, and keeps the result on disk.

    Numba notices a change only in a function's own file. So a digest of the modules that it `uses` joins the name under
    which the function is kept.
    """
    import numba

    digest = zlib.crc32(b"".join(_source(module) for module in uses))

    def decorate(function: F) -> F:
        if uses:
            function.__qualname__ += f"_{digest:08x}"
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Nowhere to write the cache, as in a read-only container.
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return decorate


def compiled_on_first_call(function: Callable[..., Any]) -> Callable[..., Any]:
    kernel = cache(lambda: compiled()(function))
    return lambda *arguments: kernel()(*arguments)


def _source(module: ModuleType) -> bytes:
    try:
        return inspect.getsource(module).encode()
    except OSError:  # Without source files, Numba keeps nothing on disk either.
        return b""
