"""Numba, as the kernels use it. Importing it takes a while, so that waits until a function is compiled."""

import inspect
import pickle
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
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
        kernel = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError):  # There may be nowhere to write the cache, as in a read-only container.
            vars(kernel)["_cache"] = _tolerant_cache()(function)
        return kernel

    return decorate


def compiled_on_first_call(function: Callable[..., Any]) -> Callable[..., Any]:
    kernel = cache(lambda: compiled()(function))
    return lambda *arguments: kernel()(*arguments)


@cache
def _tolerant_cache() -> type:
    """Return Numba's cache, changed so that a full disk or a damaged file costs only the time to compile."""
    from numba.core.caching import FunctionCache

    class TolerantCache(FunctionCache):
        def load_overload(self, *arguments: Any) -> Any:
            try:
                return super().load_overload(*arguments)
            except Exception:  # A file that a crash has cut short can make pickle raise anything.
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                super().save_overload(*arguments)

    return TolerantCache


def _source(module: ModuleType) -> bytes:
    try:
        return inspect.getsource(module).encode()
    except OSError:  # Without source files, Numba keeps nothing on disk either.
        return b""
