"""A linear model on rows that are dealt to workers."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdec.data.peers import Peers
from torchdec.linear import exact, metric
from torchdec.linear.certificate import Certificate, Start, certify
from torchdec.linear.evaluator import Evaluator, scores
from torchdec.linear.sums import Sums, moments, on_all_ranks
from torchdec.methods import Adaptive, Method, Scale
from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.problems.rows import RowProblem
from torchdec.support import checks
from torchdec.support.memory import require_memory
from torchdec.training.autograd import autograd_rounds
from torchdec.training.problem import Plan

_PROXIMAL_COPIES = 13  # of the parameters: the method's, those of its proximal step, and temporaries


class LinearProblem(RowProblem):
    def __init__(self, *rows: Any, **more: Any) -> None:
        super().__init__(*rows, **more)
        self._evaluator = Evaluator(self.settings, self.features, self.targets, self.weights)
        self.size = self.outputs * (self.features.shape[1] + 1)
        # Regression starts from the best constant, or targets far from zero would spend the run getting there.
        if slopes := self.settings.slopes:
            self.start = self.holding.quantile(self.targets, slopes[0] / sum(slopes))
        else:
            self.start = 0.0 if self.settings.classifies else self._mean(self.targets)

    def model(self, dtype: str) -> nn.Module:
        precision = self._precision(dtype)
        if not max(self._row_square, np.abs(self.targets).max()) < torch.finfo(precision).max / 1e6:
            raise ValueError(f"The data's values are too large for {dtype}. Scale them down, or standardize them.")
        model = nn.Linear(1, 1, device="meta")  # Its own start would draw from the global random state.
        model.in_features, model.out_features = self.features.shape[1], self.outputs
        model.weight = nn.Parameter(torch.zeros(self.outputs, self.features.shape[1], dtype=precision))
        model.bias = nn.Parameter(torch.full([self.outputs], self.start, dtype=precision))
        return model

    def groups(self, method: Method, plan: Plan) -> list[dict[str, Any]] | None:
        if self.settings.penalize_bias or _is_proximal(method, plan):  # That step knows of the bias itself.
            return None
        return [{"params": "weight"}, {"params": "bias", "weight_decay": 0.0, "l1": 0.0}]

    def scale(self) -> Scale:
        """For classes, as the optimizer would measure it. For values, it follows the targets' scale as well."""
        if slopes := self.settings.slopes:
            value = self._row_square * max(slopes) / (self._deviation or 1.0)
        else:
            value = self._row_square * (1 if self.outputs == 1 else 2**0.5)
        curvature = {"logistic": 1 / 4 if self.outputs == 1 else 1 / 2}.get(
            self.settings.loss, value / self._row_square
        )
        return Scale(value, linear=True, smoothness=curvature * self._steepest_shard + self.weight_decay)

    def largest_lr(self) -> float:
        """Only the squared loss has gradients that grow without a bound."""
        return 1 / self.scale().smoothness if self.settings.loss == "squared" else math.inf

    def lipschitz(self) -> float:
        if self.settings.loss == "squared":  # It has none; this holds near the start.
            return self._row_square**0.5 * (math.sqrt(self._mean(np.square(self.targets - self.start))) or 1.0)
        return self._row_square**0.5 * max(self.settings.slopes or [1 if self.outputs == 1 else 2**0.5])

    def rounds(self, optimizer: DecentralizedOptimizer, plan: Plan) -> Callable[[], None]:
        if self.holding.ranks.everyone:  # These are sums over all ranks, which are all there only now.
            _ = self._moments, self._entries
        if plan.engine == "fused" and plan.device != "cpu":
            raise ValueError(f"The compiled kernel runs on the CPU. For device={plan.device}, add engine=autograd.")
        if _is_proximal(optimizer.method, plan):
            return self._proximal_rounds(optimizer, plan)
        rows = self.own_rows(optimizer, plan)
        if checks.one_of("engine", plan.engine, ("fused", "autograd")) == "autograd":
            return autograd_rounds(optimizer, *rows, self.settings.row_losses)
        from torchdec.linear.fused import FusedRounds

        return FusedRounds(optimizer, *rows, self.outputs, self.settings)

    def setup_bytes(self, method: Method, plan: Plan) -> int:
        """Each worker sends its moments, as a triangle if they are a matrix, and gets the pooled ones."""
        if not _is_proximal(method, plan):
            return 0
        width = self.features.shape[1] + 1
        return 2 * len(self.sizes) * 8 * (width * (width + 1) // 2 if self._has_full_metric else width)

    def objectives(self, points: dict[str, Tensor], model: nn.Module | None = None) -> np.ndarray:
        return self._over_all_rows(self._evaluator(points["weight"].cpu(), points["bias"].cpu()).numpy())

    def scores(self, model: Any, features: Any) -> Tensor:
        return scores(features, model.weight, model.bias)

    def optimum(self, insist: bool) -> float | None:
        if self.holding.is_partial:
            if insist:
                raise ValueError(
                    "exact=true needs all rows in one process. The certificate bounds the optimum without."
                )
            return None
        return exact.optimum(self.settings, self.features, self.targets, self.weights, self.outputs, insist)

    def certificate(
        self, optimizer: DecentralizedOptimizer, objective: float, tight: bool = False, needed: float | None = None
    ) -> Certificate:
        """From the consensus, as `certify` finds it. Every rank must call it, and uses only its own rows."""
        from torchdec.linear.proximal import slopes

        own, holding, x = optimizer.own_workers, self.holding, self._mean_answer(optimizer)
        targets, beta, first = self.targets, slopes(optimizer, self.sizes, self.outputs), holding.rows_of(own).start
        if self.start and not (self.settings.penalize_bias and (self.weight_decay or self.l1)):
            x[-1], targets = x[-1] - self.start, targets - self.start  # The same problem, with less rounding.

        def sums(rows: slice) -> Sums:
            warm = None if beta is None else beta[rows.start - first : rows.stop - first]
            return Sums(self.settings, self._features(rows), targets[rows], self.weights[rows], self.outputs, warm)

        parts = {place: sums(rows) for place, rows in holding.parts(own).items()}
        start = Start(x, self._moments, warm=beta is not None)
        work = partial(certify, self.settings, start, objective, self._entries, tight, needed)
        return Certificate(*on_all_ranks(engine_of(optimizer).ranks, parts, sum(holding.present), work))

    def _mean_answer(self, optimizer: DecentralizedOptimizer) -> np.ndarray:
        """`[features + 1, outputs]`. With a file per site, the same bits on any ranks: the search magnifies them."""

        def joined(weight: Tensor, bias: Tensor) -> np.ndarray:
            return torch.cat([weight.T, bias[None]]).detach().cpu().double().numpy()

        if self.holding.workers_per_rank is None:
            return joined(*optimizer.consensus().parameters())
        each = map(joined, *optimizer.worker_estimates().values())
        total = self.holding.in_order(dict(zip(self.holding.parts(optimizer.own_workers), each, strict=True)))
        return total / len(self.holding.present)

    @property
    def feature_sizes(self) -> np.ndarray:
        """Their root mean squares."""
        return np.sqrt(_diagonal(self._moments))[:-1]

    def _proximal_rounds(self, optimizer: DecentralizedOptimizer, plan: Plan) -> Callable[[], None]:
        from torchdec.linear.proximal import ProximalRounds

        own, width, size = optimizer.own_workers, self.features.shape[1] + 1, 4 if plan.dtype == "float32" else 8
        rows = self.holding.rows_of(own)
        state = len(own) * size * (_PROXIMAL_COPIES * self.size + max(self.sizes) * self.outputs)
        filled = 8 * (rows.stop - rows.start) * width * self._has_full_metric
        what = f"{len(own):,} workers with {self.size:,} parameters and up to {max(self.sizes):,} rows"
        require_memory(state + filled, plan.max_memory_gb, what, "Use fewer workers or features, or method=damped")
        decay = self.weight_decay * (np.arange(width) < width - 1 + self.settings.penalize_bias)
        distance = self._row_square / (scale := self.scale().value)
        h = metric.from_moments(self._moments if self._has_full_metric else _diagonal(self._moments), decay, distance)
        own_rows = self.features[rows], self.targets[rows], self.weights[rows]
        first = checks.positive("lr", optimizer.defaults["lr"]) * scale
        return ProximalRounds(optimizer, self.settings, own_rows, self.sizes, h, distance / h.row_square, first)

    @property
    def _has_full_metric(self) -> bool:
        return self._moments.ndim == 2 and metric.fits(self.holding.rows * self.features.shape[1], self._entries)

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.holding.total(lambda rows: moments(self._features(rows), self.weights[rows])) / self.holding.rows

    @cached_property
    def _entries(self) -> int:
        return int(self.holding.of_ranks(self.features.size))

    @cached_property
    def _row_square(self) -> float:
        """mean ‖row‖², counting the bias's constant 1."""
        return self._mean(self.weights * self._evaluator.row_squares)

    @cached_property
    def _deviation(self) -> float:
        """The targets' mean distance from their median."""
        (middles,), _ = Peers(self.holding.ranks).around([self.targets], 0.5)
        return self._mean(np.abs(self.targets - middles.mean()))

    @cached_property
    def _steepest_shard(self) -> float:
        """The largest trace of a worker's second moments, as its loss weights them. It bounds their eigenvalues."""
        held = self.holding.held
        shard = np.repeat(held, self.sizes[held.start : held.stop])
        largest = float(np.bincount(shard, self.weights * self._evaluator.row_squares).max())
        return self.holding.ranks.combine(largest, max, "start-up") * len(self.sizes) / self.holding.rows

    def _mean(self, values: np.ndarray) -> float:
        return float(self.holding.total(lambda rows: values[rows].sum()) / self.holding.rows)

    def _features(self, rows: slice) -> Any:
        """A sparse slice is a copy, also of the whole."""
        return self.features if rows.stop - rows.start == len(self.targets) else self.features[rows]


def _is_proximal(method: Method, plan: Plan) -> bool:
    return isinstance(method, Adaptive) and plan.engine == "fused" and plan.batch_size is None


def _diagonal(moments: np.ndarray) -> np.ndarray:
    return np.diag(moments) if moments.ndim == 2 else moments
