"""Coordinate ascent on the duals of the whole problem, which is the quickest way to a lower bound on large data.

With weight decay r, the best x for given duals is −u / r. `dual_ascent` keeps that x in step if its metric is the
identity and its η is 1 / r.
"""

from typing import Any

import numpy as np
from scipy import sparse

from torchdec.linear import dual_ascent, threads
from torchdec.linear.shards import shards_of
from torchdec.tasks.objective import Objective


class GlobalAscent:
    """Some rows, in a random order: in one that is sorted by label, each pass would drag x from side to side."""

    def __init__(self, objective: Objective, features: Any, targets: np.ndarray, weights: np.ndarray) -> None:
        self._order = order = np.random.default_rng(0).permutation(len(targets))
        identity = sparse.eye_array(features.shape[1] + 1, format="csr")
        rows = features, targets, weights
        self._shards = shards_of(objective, rows, [len(order)], identity, decay=0, l1=0, dtype=np.float64, order=order)
        self._calls = 0

    def improve(self, beta: np.ndarray, x: np.ndarray, eta: float, passes: int) -> np.ndarray:
        """Return better duals. x is `[features + 1, outputs]`, and moves by −η · weight · a for each unit of β."""
        self._calls += 1
        flat = np.append(x[:-1].T, x[-1])[None]
        duals = beta[self._order].reshape(1, -1)
        arrays = np.full((1, 1), eta), flat, np.zeros_like(flat), np.zeros_like(flat), duals, np.zeros((1, 1))
        threads.run(dual_ascent.proximal_steps, 1, self._shards, passes, self._calls, 0.0, np.ones(1, bool), *arrays)
        improved = np.empty_like(beta)
        improved[self._order] = duals.reshape(beta.shape)
        return improved
