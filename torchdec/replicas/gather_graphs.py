"""Joining the outputs for a batch of graphs: rows return to the batch's order, and numbers to its numbering.

An output's shape tells which lists of nodes or edges it may belong to. The first call of its kind then runs one
worker's model on the pieces and on the whole batch, and keeps the way of joining that gives the same.
"""

import warnings
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import accumulate, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchdec.replicas import shape_inference
from torchdec.replicas.calls import Call
from torchdec.replicas.graphs import Entries
from torchdec.replicas.outputs import GatherRule
from torchdec.replicas.scatter import Batch
from torchdec.support import pytree

_LEAST_ROUNDING = 1e-3  # relative; TF32 must pass


class Way(NamedTuple):
    """How an output is joined. Both are places in lists that are the same for all batches of one kind."""

    entries: int | None  # among `Graphs.lists`. With None, the pieces lie end to end.
    offsets: int | None = None  # among `Graphs.offsets`, if it holds numbers of nodes or graphs


class GraphJoin:
    """Joins the outputs of one call, whose workers had so many graphs each. `known` lasts from call to call."""

    def __init__(self, call: Call, batch: Batch, sizes: Sequence[int], known: dict[Hashable, Way]) -> None:
        self._call = call
        self._batch = batch
        self._sizes = sizes
        self._bounds = [0, *accumulate(sizes)]
        self._known = known

    def __call__(self, path: pytree.Path, rule: GatherRule, parts: Sequence[Tensor]) -> Tensor:
        fitting = self._fitting([part.shape[rule.axis] if part.dim() == rule.dim else 1 for part in parts])
        key = (self._call.key, path, self._is_sorted, *fitting)
        if (way := self._known.get(key)) is None:
            way, is_certain = self._find(path, rule, fitting, holds_numbers=_is_whole(parts[0]))
            if is_certain:
                self._known[key] = way
        return self._join(way, rule, parts)

    def _fitting(self, lengths: list[int]) -> list[int]:
        """Return the places of the lists that have these lengths, without those that equal an earlier one."""
        found: list[int] = []
        for place, entries in enumerate(self._lists):
            if entries.sizes(self._bounds) == lengths and not any(
                (entries.is_sorted and self._lists[other].is_sorted)
                or torch.equal(entries.graph, self._lists[other].graph)
                for other in found
            ):
                found.append(place)
        return found

    def _find(self, path: pytree.Path, rule: GatherRule, fitting: list[int], holds_numbers: bool) -> tuple[Way, bool]:
        """Return the way, and whether no other may be right."""
        which = f"The output {path[-1]!r}" if path else "The output"
        which += f" of {type(self._call.module).__name__}"
        if self._trial is None or path not in self._trial:  # It is random, or exists in training only.
            if len(fitting) > 1 or not (fitting or self._is_sorted):
                raise ValueError(_unclear(which))
            return Way(fitting[0] if fitting else None), True
        *parts, whole = (torch.as_tensor(leaf).detach() for leaf in self._trial[path])
        offsets = [None, *range(len(self._offsets) if holds_numbers else 0)]
        lists: Sequence[int | None] = fitting or (None,)
        ways = [Way(*each) for each in product(lists, offsets)]
        errors = {way: self._error(way, rule, parts, whole) for way in ways}
        allowed = max(torch.finfo(whole.dtype).eps ** 0.5, _LEAST_ROUNDING) if whole.is_floating_point() else 0.0
        if right := [way for way in ways if errors[way] <= allowed]:
            return min(right, key=errors.__getitem__), len({way.entries for way in right}) == 1 and whole.numel() > 0
        if fitting and self._error(Way(None), rule, parts, whole) <= allowed:  # The model sorts them itself.
            return Way(None), True
        in_order = (t.flatten().sort().values for t in (rule(parts, self._sizes), whole))
        is_reordered = shape_inference.relative_error(*in_order) <= allowed
        if holds_numbers or is_reordered or len(fitting) > 1 or not (fitting or self._is_sorted):
            raise ValueError(_unclear(which))
        warnings.warn(
            f"{which} differs from the plain model's. Either a graph's output depends on the other graphs of the "
            "batch, as with a norm layer that is not given `batch`, or an argument holds numbers of nodes. Give such "
            "an argument a name that ends in '_index'.",
            stacklevel=2,
        )
        return ways[0], True

    @cached_property
    def _lists(self) -> list[Entries]:
        return [entries for graphs in self._batch.graphs for entries in graphs.lists]

    @cached_property
    def _is_sorted(self) -> bool:
        return all(entries.is_sorted for graphs in self._batch.graphs for entries in graphs.given)

    @cached_property
    def _trial(self) -> dict[pytree.Path, Sequence[Tensor]] | None:
        return shape_inference.exact_outputs(self._call, [*self._batch.scatter(self._bounds), self._batch.arguments])

    @cached_property
    def _offsets(self) -> list[Sequence[Tensor | int]]:
        return [each for graphs in self._batch.graphs for each in graphs.offsets(self._bounds)]

    def _join(self, way: Way, rule: GatherRule, parts: Sequence[Tensor]) -> Tensor:
        if way.offsets is not None:
            parts = [part + offset for part, offset in zip(parts, self._offsets[way.offsets], strict=True)]
        joined = rule(parts, self._sizes)
        if way.entries is None:
            return joined
        return self._lists[way.entries].restore_order(joined, self._bounds, rule.axis)

    def _error(self, way: Way, rule: GatherRule, parts: list[Tensor], whole: Tensor) -> float:
        try:
            return shape_inference.relative_error(self._join(way, rule, parts), whole)
        except (ValueError, RuntimeError, IndexError):  # The offsets do not fit its shape.
            return torch.inf


def _is_whole(t: Tensor) -> bool:
    return t.dtype in (torch.int32, torch.int64)


def _unclear(which: str) -> str:
    return (
        f"{which} cannot be joined into the plain model's: its rows, or the numbers in it, belong to no list of the "
        "batch's nodes, edges or graphs that could be told. Return a row for each node, edge or graph of the input. "
        "In eval mode, any output works."
    )
