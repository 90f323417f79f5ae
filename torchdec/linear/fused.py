"""Rounds on a linear problem through the compiled kernel, in place of autograd."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.linear import kernel, threads
from torchdec.methods.steps import LocalStep, Rule
from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.problems.objective import Objective
from torchdec.support.sampling import Sampler

_LOSSES = {
    "hinge": kernel.HINGE,
    "absolute": kernel.PINBALL,
    "pinball": kernel.PINBALL,
    "logistic": kernel.LOGISTIC,
    "squared": kernel.SQUARED,
}


class FusedRounds:
    """Calling it runs one round. `features` and `targets` are the rows of this process's workers, in turn."""

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        sampler: Sampler,
        features: Any,
        targets: np.ndarray,
        outputs: int,
        settings: Objective,
    ) -> None:
        self.optimizer, self.engine, self.sampler = optimizer, engine_of(optimizer), sampler
        dtype = self.engine.blocks[0].x.numpy().dtype
        if sparse.issparse(features):
            arrays = features.data.astype(dtype), features.indices.astype(np.uint32), features.indptr.astype(np.int64)
        else:
            arrays = np.ascontiguousarray(features, dtype).ravel(), np.empty(0, np.uint32), np.empty(0, np.int64)
        signed = 2 * targets - 1 if settings.classifies and outputs == 1 else targets
        loss = _LOSSES[settings.loss], *(settings.slopes or (0.0, 0.0))
        self.shards = kernel.Shards(*arrays, signed.astype(dtype), features.shape[1], outputs, *loss)
        self.absent = np.empty((0, 0), dtype)
        self.work = outputs * (len(arrays[0]) / sampler.steps_per_epoch + len(sampler.own) * features.shape[1])

    def __call__(self) -> None:
        engine = self.engine
        due: list[Any] = engine.local_steps_due()
        forms = set(map(_form, due))
        if forms == {None}:
            engine.count(engine.local_steps, used=False)
        elif len(forms) == 1 and isinstance(due[0], Rule):
            self._all_steps(due, engine.local_steps)
        else:
            for _ in range(engine.local_steps):
                engine.step(self._gradients())

    def _all_steps(self, rules: list[Any], steps: int) -> None:
        engine, sampler, first, last = self.engine, self.sampler, rules[0], rules[-1]
        rows, weights = sampler.batch(engine.steps)
        if sampler.steps_per_epoch > 1:
            batches = map(sampler.batch, range(engine.steps, engine.steps + steps))
            rows, weights = map(np.hstack, zip(*batches, strict=True))
        xs = [b.x for b in engine.blocks]
        x, pull, pace, drift, anchor = self._joined(xs), *[self.absent] * 4
        if first.pull is not None:
            pull = self._joined([_spread(rule.pull, own.shape) for rule, own in zip(rules, xs, strict=True)])
        if first.pace is not None:
            pace = _spread(first.pace, (len(x), 1)).numpy()
        if first.drift is not None:
            drift, anchor = (self._joined([rule.drift[part] for rule in rules]) for part in (0, 1))
        settings = np.array([*first[:3], first.proximal_decay, *last[:3], last.proximal_decay], float).reshape(2, 4)
        arguments = (rows, weights, sampler.batch_size, steps, x, pull, pace, drift, anchor, settings)
        if not threads.run(kernel.local_steps, self._threads(steps), self.shards, *arguments, first.proximal_l1):
            engine.refuse(torch.from_numpy(np.isfinite(x.sum(axis=1))))
        for b, rule in zip(engine.blocks, rules, strict=True):
            b.step_size = rule.eta
        if len(rules) > 1:
            for tensors, joined in ((xs, x), ([rule.drift[0] for rule in rules if rule.drift], drift)):
                for tensor, part in zip(tensors, self._parts(joined) if tensors else (), strict=True):
                    tensor.copy_(part)
        engine.count(steps, finite=True)

    def _gradients(self) -> Sequence[Tensor]:
        engine = self.engine
        rows, weights = map(np.ascontiguousarray, self.sampler.batch(engine.steps))

        def at(xs: list[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
            x = self._joined(xs)
            losses, gradients = np.empty(len(x)), np.empty_like(x)
            threads.run(kernel.evaluate, self._threads(1), self.shards, rows, weights, x, losses, gradients)
            return torch.from_numpy(losses), self._parts(gradients)

        if not engine.method.derivative_free:
            return at([b.x for b in engine.blocks])[1]

        def values(shifts: list[Tensor]) -> Tensor:
            return at([b.x + shift for b, shift in zip(engine.blocks, shifts, strict=True)])[0]

        return engine.method.estimate(engine.blocks, values, engine.steps, self.sampler.keys)

    def _joined(self, tensors: list[Tensor]) -> np.ndarray:
        """The blocks side by side: the weight, then the bias. One block is shared, not copied."""
        return (tensors[0] if len(tensors) == 1 else torch.cat(tensors, dim=1)).numpy()

    def _parts(self, joined: np.ndarray) -> Sequence[Tensor]:
        return torch.from_numpy(joined).split([b.x.shape[1] for b in self.engine.blocks], dim=1)

    def _threads(self, steps: int) -> int:
        return threads.worth(self.work * steps, len(self.sampler.own))


def _form(local: LocalStep | None) -> Any:
    """What the weight's and the bias's steps must share for the kernel to take them together."""
    if not isinstance(local, Rule):
        return local
    return local.pull is None, local.pace is None, local.drift is None, local.proximal_l1


def _spread(t: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The kernel neither broadcasts nor checks bounds."""
    return t if t.shape == shape else t.expand(shape).contiguous()
