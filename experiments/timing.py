"""Timing on a machine whose speed varies."""

import time
from collections.abc import Callable

import numpy as np
from omegaconf import DictConfig

Step = Callable[[], object]
ENDLESS = 10**9  # rounds, for a run that is only timed


def race(config: DictConfig, steps: list[Step], unit: int = 1, repeats: int | None = None) -> list[float]:
    """Median microseconds per call. The contestants take turns, so that a busy moment hits them alike."""
    calls = []
    for step in steps:
        for _ in range(2):  # The first pass compiles.
            start = time.perf_counter()
            for _ in range(unit):
                step()
        calls.append(unit * max(1, round(config.seconds / (time.perf_counter() - start))))
    times = np.zeros((repeats or config.repeats, len(steps)))
    for repeat, at in np.ndindex(times.shape):
        start = time.perf_counter()
        for _ in range(calls[at]):
            steps[at]()
        times[repeat, at] = (time.perf_counter() - start) / calls[at]
    return (1e6 * np.median(times, axis=0)).tolist()
