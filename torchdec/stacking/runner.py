"""Dealing a call out to the workers, by the quickest way that gives the loop's result."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchdec.stacking import batches, gradients, products, trees, trials, vectorized
from torchdec.stacking.batches import Arguments, Batch
from torchdec.stacking.calls import Call
from torchdec.stacking.joining import Joiner
from torchdec.stacking.lists import Lists
from torchdec.stacking.loop import Loop
from torchdec.stacking.outputs import Outputs, Parts
from torchdec.stacking.undoing import bookmark
from torchdec.support import checks

Watch = Callable[[Outputs], None]
"""Sees the workers' outputs before they are joined."""


class Runner:
    """Runs calls on modules whose tensors are `[count, *shape]`.

    What it remembers follows from the module and the shapes of the arguments, so a resumed run takes the same ways.

    Args:
        batch_dim: the axis of the input that holds the rows. With None, torch's sequence layers tell, or it is 0.
        as_one: whether the workers stand in for the plain model. Then a gradient is `count` times that of the loss,
            which makes it the worker's own, and outputs without rows are combined.
    """

    def __init__(self, count: int, batch_dim: int | None = None, as_one: bool = False) -> None:
        self.count, self.as_one = count, as_one
        self.batch_dim = None if batch_dim is None else checks.whole("batch_dim", batch_dim, minimum=0)
        self.lists = Lists(count)
        self._loop, self._joiner = Loop(count, as_one), Joiner(as_one)
        self._use = partial(gradients.scaled, factor=count if as_one else 1)
        self._axes: dict[Hashable, int] = {}
        self._suits_vmap: dict[Hashable, bool] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Runner, (self.count, self.batch_dim, self.as_one)

    def deal(self, call: Call, arguments: Arguments, watch: Watch | None = None) -> Any:
        """Give each worker its slice of the batch, and return the results as one batch."""
        if self.as_one and self.count == 1:
            whole = partial(self._run_each, call, watch, [arguments])
        elif (x := _for_products(call, arguments)) is not None and not self.batch_dim:
            return products.deal(call.module, x, self.count, self._use, partial(_watched, watch))
        else:
            whole = partial(self._deal_batch, call, arguments, watch)
        return self.lists.run(call, arguments, whole, partial(self._run_each, call, watch))

    def stacked(self, call: Call, arguments: Arguments, watch: Watch | None = None) -> Any:
        """Give worker i entry i of each tensor, and stack the results."""
        leaves, rebuild = trees.flatten(arguments)
        values = list(leaves.values())
        inputs = {i: v for i, v in enumerate(values) if batches.has_rows(v)}
        for v in inputs.values():
            if not isinstance(v, Tensor) or len(v) != self.count:
                raise ValueError(
                    f"workers.stacked needs tensors of shape [{self.count}, batch, ...], got "
                    f"{list(v.shape) if isinstance(v, Tensor) else type(v).__name__}. For an ordinary batch, call "
                    "workers(x)."
                )
        if (x := _for_products(call, arguments)) is not None:
            return _watched(watch, products.forward(call.module, x, self._use))

        def by_loop() -> Outputs:
            own = [rebuild(v[w] if i in inputs else v for i, v in enumerate(values)) for w in range(self.count)]
            return self._loop.run(call, own)

        outputs = self._quickest(call, values, rebuild, inputs, by_loop)
        return self._joined(call, outputs, lambda *_: _stack, watch)

    def join_each(self, call: Call, own: list[Arguments], outputs: Outputs, watch: Watch | None = None) -> Any:
        """Join the outputs of workers that came with a batch each."""
        try:
            read = [self._read(call, arguments) for arguments in own if len(own) > 1]
        except ValueError:  # Each may well have a single graph.
            read = []
        sizes = [batch.rows or 1 for batch in read] or [1] * len(own)
        longest = max(read, key=lambda batch: batch.rows, default=None)
        return self._joined(call, outputs, partial(self._joiner.plan, sizes=sizes, batch=longest), watch)

    def _run_each(self, call: Call, watch: Watch | None, own: list[Arguments]) -> Any:
        return self.join_each(call, own, self._loop.run(call, own), watch)

    def _deal_batch(self, call: Call, arguments: Arguments, watch: Watch | None) -> Any:
        batch = self._read(call, arguments)
        rows = batch.rows if batch.cutters else self.count
        if not rows:
            raise ValueError("The batch is empty, so there is nothing to deal out to the workers.")
        bounds = batches.even_bounds(rows, min(rows, self.count))

        def by_loop() -> Outputs:
            go_back = bookmark(call.module) if 1 < rows < 2 * self.count else None
            try:
                return self._loop.run(call, batch.deal(bounds))
            except ValueError as error:
                if go_back is None or "more than 1 value per channel" not in str(error):
                    raise
            go_back()
            warnings.warn("BatchNorm needs two rows, so a batch this short goes to fewer workers.", stacklevel=2)
            bounds[:] = batches.even_bounds(rows, rows // 2)
            return self._loop.run(call, batch.deal(bounds))

        if rows % self.count or batch.axes.keys() != batch.cutters.keys() or any(batch.axes.values()):
            outputs = by_loop()
        else:
            inputs = {i: batch.leaves[i].unflatten(0, (self.count, -1)) for i in batch.axes}
            outputs = self._quickest(call, batch.leaves, batch.rebuild, inputs, by_loop)
        if self.as_one:
            _check_outputs(call, outputs, dealt=bool(batch.cutters))
        sizes = [stop - start for start, stop in pairwise(bounds)]
        return self._joined(call, outputs, partial(self._joiner.plan, sizes=sizes, batch=batch), watch)

    def _read(self, call: Call, arguments: Arguments) -> Batch:
        layers = list(call.module.modules())

        def read(axis: int) -> Batch:
            return Batch(arguments, call.argument_names, axis, layers, 0 if self.as_one else self.count)

        if self.batch_dim is not None:
            return read(self.batch_dim)
        dims = [(path, v.dim()) for path, v in trees.flatten(arguments)[0].items() if isinstance(v, Tensor)]
        if (key := (call.key, *dims)) not in self._axes:
            self._axes[key] = trials.batch_axis(call, read) if any(dim > 1 for _, dim in dims) else 0
        return read(self._axes[key])

    def _quickest(
        self,
        call: Call,
        leaves: Sequence[Any],
        rebuild: Callable[..., Arguments],
        inputs: dict[int, Tensor],
        by_loop: Callable[[], Outputs],
    ) -> Outputs:
        """Under vmap, unless that fails for these shapes. `inputs` are stacked, by their places among the leaves."""
        key = (call.key, call.module.training, *((i, v.shape, v.dtype, v.layout) for i, v in inputs.items()))
        if self._suits_vmap.get(key) is False or not vectorized.may_suit(call.module):
            return by_loop()

        def one_worker(model: torch.nn.Module, *own: Tensor) -> Any:
            mine = dict(zip(inputs, own, strict=True))
            return call.on(model, rebuild(mine.get(i, leaf) for i, leaf in enumerate(leaves)))

        go_back = bookmark(call.module, buffers=key not in self._suits_vmap)
        try:
            outputs = vectorized.run(call.module, one_worker, list(inputs.values()), self._use)
        except Exception:  # If the fault is the model's own, the loop raises it in plain words.
            go_back()
        else:
            self._suits_vmap[key] = True
            return outputs
        outputs, self._suits_vmap[key] = by_loop(), False
        return outputs

    def _joined(self, call: Call, outputs: Outputs, plan: Callable[[Call, Outputs], Any], watch: Watch | None) -> Any:
        if watch:
            watch(outputs)
        if outputs.assigned:
            self._loop.show(call, outputs.assigned, plan)
        join = plan(call, outputs)
        return outputs.rebuild(join(path, parts) for path, parts in outputs.leaves.items())


def _for_products(call: Call, arguments: Arguments) -> Tensor | None:
    args, kwargs = arguments
    if len(args) != 1 or kwargs or call.method != "__call__" or not isinstance(x := args[0], Tensor):
        return None
    return x if x.dim() > 1 and x.shape[0] and not batches.is_shared(x) and products.supports(call.module) else None


def _check_outputs(call: Call, outputs: Outputs, dealt: bool) -> None:
    if not dealt and any(tensor.dim() > stacked for tensor, stacked in outputs.tensors()):
        raise ValueError("No argument has rows to deal out to the workers. Call eval() first, or use model.module.")
    if dealt and call.method not in ("__call__", "forward") and outputs.leaves.get((), [0])[0] is None:
        raise ValueError(
            f"{call.method}() returned nothing, so it is no function of a batch, but its tensors were dealt out to the "
            "workers as one. Wrap them in torchdec.shared()."
        )


def _stack(path: trees.Path, parts: Parts) -> Any:
    if isinstance(parts, Tensor):
        return parts
    return torch.stack(list(parts)) if isinstance(parts[0], Tensor) else parts[0]


def _watched(watch: Watch | None, out: Tensor) -> Tensor:
    if watch:
        watch(Outputs({(): out}, next))
    return out
