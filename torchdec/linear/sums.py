"""The sums over rows that a certificate is made of. Each rank adds up its own rows, and only the sums travel."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse

from torchdec.linear import duals
from torchdec.problems.objective import Objective
from torchdec.transport import Ranks

T = TypeVar("T")
Mean = Callable[..., list[np.ndarray]]
"""Takes the name of a method of `Sums` and its arguments, and returns its results as means over all ranks' rows."""


_FULL_UP_TO = 1000  # features


def moments(a: Any, weights: np.ndarray) -> np.ndarray:
    """Σ weight · a aᵀ over the rows with their constant 1. Of wide rows, only the diagonal."""
    count, weighted = weights.sum(), a if (weights == 1).all() else a * weights[:, None]  # It is a copy of the data.
    if a.shape[1] >= _FULL_UP_TO:
        squares = (a * weighted).sum(axis=0) if sparse.issparse(a) else np.einsum("ij,ij->j", a, weighted)
        return np.append(squares, count)
    products, sums = (a.T @ weighted).toarray() if sparse.issparse(a) else a.T @ weighted, weights @ a
    return np.block([[products, sums[:, None]], [sums, count]])


class Sums:
    """Some rows, and their slopes β. A point x is `[features + 1, outputs]`, with the bias last."""

    def __init__(
        self,
        settings: Objective,
        features: Any,
        targets: np.ndarray,
        weights: np.ndarray,
        outputs: int,
        beta: np.ndarray | None = None,
    ) -> None:
        self._settings, self._features, self._targets = settings, features, torch.from_numpy(targets)
        self._weights = weights
        self._dual = duals.of(settings, targets, outputs)
        self._beta = np.zeros((len(targets), outputs)) if beta is None else beta

    def loss(self, x: np.ndarray) -> list[Any]:
        return [self._weights @ self._settings.row_losses(torch.from_numpy(self._outputs(x)), self._targets).numpy()]

    def smoothed(self, x: np.ndarray, mu: float) -> list[Any]:
        """The loss whose slopes pay for leaving β, and its gradient."""
        beta = self._dual.slopes(z := self._outputs(x), self._beta, mu)
        price = 0 if self._dual.smooth else mu / 2 * np.square(beta - self._beta)
        return [self._weights @ ((beta * z - price).sum(axis=1) + self._dual.worth(beta)), self._pull(beta)]

    def advance(self, x: np.ndarray, mu: float) -> list[Any]:
        """Make those slopes the new β. Returns u = Σ β a."""
        self._beta = self._dual.slopes(self._outputs(x), self._beta, mu)
        return [self._pull(self._beta)]

    def moved(self, c: np.ndarray) -> list[Any]:
        """By how much the correction c changes u."""
        return [self._pull(self._dual.move(self._beta, self._outputs(c)))]

    def corrected(self, c: np.ndarray, factor: float) -> list[Any]:
        """For the slopes factor · (β + correction): whether any is out of its set, their worth and size, and u."""
        beta = factor * (self._beta + self._dual.move(self._beta, self._outputs(c)))
        if not self._dual.holds(beta):
            return [1.0, 0.0, 0.0, np.zeros_like(c)]
        return [0.0, self._weights @ self._dual.worth(beta), np.sum(self._weights @ beta**2), self._pull(beta)]

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self._features @ x[:-1] + x[-1]

    def _pull(self, beta: np.ndarray) -> np.ndarray:
        beta = self._weights[:, None] * beta
        return np.vstack([self._features.T @ beta, beta.sum(axis=0)])


def on_all_ranks(ranks: Ranks, own: dict[int, Sums], rows: int, work: Callable[[Mean], T]) -> T:
    """Rank 0 does the `work`, and the others answer its calls. All get the result, which must be plain data.

    Only one rank decides, as ranks whose rounding differs would not stop together. `own` are this rank's parts, by
    their places in the sum.
    """

    def answer(name: str, arguments: list[Any]) -> list[dict[int, list[torch.Tensor]]]:
        given = [a.numpy() if isinstance(a, torch.Tensor) else a for a in arguments]
        results = {place: getattr(part, name)(*given) for place, part in own.items()}
        plain = {place: [torch.from_numpy(np.asarray(r, np.float64)) for r in each] for place, each in results.items()}
        return ranks.gather(plain, "the certificate")

    def mean(name: str, *arguments: Any) -> list[np.ndarray]:
        plain = [torch.from_numpy(a) if isinstance(a, np.ndarray) else float(a) for a in arguments]
        ranks.broadcast((name, plain), "the certificate")
        parts = {place: results for told in answer(name, plain) for place, results in told.items()}
        terms = zip(*(parts[place] for place in sorted(parts)), strict=True)
        return [sum(rest, first).numpy() / rows for first, *rest in terms]

    message: Any = None if ranks.rank else (None, work(mean))
    while (message := ranks.broadcast(message, "the certificate"))[0]:
        answer(*message)
    return message[1]
