"""What a linear model and any other share: a loss on rows that are dealt to workers."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.optimizer import DecentralizedOptimizer
from torchdec.problems.objective import Objective, one_class_warning
from torchdec.support import checks
from torchdec.support.memory import require_memory
from torchdec.support.sampling import Sampler
from torchdec.training.problem import Plan, Problem


class RowProblem(Problem):
    """Each row has a class from 0 or a value in `targets`, its worker, and a factor on its loss in `weights`."""

    def __init__(
        self,
        settings: Objective,
        features: Any,
        targets: np.ndarray,
        workers: np.ndarray,
        num_workers: int,
        classes: int = 2,
        test: tuple[Any, np.ndarray] | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        order = np.argsort(workers, kind="stable")
        self.settings, self.weight_decay, self.l1, self.test = settings, settings.weight_decay, settings.l1, test
        self.features, self.targets = features[order], targets[order]
        self.weights = np.ones(len(targets)) if weights is None else weights[order]
        self.sizes: list[int] = np.bincount(workers, minlength=num_workers).tolist()
        self.outputs = settings.outputs(classes)
        self.kinks = "" if settings.smooth else settings.loss

    @abstractmethod
    def scores(self, model: Any, features: Any) -> Tensor:
        """`[rows, outputs]`, in float64."""

    @torch.no_grad()
    def metrics(self, model: Any) -> dict[str, float]:
        metrics = self.settings.metrics(self.scores(model, self.features), self.targets, "train")
        if self.test:
            metrics |= self.settings.metrics(self.scores(model, self.test[0]), self.test[1], "test")
        return metrics

    def own_rows(self, optimizer: DecentralizedOptimizer, plan: Plan) -> tuple[Sampler, Any, np.ndarray]:
        """The sampler, features and targets of this process's workers."""
        own = optimizer.own_workers
        padded = f"{len(own):,} shards, each indexed up to the largest's {max(self.sizes):,} rows,"
        require_memory(48 * len(own) * max(self.sizes), plan.max_memory_gb, padded, "Even out the shards")
        rows = self._rows_of(own)
        sampler = Sampler(self.sizes, own, plan.batch_size, plan.seed, self.weights[rows])
        return sampler, self.features[rows], self.targets[rows]

    def one_class_warning(self, model: Any, fix: str) -> str:
        if not self.settings.classifies:
            return ""
        return one_class_warning(self.scores(model, self.features).numpy(), self.targets, fix)

    @staticmethod
    def _precision(dtype: str) -> torch.dtype:
        return getattr(torch, checks.one_of("dtype", dtype, ("float32", "float64")))

    def _rows_of(self, workers: range) -> slice:
        return slice(sum(self.sizes[: workers.start]), sum(self.sizes[: workers.stop]))
