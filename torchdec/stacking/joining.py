"""Choosing how each of a call's outputs is joined."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torchdec.stacking import trees, trials
from torchdec.stacking.batches import Batch, is_sequence
from torchdec.stacking.calls import Call
from torchdec.stacking.outputs import Join, Outputs, Parts, evident, join_other


class Joiner:
    """With `as_one`, an output without rows, such as a loss, is combined. Otherwise the workers' come one by one."""

    def __init__(self, as_one: bool) -> None:
        self._as_one = as_one
        self._known: dict[Hashable, dict[trees.Path, Join | None]] = {}

    def plan(
        self, call: Call, outputs: Outputs, sizes: Sequence[int], batch: Batch | None
    ) -> Callable[[trees.Path, Parts], Any]:
        """A function that joins one leaf of `outputs`. `batch` has rows for trials, if there are any."""
        if len(sizes) == 1 and self._as_one:
            return lambda path, parts: parts[0]
        numeric, axis = outputs.numeric(), batch.axis if batch else 0
        dims = {path: max(getattr(parts[at], "ndim", 0) for at in (0, -1)) for path, parts in numeric.items()}
        if (found := self._known.get(key := (call.key, axis, *dims.items()))) is None:
            found = {path: evident(parts, sizes, axis) for path, parts in numeric.items()}
            if batch and (not all(found.values()) or is_sequence(batch.first)):
                found = {path: join or found[path] for path, join in self._tried(call, batch, list(found)).items()}
            if all(found.values()):
                self._known[key] = found
        joins = {path: found[path] or (Join("rows", 0, dim) if dim else Join("mean")) for path, dim in dims.items()}
        if not self._as_one:
            joins = {path: Join("each") if join.kind in ("mean", "sum") else join for path, join in joins.items()}
        return lambda path, parts: joins[path](parts, sizes) if path in joins else join_other(parts, sizes, axis)

    def _tried(self, call: Call, batch: Batch, paths: list[trees.Path]) -> dict[trees.Path, Join | None]:
        try:
            return trials.joins(call, batch, paths)
        except ValueError:
            if self._as_one or batch.axis:
                raise
            return dict.fromkeys(paths, Join("each"))
