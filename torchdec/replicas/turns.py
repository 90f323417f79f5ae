"""Which workers get a batch that is too short for all, and which have gone without rows."""

from torch import Tensor


class Turns:
    """A short batch goes to the workers after those that had the last one.

    The turn passes with a backward pass, not with a call: a script may run one batch through several layers.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self.first = 0  # the worker that gets the next short batch's first row
        self._used = 0  # by the short batches since the last backward pass
        self._fed: set[int] | None = None  # None until there is a call

    def note(self, workers: int, outputs: list[Tensor]) -> None:
        """Note a call in which so many workers, from `first` on, have had rows."""
        if self._fed is None:
            self._fed = set()
        if len(self._fed) < self._count:
            stop = self.first + workers
            self._fed.update(range(self.first, min(stop, self._count)), range(min(stop - self._count, self._count)))
        if workers < self._count:
            self._used = max(self._used, workers)
            for out in outputs:
                if out.requires_grad:
                    out.register_hook(self._pass_on)

    def take_unfed(self) -> list[int]:
        """Return the workers that have had no row since this was last asked."""
        fed = self._fed
        self._fed = None
        return [] if fed is None or len(fed) == self._count else sorted(set(range(self._count)) - fed)

    def _pass_on(self, gradient: Tensor) -> None:
        self.first = (self.first + self._used) % self._count
        self._used = 0
