"""A linear model under a hinge or pinball loss, on rows that are dealt to workers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from torchdec.linear import exact
from torchdec.linear.objective import Evaluator, Objective, decide, scores
from torchdec.methods import Scale
from torchdec.optimizer import DecentralizedOptimizer
from torchdec.support import checks
from torchdec.support.memory import require_memory
from torchdec.support.sampling import Sampler
from torchdec.training.autograd import autograd_rounds
from torchdec.training.problem import Plan, Problem

_SQUARED_AT_ONCE = 2**22


class LinearProblem(Problem):
    """`targets` are class numbers from 0, or values. `workers` gives each row's worker."""

    def __init__(
        self,
        settings: Objective,
        features: Any,
        targets: np.ndarray,
        workers: np.ndarray,
        num_workers: int,
        classes: int = 2,
        test: tuple[Any, np.ndarray] | None = None,
    ) -> None:
        order = np.argsort(workers, kind="stable")
        self.settings, self.weight_decay, self.l1, self.test = settings, settings.weight_decay, settings.l1, test
        self.features, self.targets = features[order], targets[order]
        self._evaluator = Evaluator(settings, self.features, self.targets)
        self.sizes: list[int] = np.bincount(workers, minlength=num_workers).tolist()
        self.outputs = classes if classes > 2 and settings.slopes is None else 1
        self.size = self.outputs * (features.shape[1] + 1)
        # Regression starts from the best constant, or targets far from zero would spend the run getting there.
        under, over = settings.slopes or (0, 0)
        self.start = float(np.quantile(targets, under / (under + over))) if under else 0.0

    def model(self, dtype: str) -> nn.Module:
        precision = getattr(torch, checks.one_of("dtype", dtype, ("float32", "float64")))
        if not max(self._row_square, np.abs(self.targets).max()) < torch.finfo(precision).max / 1e6:
            raise ValueError(f"The data's values are too large for {dtype}. Scale them down, or standardize them.")
        model = nn.Linear(1, 1, device="meta")  # Its own start would draw from the global random state.
        model.in_features, model.out_features = self.features.shape[1], self.outputs
        model.weight = nn.Parameter(torch.zeros(self.outputs, self.features.shape[1], dtype=precision))
        model.bias = nn.Parameter(torch.full([self.outputs], self.start, dtype=precision))
        return model

    def groups(self) -> list[dict[str, Any]] | None:
        if self.settings.penalize_bias:
            return None
        return [{"params": "weight"}, {"params": "bias", "weight_decay": 0.0, "l1": 0.0}]

    def scale(self) -> Scale:
        """For classes, as the optimizer would measure it. For values, it follows the targets' scale as well."""
        if self.settings.slopes is None:
            value = self._row_square * (1 if self.outputs == 1 else 2**0.5)
        else:
            distance = np.abs(self.targets - np.median(self.targets)).mean() or 1.0
            value = float(self._row_square * max(self.settings.slopes) / distance)
        return Scale(value, linear=True, smoothness=value + self.weight_decay)

    def lipschitz(self) -> float:
        return self._row_square**0.5 * max(self.settings.slopes or [1 if self.outputs == 1 else 2**0.5])

    def rounds(self, optimizer: DecentralizedOptimizer, plan: Plan) -> Callable[[], None]:
        own = optimizer.own_workers
        padded = f"{len(own):,} shards, each indexed up to the largest's {max(self.sizes):,} rows,"
        require_memory(48 * len(own) * max(self.sizes), plan.max_memory_gb, padded, "Even out the shards")
        sampler = Sampler(self.sizes, own, plan.batch_size, plan.seed)
        rows = slice(sum(self.sizes[: own.start]), sum(self.sizes[: own.stop]))
        features, targets = self.features[rows], self.targets[rows]
        if checks.one_of("engine", plan.engine, ("fused", "autograd")) == "autograd":
            return autograd_rounds(optimizer, sampler, features, targets, self.settings.row_losses)
        from torchdec.linear.fused import FusedRounds

        return FusedRounds(optimizer, sampler, features, targets, self.outputs, self.settings.slopes)

    def objectives(self, points: dict[str, Tensor]) -> np.ndarray:
        return self._evaluator(points["weight"], points["bias"]).numpy()

    def metrics(self, model: Any) -> dict[str, float]:
        parts = {"train": (self.features, self.targets)} | ({"test": self.test} if self.test else {})
        metrics = {}
        for name, (features, targets) in parts.items():
            outputs = scores(features, model.weight, model.bias)
            if self.settings.slopes is None:
                metrics[f"accuracy/{name}"] = float(np.mean(decide(outputs.numpy()) == targets))
            else:
                metrics[f"loss/{name}"] = float(self.settings.row_losses(outputs, torch.from_numpy(targets)).mean())
        return metrics

    def optimum(self, insist: bool) -> float | None:
        return exact.optimum(self.settings, self.features, self.targets, self.outputs, insist)

    @cached_property
    def _row_square(self) -> float:
        """mean ‖row‖², counting the bias's constant 1."""
        values = self.features.data if sparse.issparse(self.features) else self.features
        parts = np.array_split(values, 1 + values.size // _SQUARED_AT_ONCE)  # All squares would be a copy of the data.
        with np.errstate(over="ignore"):
            return float(sum(np.square(part).sum() for part in parts) / len(self.targets) + 1)
