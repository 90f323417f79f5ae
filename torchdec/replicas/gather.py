"""Choosing how each of a call's outputs is joined."""

import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdec.replicas import reduced, shape_inference
from torchdec.replicas.calls import Call
from torchdec.replicas.gather_graphs import GraphJoin, Way
from torchdec.replicas.outputs import GatherRule, Outputs, Parts, gather_other, rule_from_shapes
from torchdec.replicas.reduced import UnknownReduction
from torchdec.replicas.scatter import Batch, is_sequence
from torchdec.support import pytree

Declared = str | Mapping[Any, str] | None
"""How a script wants outputs without rows joined: one rule for all, or a rule for some keys or places."""

_WITHOUT_ROWS = GatherRule("each")


class NeedsTrace(BaseException):
    """An output has no rows, so the call must be repeated with a record of its reductions."""


class Gatherer:
    """With `drop_in`, an output without rows, such as a loss, is combined. Otherwise the workers' come one by one."""

    def __init__(self, drop_in: bool, declared: Declared = None) -> None:
        self._drop_in = drop_in
        self._declared = declared
        self._known: dict[Hashable, dict[pytree.Path, GatherRule | None]] = {}
        self._operand_rules: dict[Hashable, dict[int, str]] = {}
        self._ways: dict[Hashable, Way] = {}

    def plan(
        self, call: Call, outputs: Outputs, sizes: Sequence[int], batch: Batch | None
    ) -> Callable[[pytree.Path, Parts], Any]:
        """Return a function that joins one leaf of `outputs`. `batch` has rows for a dry run, if there are any.

        Raises:
            NeedsTrace: if `outputs` lack the traces that joining them takes.
        """
        if len(sizes) == 1 and self._drop_in:
            return lambda path, parts: parts[0]
        rules = self._layouts(call, outputs, sizes, batch)
        for path in [path for path, rule in rules.items() if rule == _WITHOUT_ROWS and self._drop_in]:
            if declared := self._declared_for(path):
                rules[path] = GatherRule(declared)
            elif not outputs.traces:
                raise NeedsTrace

        is_split_by_graph = batch is not None and batch.graphs and len(sizes) > 1 and batch.rows == sum(sizes)
        by_graph = GraphJoin(call, batch, sizes, self._ways) if batch and is_split_by_graph else None

        def join(path: pytree.Path, parts: Parts) -> Any:
            if path not in rules:
                return gather_other(parts, sizes, batch.axis if batch else 0)
            if rules[path] == _WITHOUT_ROWS and self._drop_in:
                return self._join_reduced(call, outputs, path, sizes, batch)
            if by_graph and rules[path].kind == "rows" and isinstance(parts[0], Tensor):
                return by_graph(path, rules[path], list(parts))
            return rules[path](parts, sizes)

        return join

    def _layouts(
        self, call: Call, outputs: Outputs, sizes: Sequence[int], batch: Batch | None
    ) -> dict[pytree.Path, GatherRule]:
        """Return where each numeric output has its rows. That follows from shapes, so it is remembered."""
        numeric = outputs.numeric(equal_numbers=self._drop_in and batch is not None)
        axis = batch.axis if batch else 0
        dims = {path: max(getattr(parts[at], "ndim", 0) for at in (0, -1)) for path, parts in numeric.items()}
        if (found := self._known.get(key := (call.key, axis, *dims.items()))) is None:
            found = {path: rule_from_shapes(parts, sizes, axis) for path, parts in numeric.items()}
            is_unclear = batch is not None and (not all(found.values()) or is_sequence(batch.first))
            if batch and (is_unclear or self._drop_in):  # A vector without rows may be as long as a worker's slice.
                with warnings.catch_warnings(action=None if is_unclear and not batch.graphs else "ignore"):
                    tried = self._from_dry_run(call, batch, list(found))
                found = {path: rule or found[path] for path, rule in tried.items()}
            if all(found.values()):
                self._known[key] = found
        return {
            path: found[path] or (GatherRule("rows", 0, dim) if dim else _WITHOUT_ROWS) for path, dim in dims.items()
        }

    def _from_dry_run(self, call: Call, batch: Batch, paths: list[pytree.Path]) -> dict[pytree.Path, GatherRule | None]:
        try:
            return shape_inference.gather_rules(call, batch, paths)
        except ValueError:
            if self._drop_in or batch.axis:
                raise
            return dict.fromkeys(paths, _WITHOUT_ROWS)

    def _declared_for(self, path: pytree.Path) -> str | None:
        if isinstance(self._declared, Mapping):
            return next((self._declared[key] for key in reversed(path) if key in self._declared), None)
        return self._declared

    def _join_reduced(
        self, call: Call, outputs: Outputs, path: pytree.Path, sizes: Sequence[int], batch: Batch | None
    ) -> Any:
        try:
            each = zip(outputs.traces, outputs.leaves[path], strict=True)
            records = [reduced.in_order(trace.node_of(part)) for trace, part in each]
            structures = set(map(reduced.structure, records))
            if len(structures) > 1:
                raise UnknownReduction("the workers have computed it in different ways")
            rules = self._operand_rules.get(key := (call.key, path, *structures))
            if rules is None:
                rules, is_certain = shape_inference.operand_rules(call, batch, path, records[0])
                if is_certain:
                    self._operand_rules[key] = rules
            return reduced.join(records, rules, sizes)
        except UnknownReduction as error:
            which = f"The output {path[-1]!r}" if path else "The output"
            raise ValueError(
                f"{which} of {type(call.module).__name__} has no row for each row of the batch, and the workers' "
                f"values of it cannot be joined into the whole batch's: {error}. Return one value per row and reduce "
                "them outside the model, or pass output_reduction='mean' or 'sum' to decentralize()."
            ) from None
