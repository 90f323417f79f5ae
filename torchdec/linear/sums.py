"""The sums over rows that a certificate is made of. Each rank adds up its own rows, and only the sums travel."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse

from torchdec.comm import Communicator
from torchdec.linear.rows import rows_of
from torchdec.tasks.objective import Objective

T = TypeVar("T")
Mean = Callable[..., list[np.ndarray]]
"""Takes the name of a method of `Sums` and its arguments, and returns its results as means over all ranks' rows."""


_FULL_UP_TO = 1000  # features
_REQUESTS = ("loss", "smoothed", "advance", "ascend", "moved", "corrected", "refined")  # what a rank may ask for


def moments(a: Any, weights: np.ndarray) -> np.ndarray:
    """Return Σ weight · a aᵀ over the rows with their constant 1. Of wide rows, return only the diagonal."""
    count = weights.sum()
    if sparse.issparse(a) and a.shape[1] < _FULL_UP_TO:
        return _with_bias(_sparse_products(a, weights), weights @ a, count)
    weighted = a if (weights == 1).all() else a * weights[:, None]  # It is a copy of the data.
    if a.shape[1] >= _FULL_UP_TO:
        squares = (a * weighted).sum(axis=0) if sparse.issparse(a) else np.einsum("ij,ij->j", a, weighted)
        return np.append(squares, count)
    return _with_bias(a.T @ weighted, weights @ a, count)


def diagonal_of(moments: np.ndarray) -> np.ndarray:
    return np.diag(moments) if moments.ndim == 2 else moments


def _with_bias(products: np.ndarray, sums: np.ndarray, count: float) -> np.ndarray:
    return np.block([[products, sums[:, None]], [sums, count]])


def _sparse_products(a: Any, weights: np.ndarray) -> np.ndarray:
    from torchdec.linear.sparse_kernels import sparse_products  # It loads Numba, and is five times as quick as SciPy.

    return sparse_products(rows_of(a), weights, a.shape[1])


class Sums:
    """Some rows, and their duals β. A point x is `[features + 1, outputs]`, with the bias last."""

    def __init__(
        self,
        objective: Objective,
        features: Any,
        targets: np.ndarray,
        weights: np.ndarray,
        beta: np.ndarray | None = None,
    ) -> None:
        self._objective = objective
        self._loss = loss = objective.loss
        self._features = features
        self._targets = torch.from_numpy(targets)
        self._encoded = loss.encode(targets)
        self._weights = weights
        self._beta = np.zeros((len(targets), loss.outputs)) if beta is None else beta

    def loss(self, x: np.ndarray) -> list[Any]:
        return [self._weights @ self._loss.values(torch.from_numpy(self._outputs(x)), self._targets).numpy()]

    def smoothed(self, x: np.ndarray, mu: float) -> list[Any]:
        """Return the loss whose duals pay for leaving β, and its gradient."""
        z = self._outputs(x)
        beta = self._loss.best_duals(z, self._encoded, self._beta, mu)
        price = 0 if self._loss.smooth else mu / 2 * np.square(beta - self._beta)
        values = (beta * z - price).sum(axis=1) + self._loss.neg_conjugate(beta, self._encoded)
        return [self._weights @ values, self._weighted_rows(beta)]

    def advance(self, x: np.ndarray, mu: float) -> list[Any]:
        """Make those duals the new β. Return u = Σ β a."""
        self._beta = self._loss.best_duals(self._outputs(x), self._encoded, self._beta, mu)
        return [self._weighted_rows(self._beta)]

    def ascend(self, x: np.ndarray, eta: float, passes: float) -> list[Any]:
        """Improve β by coordinate ascent, as `GlobalAscent.improve` does. Return u."""
        self._beta = self._ascent.improve(self._beta, x, eta, int(passes))
        return self.advance(x, math.inf) if self._loss.outputs > 1 else [self._weighted_rows(self._beta)]

    def moved(self, c: np.ndarray) -> list[Any]:
        """Return by how much the correction c changes u."""
        return [self._weighted_rows(self._change(c))]

    def corrected(self, c: np.ndarray, factor: float) -> list[Any]:
        """Return, for the duals factor · (β + correction), whether any is infeasible, Σ −ℓ*(β), Σ β² and u."""
        beta = factor * self._corrected(c)
        return [*self._totals(beta), self._weighted_rows(beta)]

    def refined(self, c: np.ndarray, fine: np.ndarray, factor: float, limit: np.ndarray) -> list[Any]:
        """Return the same after a second correction, but u without the factor, and as two precise terms.

        The first lies on a grid on which the parts' terms add up without rounding, while they stay below `limit`.
        """
        from torchdec.linear.precise_product import weighted_rows  # It loads Numba.

        beta = self._corrected(c)
        change = self._change(fine)
        constant = float(self._objective.fit_intercept)
        total, error = weighted_rows(rows_of(self._features), len(c) - 1, constant, self._weights[:, None] * beta)
        head = (total + limit) - limit
        return [*self._totals(factor * (beta + change)), head, (total - head) + error + self._weighted_rows(change)]

    def _corrected(self, c: np.ndarray) -> np.ndarray:
        return self._beta + self._change(c) if c.any() else self._beta

    def _totals(self, beta: np.ndarray) -> list[Any]:
        if not self._loss.is_feasible(beta, self._encoded):
            return [1.0, 0.0, 0.0]
        return [0.0, self._weights @ self._loss.neg_conjugate(beta, self._encoded), np.sum(self._weights @ beta**2)]

    @cached_property
    def _ascent(self) -> Any:
        from torchdec.linear.global_ascent import GlobalAscent  # It loads Numba.

        return GlobalAscent(self._objective, self._features, self._targets.numpy(), self._weights)

    def _change(self, c: np.ndarray) -> np.ndarray:
        return self._loss.feasible_change(self._beta, self._encoded, self._outputs(c))

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self._features @ x[:-1] + self._objective.fit_intercept * x[-1]

    def _weighted_rows(self, beta: np.ndarray) -> np.ndarray:
        beta = self._weights[:, None] * beta
        return np.vstack([self._features.T @ beta, self._objective.fit_intercept * beta.sum(axis=0)])


def on_all_ranks(comm: Communicator, own: dict[int, Sums], rows: int, work: Callable[[Mean], T]) -> T:
    """Rank 0 does the `work`, and the others answer its calls. All get the result, which must be plain data.

    Only one rank decides, as ranks whose rounding differs would not stop together. `own` are this rank's parts, by
    their places in the sum.
    """

    def answer(name: str, arguments: list[Any]) -> list[dict[int, list[torch.Tensor]]]:
        if name not in _REQUESTS:
            raise ConnectionError("Another rank has asked for a sum that the certificate does not have.")
        given = [a.numpy() if isinstance(a, torch.Tensor) else a for a in arguments]
        results = {place: getattr(part, name)(*given) for place, part in own.items()}
        plain = {place: [torch.from_numpy(np.asarray(r, np.float64)) for r in each] for place, each in results.items()}
        return comm.gather(plain, "the certificate")

    def mean(name: str, *arguments: Any) -> list[np.ndarray]:
        plain = [torch.from_numpy(a) if isinstance(a, np.ndarray) else float(a) for a in arguments]
        comm.broadcast((name, plain), "the certificate")
        parts = {place: results for of_rank in answer(name, plain) for place, results in of_rank.items()}
        terms = zip(*(parts[place] for place in sorted(parts)), strict=True)
        return [sum(rest, first).numpy() / rows for first, *rest in terms]

    message: Any = None if comm.rank else (None, work(mean))
    while (message := comm.broadcast(message, "the certificate"))[0]:
        answer(*message)
    return message[1]
