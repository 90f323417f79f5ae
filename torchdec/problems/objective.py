"""The loss on rows, and the penalties."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot, softplus

from torchdec import losses
from torchdec.support import checks
from torchdec.support.text import some

_FEW_PREDICTED = 0.25  # of the rows outside the most predicted class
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
    class_weight: Any = None  # "balanced", or a weight for some of the labels

    def __post_init__(self) -> None:
        checks.one_of("loss", self.loss, ("hinge", "absolute", "pinball", "logistic", "squared"))
        checks.non_negative("weight_decay", self.weight_decay)
        checks.non_negative("l1", self.l1)
        checks.fraction("quantile", self.quantile, zero=False, one=False)
        checks.fraction("selection_threshold", self.selection_threshold, one=False)
        if self.class_weight is not None and not self.classifies:
            raise ValueError(f"class_weight is for classes, but the loss is {self.loss}.")
        if not (self.class_weight in (None, "balanced") or isinstance(self.class_weight, Mapping)):
            raise ValueError(f"class_weight must be 'balanced' or map labels to weights, got {self.class_weight!r}.")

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

    def row_weights(
        self, targets: np.ndarray, labels: Sequence[Any], own: np.ndarray | None = None, totals: Any = None
    ) -> np.ndarray:
        """The rows' `own` weights times their classes'. `totals` are the classes' own weights, if there are more rows.

        As in scikit-learn, "balanced" gives every class the same total, and a label that is left out has 1.
        """
        own = np.ones(len(targets)) if own is None else own
        if self.class_weight is None:
            return own
        totals = np.bincount(targets, own, len(labels)) if totals is None else totals
        if self.class_weight == "balanced":
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, 1)[targets] * own
        weights = np.ones(len(labels))
        for label, weight in self.class_weight.items():
            if not (named := [at for at, known in enumerate(labels) if _is_label(known, label)]):
                raise ValueError(f"class_weight names the label {label!r}, but there are only {some(list(labels))}.")
            weights[named] = checks.non_negative(f"The weight of {label!r}", weight)
        if not weights @ totals:
            raise ValueError("class_weight gives every row the weight 0.")
        return weights[targets] * own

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

    def tally(self, outputs: Tensor, targets: np.ndarray) -> np.ndarray:
        """Sums over rows, for `metrics`: the rows and the right ones of each class, or the rows and their loss."""
        if not self.classifies:
            return np.array([[len(targets)], [self.row_losses(outputs, torch.from_numpy(targets)).sum()]])
        right, kinds = decide(outputs.numpy()) == targets, max(outputs.shape[1], 2) + 1  # An unknown label is −1.
        return np.array([np.bincount(targets + 1, own, kinds) for own in (None, right)])

    def metrics(self, tally: np.ndarray, part: str) -> dict[str, float]:
        counts, sums = tally[:, tally[0] > 0]
        if not self.classifies:
            return {f"loss/{part}": float(sums.sum() / counts.sum())}
        shares = {"accuracy": sums.sum() / counts.sum(), "balanced_accuracy": np.mean(sums / counts)}
        return {f"{kind}/{part}": float(share) for kind, share in shares.items()}

    def penalty(self, x: Tensor) -> Tensor:
        """For each row of the penalised parameters, `[points, d]`."""
        return self.weight_decay / 2 * x.double().square().sum(dim=1) + self.l1 * x.double().abs().sum(dim=1)

    def selected(self, weight: np.ndarray) -> np.ndarray:
        """Which features count: those with a weight above `selection_threshold` times the largest.

        Without a tolerance to pay for zeros, the weights that the L1 penalty removes end up tiny.
        """
        size = np.abs(np.atleast_2d(weight)).max(axis=0)
        return size > self.selection_threshold * size.max()


def decide(scores: np.ndarray) -> np.ndarray:
    """Class numbers from scores."""
    return (scores[:, 0] > 0).astype(np.int64) if scores.shape[1] == 1 else scores.argmax(axis=1)


def one_class_warning(predicted: np.ndarray, true: np.ndarray, fix: str) -> str:
    """From the counts of each class: if nearly all rows get the same, which a high accuracy can hide."""
    share, true_share = predicted.max() / true.sum(), true[predicted.argmax()] / true.sum()
    if 1 - share >= _FEW_PREDICTED * (1 - true_share):
        return ""
    return (
        f"The model predicts one class for {share:.1%} of the training rows, though only {true_share:.1%} have it. "
        f"Judge it by the balanced accuracy, and if classes are rare, {fix}."
    )


def _is_label(known: Any, given: Any) -> bool:
    """A file's labels are text, and a command line turns 1 and +1 into numbers."""
    with suppress(ValueError, TypeError):
        if isinstance(known, str) and not isinstance(given, str) and float(known) == given:
            return True
    return bool(known == given) or (isinstance(known, str) and isinstance(given, bool) and known.title() == str(given))
