"""Dividing the workers of one kernel call among threads.

OpenMP's threads are the first choice. They are torch's own, and they stay awake from one round to the next, where a
pool's fall asleep: on a virtual machine, waking one can cost all that it saves. A pool serves where OpenMP is unsafe.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

_IMPORTED_BY = os.getpid()
_FORKED = 0x40  # Linux's flag PF_FORKNOEXEC


def run(part: Callable[..., bool], whole: Callable[..., None], threads: int, shards: Any, *arguments: Any) -> bool:
    """Whether `part(shards, queue, *arguments)` is true in every thread. `whole` makes those calls under OpenMP."""
    arguments = (np.zeros(1, np.int64), *arguments)
    if threads == 1:
        return part(shards, *arguments)
    if not _openmp_is_safe(os.getpid()):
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
def _openmp_is_safe(process: int) -> bool:
    """It hangs in a forked child. Beyond Linux, Numba and torch may each bring a runtime of their own."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError):
        return False
    if flags & _FORKED or process != _IMPORTED_BY:
        return False
    chosen = torch.get_num_threads()
    numba.get_num_threads()  # This starts Numba's threads, which resets the count that it shares with torch.
    if torch.get_num_threads() != chosen:
        torch.set_num_threads(chosen)
    return numba.threading_layer() != "workqueue"  # That one aborts if two threads call it at once.


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process: a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), "torchdec")
