"""The objective of a linear model, and its value at many points at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot, softplus

from torchdec import losses
from torchdec.support import checks

_MOST_SCORES, _MOST_POINTS = 2**22, 32  # in one pass over the rows
_FEW_POINTS, _FEW_SCORES = 8, 50_000  # for fewer, finding the linear part costs more than it saves
_LINEAR_ABOVE = 40.0  # softplus equals its argument there, to float64's precision


@dataclass
class Objective:
    """The `problem` config group. With more than two classes, "hinge" is Crammer and Singer's, and "logistic" the
    cross-entropy. "squared" is half the squared error."""

    loss: str = "hinge"
    weight_decay: float = 0.0
    l1: float = 0.0
    quantile: float = 0.5
    penalize_bias: bool = True
    selection_threshold: float = 0.01

    def __post_init__(self) -> None:
        checks.one_of("loss", self.loss, ("hinge", "absolute", "pinball", "logistic", "squared"))
        checks.non_negative("weight_decay", self.weight_decay)
        checks.non_negative("l1", self.l1)
        checks.fraction("quantile", self.quantile, zero=False, one=False)
        checks.fraction("selection_threshold", self.selection_threshold, one=False)

    @property
    def classifies(self) -> bool:
        return self.loss in ("hinge", "logistic")

    @property
    def smooth(self) -> bool:
        return self.loss in ("logistic", "squared")

    @property
    def slopes(self) -> tuple[float, float] | None:
        """The loss per unit of error below and above the target, if that is constant."""
        return {"absolute": (1.0, 1.0), "pinball": (self.quantile, 1 - self.quantile)}.get(self.loss)

    def outputs(self, classes: int) -> int:
        return classes if classes > 2 and self.classifies else 1

    def row_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Of `[..., outputs]` and `[...]`."""
        if self.loss == "squared":
            return (outputs[..., 0] - targets).square() / 2
        if self.loss == "logistic" and outputs.shape[-1] == 1:
            return softplus(torch.where(targets > 0, -outputs[..., 0], outputs[..., 0]), threshold=_LINEAR_ABOVE)
        if self.loss == "logistic":
            return cross_entropy(outputs.flatten(0, -2), targets.flatten(), reduction="none").view(targets.shape)
        if self.loss == "pinball":
            return losses.pinball(outputs, targets, self.quantile, reduction="none")
        if self.loss == "absolute":
            return losses.absolute_error(outputs, targets, reduction="none")
        return (losses.hinge if outputs.shape[-1] == 1 else losses.multiclass_hinge)(outputs, targets, reduction="none")

    def room(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """How far each row of `[rows, outputs]` can move before its loss meets a kink."""
        if outputs.shape[1] == 1:
            return (outputs[:, 0] - (targets if self.slopes else 2 * targets - 1)).abs()
        first, second = (outputs - one_hot(targets.long(), outputs.shape[1])).topk(2).values.T
        return (first - second) / 2**0.5

    def metrics(self, outputs: Tensor, targets: np.ndarray, part: str) -> dict[str, float]:
        if self.classifies:
            return {f"accuracy/{part}": float(np.mean(decide(outputs.numpy()) == targets))}
        return {f"loss/{part}": float(self.row_losses(outputs, torch.from_numpy(targets)).mean())}

    def penalty(self, weight: Tensor, bias: Tensor) -> Tensor:
        """For each of `[points, outputs, features]` and `[points, outputs]`."""
        x = (torch.cat([weight.flatten(1), bias], dim=1) if self.penalize_bias else weight.flatten(1)).double()
        return self.weight_decay / 2 * x.square().sum(dim=1) + self.l1 * x.abs().sum(dim=1)

    def selected(self, weight: np.ndarray) -> np.ndarray:
        """Which features count: those with a weight above `selection_threshold` times the largest.

        Workers' weights are averaged last, so those that the L1 penalty removes end up tiny, not zero.
        """
        size = np.abs(np.atleast_2d(weight)).max(axis=0)
        return size > self.selection_threshold * size.max()


class Evaluator:
    """The objective on these rows, in float64.

    All workers' answers on all rows would cost n², but the answers lie close together. Most rows' losses are then
    linear on a ball that holds them all, and add up to one linear function. Only the other rows are gone through.
    """

    def __init__(self, settings: Objective, features: Any, targets: np.ndarray) -> None:
        self.settings, self.features, self.targets = settings, features, torch.from_numpy(targets)

    @torch.no_grad()
    def __call__(self, weight: Tensor, bias: Tensor) -> Tensor:
        """At each of `[points, outputs, features]` and `[points, outputs]`."""
        features, targets, total = self.features, self.targets, torch.zeros(len(bias), dtype=torch.float64)
        if not self.settings.smooth and len(bias) > _FEW_POINTS and len(targets) * bias.numel() > _FEW_SCORES:
            total, bent = self._linear_part(weight, bias)
            if not bent.all():
                features, targets = features[bent.numpy()], targets[bent]
        together = min(max(1, _MOST_SCORES // (max(features.shape) * bias.shape[1])), _MOST_POINTS)
        for part, w, b in zip(total.split(together), weight.split(together), bias.split(together), strict=True):
            outputs = scores(features, w.flatten(0, 1), b.flatten()).view(len(targets), *b.shape)
            part += self.settings.row_losses(outputs, targets[:, None].expand(-1, len(b))).sum(dim=0)
            part.div_(len(self.targets)).add_(self.settings.penalty(w, b))
        return total

    def _linear_part(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """At each point, the summed loss of the rows that meet no kink; and which the other rows are."""
        weight_0, bias_0 = weight.mean(dim=0).double(), bias.mean(dim=0).double()

        def offsets() -> Iterator[tuple[Tensor, Tensor]]:
            together = max(1, _MOST_SCORES // weight_0.numel())
            for w, b in zip(weight.split(together), bias.split(together), strict=True):
                yield (w - weight_0).flatten(1), b - bias_0

        radius = torch.cat([torch.hypot(w.norm(dim=1), b.norm(dim=1)) for w, b in offsets()]).max()
        outputs = scores(self.features, weight_0, bias_0)
        flat = self.settings.room(outputs, self.targets) > radius * torch.from_numpy(self.row_squares).sqrt()
        with torch.enable_grad():
            loss = (self.settings.row_losses(outputs.requires_grad_(), self.targets) * flat).sum()
            (slopes,) = torch.autograd.grad(loss, outputs)
        gradient = _product(self.features.T, slopes).T.flatten()
        return loss + torch.cat([w @ gradient + b @ slopes.sum(dim=0) for w, b in offsets()]), ~flat

    @cached_property
    def row_squares(self) -> np.ndarray:
        """Each ‖row‖², counting the bias's constant 1."""
        x = self.features
        squares = x.multiply(x).sum(axis=1) if sparse.issparse(x) else np.einsum("ij,ij->i", x, x)
        return squares.astype(np.float64) + 1


def scores(features: Any, weight: Tensor, bias: Tensor) -> Tensor:
    """`[rows, outputs]`, in float64."""
    return _product(features, weight.detach().double().T).add_(bias.detach())


def decide(scores: np.ndarray) -> np.ndarray:
    """Class numbers from scores."""
    return (scores[:, 0] > 0).astype(np.int64) if scores.shape[1] == 1 else scores.argmax(axis=1)


def _product(features: Any, matrix: Tensor) -> Tensor:
    """Dense ones through torch: NumPy's threads would compete with those of the training."""
    if sparse.issparse(features):
        return torch.from_numpy(features @ matrix.contiguous().numpy())
    return torch.from_numpy(features).double() @ matrix
