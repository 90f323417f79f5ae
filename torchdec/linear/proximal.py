"""Rounds of `Adaptive` on a linear problem, with its proximal step in place of gradients."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.linear import ascent, threads
from torchdec.linear.metric import Metric, basis
from torchdec.methods import adaptive
from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.problems.objective import Objective
from torchdec.support.randomness import uniform

_MOST_SWING = 100.0  # how far a typical row's β can move its own output, in the problem's unit of distance
_LEAST_SWING = 1e-12
_MOST_DECAY = 0.7  # The weight decay takes an explicit step, which must not overshoot.


class ProximalRounds:
    """Calling it runs one round.

    `features`, `targets` and `weights` are the rows of this process's workers, and `sizes` those of all shards. A step
    of `unit` along a typical row's direction moves its output by the problem's unit of distance, and η starts at
    `first` times that.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        settings: Objective,
        rows: tuple[Any, np.ndarray, np.ndarray],
        sizes: list[int],
        metric: Metric,
        unit: float,
        first: float,
    ) -> None:
        self.optimizer, self._engine, self._longest = optimizer, engine_of(optimizer), max(sizes)
        features, targets, weights = rows
        (b,) = self._engine.blocks
        own, shard, x = optimizer.own_workers, sum(sizes) / len(sizes), b.x
        stiffness = metric.stiffness * max(b.r / (settings.weight_decay or 1), 1)  # See `Problem.penalty_share`.
        self._most = min(_MOST_SWING * unit * shard, _MOST_DECAY / (stiffness or 1e-300))
        self._first = min(first * unit, self._most)
        self._least = _LEAST_SWING * self._first

        ones, outputs = np.ones((len(targets), 1)), x.shape[1] // (features.shape[1] + 1)
        if sparse.issparse(features) or sparse.issparse(metric.inverse):
            a = sparse.hstack([sparse.csr_array(features), sparse.csr_array(ones)], format="csr")
        else:
            a = np.hstack([features, ones])
        packed, inverse = ascent.rows_of(a), ascent.rows_of(metric.inverse)
        directions, squares = ascent.directions(packed, inverse)
        loss, targets, boxes = _loss(settings, targets, outputs)
        self.shards = ascent.Shards(
            *packed,
            *directions,
            *inverse,
            squares=squares,
            pivots=metric.inverse.diagonal()[: features.shape[1] + settings.penalize_bias].copy(),
            weights=weights / shard,
            targets=targets,
            boxes=boxes.astype(x.numpy().dtype).astype(float),  # β must be able to equal them.
            bounds=np.cumsum([0, *sizes[own.start : own.stop]]),
            outputs=outputs,
            loss=loss,
            decay=float(b.r),
            l1=float(b.l1),
        )
        self._basis = basis(metric, outputs) if "compress" in self._engine.setup else None
        self._matrix, self._work = ascent.rows_of(metric.matrix), outputs * a.size + x.numel()

    def __call__(self) -> None:
        engine, own = self._engine, self.optimizer.own_workers
        engine.begin()
        (b,) = engine.blocks
        b.basis = self._basis
        if not hasattr(s := b.state, "beta"):
            adaptive.begin_balancing(b, self._first)
            s.beta = b.x.new_zeros(len(own), self._longest * self.shards.outputs)
            s.pull, s.gamma = torch.zeros_like(b.x), b.x.new_zeros(len(own), b.x.shape[1] if b.l1 else 1)
        adaptive.balance(b, self._squares, self._least, self._most)
        seed = int(uniform(engine.round, "passes")[0] * 2**32)
        state = (t.numpy() for t in (s.eta, b.x, s.y, s.pull, s.beta, s.gamma))
        count = threads.worth(self._work, len(own))
        threads.run(ascent.proximal_steps, count, self.shards, engine.local_steps, seed, *state)
        b.step_size = float(s.eta[0])
        engine.count(engine.local_steps)

    def _squares(self, v: Tensor) -> Tensor:
        return torch.from_numpy(ascent.squares(self._matrix, v.numpy()))


def slopes(optimizer: DecentralizedOptimizer, sizes: list[int], outputs: int) -> np.ndarray | None:
    """β for the rows of this process's workers, if the run keeps any."""
    if (beta := getattr(engine_of(optimizer).blocks[0].state, "beta", None)) is None:
        return None
    padded, own = beta.numpy().reshape(len(beta), -1, outputs), optimizer.own_workers
    return padded[np.arange(padded.shape[1]) < np.c_[sizes[own.start : own.stop]]].astype(float)


def _loss(settings: Objective, targets: np.ndarray, outputs: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The kernel's name for it, its targets, and each row's box."""
    targets, boxes = targets.astype(float), np.tile(settings.slopes or (0.0, 0.0), (len(targets), 1)) * [-1, 1]
    if outputs > 1:
        return ascent.SOFTMAX if settings.smooth else ascent.SIMPLEX, targets, boxes
    if settings.classifies:
        boxes = np.column_stack([-targets, 1 - targets])
        return ascent.LOGISTIC if settings.smooth else ascent.BOX, 2 * targets - 1, boxes
    return ascent.SQUARED if settings.smooth else ascent.BOX, targets, boxes
