"""What a linear model and any other share: a loss on rows that are dealt to workers."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.optimizer import DecentralizedOptimizer
from torchdec.problems.holding import Holding
from torchdec.problems.objective import Objective, decide, one_class_warning
from torchdec.support import checks
from torchdec.support.memory import require_memory
from torchdec.support.sampling import Sampler
from torchdec.training.problem import Plan, Problem


class RowProblem(Problem):
    """Each row has a class from 0 or a value in `targets`, its worker, and a factor on its loss in `weights`.

    With a `holding`, the rows are those of this rank's workers, and the test rows may be none.
    """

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
        holding: Holding | None = None,
    ) -> None:
        order = np.argsort(workers, kind="stable")
        self.settings, self.weight_decay, self.l1, self.test = settings, settings.weight_decay, settings.l1, test
        self.features, self.targets = features[order], targets[order]
        self.weights = np.ones(len(targets)) if weights is None else weights[order]
        self.holding = holding or Holding(np.bincount(workers, minlength=num_workers).tolist())
        self.sizes = self.holding.sizes
        if self.holding.is_partial:
            self.workers_per_rank, self.order = self.holding.workers_per_rank, self.holding.order
        self.outputs = settings.outputs(classes)
        self.kinks = "" if settings.smooth else settings.loss

    @abstractmethod
    def scores(self, model: Any, features: Any) -> Tensor:
        """`[rows, outputs]`, in float64."""

    @torch.no_grad()
    def metrics(self, model: Any) -> dict[str, float]:
        metrics: dict[str, float] = {}
        for part, rows in {"train": (self.features, self.targets), "test": self.test}.items():
            if rows:
                outputs = self.scores(model, rows[0]) if len(rows[1]) else torch.zeros(0, self.outputs)
                metrics |= self.settings.metrics(self.holding.of_ranks(self.settings.tally(outputs, rows[1])), part)
        return metrics

    def penalty_share(self, own: range) -> float:
        return sum(self.sizes[own.start : own.stop]) / self.holding.rows * len(self.sizes) / len(own)

    def own_rows(self, optimizer: DecentralizedOptimizer, plan: Plan) -> tuple[Sampler, Any, np.ndarray]:
        """The sampler, features and targets of this process's workers."""
        own = optimizer.own_workers
        padded = f"{len(own):,} shards, each indexed up to the largest's {max(self.sizes):,} rows,"
        require_memory(48 * len(own) * max(self.sizes), plan.max_memory_gb, padded, "Even out the shards")
        rows, keys = self.holding.rows_of(own), self.holding.order[own].tolist()
        sampler = Sampler(self.sizes, own, plan.batch_size, plan.seed, self.weights[rows], keys)
        return sampler, self.features[rows], self.targets[rows]

    def one_class_warning(self, model: Any, fix: str) -> str:
        if not self.settings.classifies:
            return ""
        both = decide(self.scores(model, self.features).numpy()), self.targets
        predicted, true = self.holding.of_ranks([np.bincount(own, minlength=max(self.outputs, 2)) for own in both])
        return one_class_warning(predicted, true, fix)

    def _over_all_rows(self, objectives: np.ndarray) -> np.ndarray:
        """From objectives on the rows that are held."""
        if not self.holding.is_partial:
            return objectives
        total = self.holding.of_ranks(len(self.targets) * np.append(objectives, 1))
        return total[:-1] / total[-1]

    @staticmethod
    def _precision(dtype: str) -> torch.dtype:
        return getattr(torch, checks.one_of("dtype", dtype, ("float32", "float64")))
