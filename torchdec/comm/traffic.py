"""Counting the bytes that a rank sends, by what they are for."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

PURPOSES = ("rounds", "setup", "certificate", "logging", "results")
"""Reading the data counts as "setup", and checkpoints count as "results"."""
_USUAL = "setup"


class Traffic:
    def __init__(self) -> None:
        self.sent = dict.fromkeys(PURPOSES, 0)
        self.seconds_waited = 0.0  # for the messages of rounds
        self._purpose = _USUAL

    def add(self, size: int, purpose: str | None = None) -> None:
        self.sent[purpose or self._purpose] += size

    @contextmanager
    def counted_as(self, purpose: str, unless_set: bool = False) -> Iterator[None]:
        """Let the messages within this context have this purpose, unless they name their own."""
        former = self._purpose
        self._purpose = former if unless_set and former != _USUAL else purpose
        try:
            yield
        finally:
            self._purpose = former


class WaitingClock:
    """The share of its time in which a rank waits for its neighbours' messages."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._first = self._last = self._reading()

    def overall(self) -> float:
        return self._share_since(self._first)

    def since_last(self) -> float:
        share = self._share_since(self._last)
        self._last = self._reading()
        return share

    def _reading(self) -> tuple[float, float]:
        return self._traffic.seconds_waited, time.perf_counter()

    def _share_since(self, former: tuple[float, float]) -> float:
        waited, now = self._reading()
        return (waited - former[0]) / max(now - former[1], 1e-9)


def total(counts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Return the sum of several ranks' counts."""
    return {purpose: sum(own.get(purpose, 0) for own in counts) for purpose in PURPOSES}
