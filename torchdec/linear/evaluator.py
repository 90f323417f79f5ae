"""A linear model's scores, and its objective at many points at once."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.linear.rows import rows_of, targets_of
from torchdec.tasks.loss import PiecewiseLinearLoss
from torchdec.tasks.objective import Objective

_MOST_SCORES = 2**22  # Both limits are for one pass over the rows.
_MOST_POINTS = 32
_FEW_POINTS = 8  # With fewer points or scores, finding the linear part costs more than it saves.
_FEW_SCORES = 50_000
_MANY_SCORES = 2**25  # Fewer are not worth compiling a kernel.


class Evaluator:
    """The objective on these rows, in float64.

    All workers' answers on all rows would cost n², but the answers lie close together. Most rows' losses are then
    linear on a ball that holds them all, and add up to one linear function. Only the other rows are gone through.
    """

    def __init__(self, objective: Objective, features: Any, targets: np.ndarray, weights: np.ndarray) -> None:
        self.weights = torch.from_numpy(weights)
        self.objective = objective
        self.features = features
        self.targets = torch.from_numpy(targets)

    @torch.no_grad()
    def __call__(self, weight: Tensor, bias: Tensor) -> Tensor:
        """Return the objective at each of `[points, outputs, features]` and `[points, outputs]`."""
        features = self.features
        targets = self.targets
        weights = self.weights
        total = torch.zeros(len(bias), dtype=torch.float64)
        is_tall = features.shape[0] > features.shape[1]  # Otherwise most rows lie at a kink.
        if is_tall and len(bias) > _FEW_POINTS and len(targets) * bias.numel() > _FEW_SCORES:
            total, remaining = self._linear_part(weight, bias)
            if not remaining.all():
                features = features[remaining.numpy()]
                targets = targets[remaining]
                weights = weights[remaining]
        is_many = is_tall and len(bias) > _MOST_POINTS and len(targets) * len(bias) > _MANY_SCORES
        sums = self._compiled_sums if is_many and isinstance(self.objective.loss, PiecewiseLinearLoss) else self._sums
        total += sums(features, targets, weights, weight, bias)
        together = max(1, _MOST_SCORES // max(weight[:1].numel(), 1))
        penalties = torch.cat([self.objective.penalty(w.flatten(1)) for w in weight.split(together)])
        total.div_(len(self.targets)).add_(penalties)
        return total + self.objective.penalty(bias) if self.objective.penalize_bias else total

    def _sums(self, features: Any, targets: Tensor, weights: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        """Return the rows' summed loss at each point."""
        together = min(max(1, _MOST_SCORES // (max(features.shape) * bias.shape[1])), _MOST_POINTS)
        sums = []
        for w, b in zip(weight.split(together), bias.split(together), strict=True):
            outputs = scores(features, w.flatten(0, 1), b.flatten()).view(len(targets), *b.shape)
            sums.append(weights @ self.objective.loss.values(outputs, targets[:, None].expand(-1, len(b))))
        return torch.cat(sums)

    def _compiled_sums(self, features: Any, targets: Tensor, weights: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        from torchdec.linear import piecewise_linear  # It loads Numba.

        kinks, slopes = targets_of(self.objective.loss, targets.numpy())
        slopes *= weights.numpy()[:, None]
        points = (t.detach()[:, 0].numpy() for t in (weight, bias))
        return torch.from_numpy(piecewise_linear.sums(rows_of(features), kinks, slopes, *points))

    def _linear_part(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Return, at each point, the summed loss of the rows that meet no kink; and which the other rows are."""
        weight_0 = weight.mean(dim=0).double()
        bias_0 = bias.mean(dim=0).double()
        outputs = scores(self.features, weight_0, bias_0)
        kink_distance = self.objective.loss.kink_distance(outputs, self.targets)
        if kink_distance is None:
            return torch.zeros(len(bias), dtype=torch.float64), torch.ones(len(outputs), dtype=torch.bool)

        def offsets() -> Iterator[tuple[Tensor, Tensor]]:
            together = max(1, _MOST_SCORES // weight_0.numel())
            for w, b in zip(weight.split(together), bias.split(together), strict=True):
                yield (w - weight_0).flatten(1), b - bias_0

        radius = torch.cat([torch.hypot(w.norm(dim=1), b.norm(dim=1)) for w, b in offsets()]).max()
        flat = kink_distance > radius * torch.from_numpy(self.row_squares).sqrt()
        with torch.enable_grad():
            loss = (self.objective.loss.values(outputs.requires_grad_(), self.targets) * flat) @ self.weights
            (slopes,) = torch.autograd.grad(loss, outputs)
        gradient = _product(self.features.T, slopes).T.flatten()
        return loss + torch.cat([w @ gradient + b @ slopes.sum(dim=0) for w, b in offsets()]), ~flat

    @cached_property
    def row_squares(self) -> np.ndarray:
        """Each ‖row‖², counting the bias's constant 1."""
        x = self.features
        squares = x.power(2) @ np.ones(x.shape[1]) if sparse.issparse(x) else np.einsum("ij,ij->i", x, x)
        return squares.astype(np.float64) + 1


def scores(features: Any, weight: Tensor, bias: Tensor) -> Tensor:
    """Return `[rows, outputs]`, in float64."""
    return _product(features, weight.detach().double().T).add_(bias.detach())


def _product(features: Any, matrix: Tensor) -> Tensor:
    """Dense rows go through torch: NumPy's threads would compete with those of the training."""
    if sparse.issparse(features):
        return torch.from_numpy(features @ matrix.contiguous().numpy())
    return torch.from_numpy(features).double() @ matrix
