"""Ranks that each hold some of the sites, and tell each other summaries. docs/explanation/security.md lists them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch

from torchdec.comm import Communicator
from torchdec.support.text import capitalized, quoted

T = TypeVar("T")
AGREED = "data/"
"""The prefix of the names under which a job keeps what its founders have found out about their data."""


class _OtherRankFailed(ValueError):
    """Another rank has failed."""


class DistributedStats:
    """`places` are the numbers, among all sites, of those that this rank holds. Every rank must make every call.

    A rank that `is_late` has come after the others have agreed, or resumes. It is told what they have found `once`, and
    its other calls are about its own sites alone.
    """

    def __init__(
        self,
        comm: Communicator | None = None,
        places: Sequence[int] = (0,),
        names: Sequence[str] = (),
        is_late: bool = False,
    ) -> None:
        self.job = comm or Communicator()
        self.comm = Communicator() if is_late else self.job
        self.is_late = is_late
        self.places = list(places)
        self._names = names

    def at(self, places: Sequence[int], names: Sequence[str] = ()) -> "DistributedStats":
        """Return these ranks, holding other sites."""
        return DistributedStats(self.job, places, names, self.is_late)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Return plain data that stays as it was at the job's start. Checkpoints hold it, so keep names and forms."""
        return self.job.once(AGREED + name, compute)

    def site(self, place: int) -> str:
        """Return what messages call a site."""
        return f"the site {quoted(self._names[place])}"

    def all_gather(self, summary: Any) -> list[Any]:
        """Every rank's, which must be plain data."""
        return self._reduce(summary, list)

    def gather_sites(self, summaries: Sequence[Any]) -> list[Any]:
        """From one for each own site, every site's in order. So sums over them are the same on any ranks."""
        gathered = self.all_gather(list(zip(self.places, summaries, strict=True)))
        return [
            summary for _, summary in sorted((entry for own in gathered for entry in own), key=lambda entry: entry[0])
        ]

    def count(self, counts: Any) -> np.ndarray:
        """The sum of every rank's whole numbers."""
        return self._reduce(torch.from_numpy(np.array(counts, np.int64)), sum).numpy()

    def _reduce(self, summary: Any, function: Callable[[list[Any]], Any]) -> Any:
        """Return `function` of every rank's summary. A rank that has failed sends none."""

        def combine(gathered: list[list[Any]]) -> tuple[list[int], Any]:
            failed = [rank for rank, own in enumerate(gathered) if not own]
            return failed, None if failed else function([own[0] for own in gathered])

        failed, result = self.comm.all_reduce_object([summary], combine, "reading the data")
        if failed:
            name = self.comm.name(self.comm.members[failed[0]])
            raise _OtherRankFailed(f"{capitalized(name)} could not use its data. Its own output says why.")
        return result

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """The other ranks learn of an error at their next call, but not its text, which may quote a cell."""
        try:
            yield
            self.all_gather(None)
        except _OtherRankFailed:
            raise
        except ValueError:
            self.comm.all_reduce_object([], lambda gathered: ([self.comm.rank], None), "reading the data")
            raise

    def quantile_bounds(self, columns: Sequence[np.ndarray], share: float) -> tuple[np.ndarray, np.ndarray]:
        """For each column of all ranks' values, the two beside this quantile, and how far it lies between them.

        Ranks find them by bisection, from counts. A column without values has zeros.
        """
        places = np.maximum(self.count([len(column) for column in columns]) - 1, 0) * share
        wanted = np.column_stack([np.floor(places), np.ceil(places)]).astype(np.int64)
        ordered = map(np.sort, columns)
        if self.comm.size == 1:
            found = [column[at] if len(column) else np.zeros(2) for column, at in zip(ordered, wanted, strict=True)]
            return np.reshape(found, (-1, 2)), places % 1
        keys = [_flipped((column + 0.0).view(np.int64)) for column in ordered]
        low, high = (np.full(wanted.shape, _flipped(np.array(end).view(np.int64))) for end in (-np.inf, np.inf))
        while (low < high).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            enough = self.count([own.searchsorted(at, "right") for own, at in zip(keys, middle, strict=True)]) > wanted
            low = np.where(enough, low, np.minimum(middle + 1, high))
            high = np.where(enough, middle, high)
        return np.nan_to_num(_flipped(low).view(np.float64), posinf=0.0), places % 1


def _flipped(bits: np.ndarray) -> np.ndarray:
    """Between a float's bits and a whole number that sorts as the float does, either way."""
    return bits ^ ((bits >> 63) & np.int64(2**63 - 1))
