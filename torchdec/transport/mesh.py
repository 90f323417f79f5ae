"""A line to every other rank, made again whenever it fails."""

import atexit
import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from torch import Tensor

from torchdec.transport.door import Door, Greeted
from torchdec.transport.line import ORDERED, RECORD, START, Line, Position

_RETRY = 0.2  # seconds


class Mesh:
    """`lines` has the latest line to each rank. The record that is on `offer` goes to every rank that starts later."""

    def __init__(self, rank: int, size: int, host: str, port: int, timeout: float) -> None:
        self.position: Position = START
        self.lines: dict[int, Line] = {}
        self.late = False  # whether another rank was training when this one started
        self._rank, self._timeout = rank, timeout
        self._record: Tensor | None = None
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._calls = {peer: queue.SimpleQueue[Greeted]() for peer in range(rank + 1, size)}
        self._door = Door(rank, size, host, port, timeout, self._answer)
        self._keepers = [threading.Thread(target=self._keep, args=[p], daemon=True) for p in range(size) if p != rank]
        self._door.open()
        for keeper in self._keepers:
            keeper.start()
        atexit.register(self.close)

    def offer(self, record: Tensor) -> None:
        self._record, self._door.training = record, True

    def wait(self, condition: Callable[[], object], seconds: float) -> bool:
        with self._changed:
            return bool(self._changed.wait_for(condition, max(seconds, 0)))

    def take(self, line: Line, seconds: float) -> Tensor | None:
        """The peer's next message for this position. None if it has gone on without one, or if the line has failed.

        A rank waits only for those that are not ahead of it, so none wait in a circle. One that is alive but takes more
        than `seconds` loses its line.
        """
        inbox = line.inboxes[ORDERED]

        def is_settled() -> bool:
            while inbox and inbox[0][0] < self.position:
                inbox.popleft()
            return bool(inbox) or not line.alive or line.position > self.position

        if not self.wait(is_settled, seconds):
            line.close()
        return inbox.popleft()[1] if inbox and inbox[0][0] == self.position else None

    def close(self) -> None:
        """A thread that is still inside gloo when Python exits would abort the process."""
        atexit.unregister(self.close)
        self._closed.set()
        self._door.close()
        for line in self.lines.copy().values():
            line.close()
        deadline = time.monotonic() + 60 + 10 * self._timeout
        for keeper in self._keepers:
            keeper.join(max(deadline - time.monotonic(), 0))

    def _answer(self, greeted: Greeted) -> None:
        if greeted.rank > self._rank:
            self._calls[greeted.rank].put(greeted)
        else:
            greeted.call.close()

    def _keep(self, peer: int) -> None:
        while not self._closed.is_set():
            if (greeted := self._reach(peer)) is None:
                continue
            line = None
            with closing(greeted.call), suppress(RuntimeError, OSError, ValueError):
                line = Line(greeted.call, int(peer < self._rank), self._timeout, lambda: self.position, self._changed)
            if line is None:
                self._closed.wait(_RETRY)
                continue
            if self._record is not None and not greeted.training:
                line.send(RECORD, self._record)
            with self._changed:
                self.lines[peer], self.late = line, self.late or (greeted.training and self._record is None)
                self._changed.notify_all()
            if self._closed.is_set():
                line.close()
            line.run()

    def _reach(self, peer: int) -> Greeted | None:
        """The higher rank's call makes the line. The lower one's only tells it where to call."""
        if peer < self._rank:
            if (greeted := self._door.dial(peer)) is None:
                self._closed.wait(_RETRY)
            return greeted
        with suppress(queue.Empty):
            return self._calls[peer].get(timeout=_RETRY)
        if greeted := self._door.dial(peer):
            greeted.call.close()
        return None
