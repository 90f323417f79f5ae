"""Dividing the workers of one kernel call among threads.

OpenMP's threads are the first choice. They are torch's own, and they stay awake from one round to the next, where a
pool's fall asleep: on a virtual machine, waking one can cost all that it saves. A pool serves where OpenMP is unsafe.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
import torch
from numba import int64
from numba.extending import intrinsic

_WORTH_A_THREAD = 500_000  # multiplications in one call; for fewer, waking a thread costs more than it saves
_IMPORTED_BY = os.getpid()
_FORKED = 0x40  # Linux's flag PF_FORKNOEXEC


@cast(Any, intrinsic)  # Callers leave the first argument out.
def take(typing_context: Any, queue: Any) -> Any:
    """`queue[0]++`, atomically. Threads take one worker at a time, as neither shards nor cores need be alike."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = context.make_array(queue)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", counter, context.get_constant(int64, 1), "monotonic")

    return int64(queue), generate


def worth(multiplications: float, workers: int) -> int:
    """How many threads to use. Workers are independent, so that does not change the result."""
    return max(1, min(torch.get_num_threads(), workers, int(multiplications / _WORTH_A_THREAD)))


def run(part: Callable[..., bool], whole: Callable[..., None], threads: int, shards: Any, *arguments: Any) -> bool:
    """Whether `part(shards, queue, *arguments)` is true in every thread. `whole` makes those calls under OpenMP."""
    arguments = (np.zeros(1, np.int64), *arguments)
    if threads == 1:
        return part(shards, *arguments)
    if not _start_openmp(os.getpid()):
        helpers = [_pool(os.getpid()).submit(part, shards, *arguments) for _ in range(1, threads)]
        return min([part(shards, *arguments), *(helper.result() for helper in helpers)])
    results, available = np.empty(threads, bool), numba.get_num_threads()
    if threads >= available:
        whole(results, shards, arguments)
    else:
        numba.set_num_threads(threads)
        try:
            whole(results, shards, arguments)
        finally:
            numba.set_num_threads(available)
    return all(results.tolist())


@cache
def _start_openmp(process: int) -> bool:
    """Whether it may be used: not in a forked child, nor beyond Linux, where Numba's and torch's may clash."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError):
        return False
    if flags & _FORKED or process != _IMPORTED_BY:
        return False
    with suppress(OSError, AttributeError):
        # torch in a forked child would wait for ever for these threads, so end them first. They restart when needed.
        openmp = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD)
        os.register_at_fork(before=partial(openmp.omp_pause_resource_all, 1))
    chosen = torch.get_num_threads()
    numba.get_num_threads()  # This starts Numba's threads, which resets the count that it shares with torch.
    if torch.get_num_threads() != chosen:
        torch.set_num_threads(chosen)
    return numba.threading_layer() != "workqueue"  # That one aborts if two threads call it at once.


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchdec")
