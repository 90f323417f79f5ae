"""Each loss as a maximum over its slopes:  ℓ(z) = max over β in a set of ⟨β, z⟩ + worth(β).

Outputs z and slopes β are `[rows, outputs]`. Every set holds 0 and is convex, so slopes may be scaled down.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import entr, expit, softmax

from torchdec.problems.objective import Objective


class Dual(ABC):
    smooth = False

    @abstractmethod
    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        """The best β for z. Unless the loss is smooth, it pays μ/2 · ‖β − centre‖²."""

    @abstractmethod
    def worth(self, beta: np.ndarray) -> np.ndarray:
        """For each row."""

    @abstractmethod
    def move(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """A change of β that is linear in `direction`, and fades at the edge of the set."""

    @abstractmethod
    def holds(self, beta: np.ndarray) -> bool:
        """Whether every row is in its set."""


def of(settings: Objective, targets: np.ndarray, outputs: int) -> Dual:
    if outputs > 1:
        return (_Softmax if settings.smooth else _Simplex)(np.eye(outputs)[targets])
    if settings.classifies:
        signs = 2.0 * targets[:, None] - 1
        return (_Logistic if settings.smooth else _Box)(signs, np.minimum(-signs, 0), np.maximum(-signs, 0))
    if settings.slopes:
        return _Box(targets[:, None], -settings.slopes[0], settings.slopes[1])
    return _Squared(targets[:, None])


class _Box(Dual):
    """The hinge and pinball losses, with their kink at `target`."""

    def __init__(self, target: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> None:
        self.target, self.low, self.high = target, low, high

    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        return np.clip(centre + (z - self.target) / mu, self.low, self.high)

    def worth(self, beta: np.ndarray) -> np.ndarray:
        return -(beta * self.target)[:, 0]

    def move(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return (self.high - beta) * (beta - self.low) * direction

    def holds(self, beta: np.ndarray) -> bool:
        return bool(np.all((self.low <= beta) & (beta <= self.high)))


class _Logistic(_Box):
    smooth = True

    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        return -self.target * expit(-self.target * z)

    def worth(self, beta: np.ndarray) -> np.ndarray:
        return (entr(np.abs(beta)) + entr(1 - np.abs(beta)))[:, 0]


class _Squared(Dual):
    smooth = True

    def __init__(self, target: np.ndarray) -> None:
        self.target = target

    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        return z - self.target

    def worth(self, beta: np.ndarray) -> np.ndarray:
        return -(beta * (self.target + beta / 2))[:, 0]

    def move(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return direction

    def holds(self, beta: np.ndarray) -> bool:
        return True


class _Simplex(Dual):
    """Crammer and Singer's hinge. β + label is a distribution over the classes."""

    def __init__(self, label: np.ndarray) -> None:
        self.label = label

    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        wanted = centre + self.label + (z - self.label) / mu
        wanted -= wanted.max(axis=1, keepdims=True)
        levels = (np.cumsum(-np.sort(-wanted), axis=1) - 1) / np.arange(1, z.shape[1] + 1)
        shares = np.maximum(wanted - levels.max(axis=1, keepdims=True), 0)  # the projection
        return shares / shares.sum(axis=1, keepdims=True) - self.label

    def worth(self, beta: np.ndarray) -> np.ndarray:
        return -(beta * self.label).sum(axis=1)

    def move(self, beta: np.ndarray, direction: np.ndarray) -> np.ndarray:
        shares = beta + self.label
        return shares * (direction - (shares * direction).sum(axis=1, keepdims=True))

    def holds(self, beta: np.ndarray) -> bool:
        return bool(np.all(beta + self.label >= 0) and np.all(np.abs(beta.sum(axis=1)) < 1e-13))


class _Softmax(_Simplex):
    smooth = True

    def slopes(self, z: np.ndarray, centre: np.ndarray, mu: float) -> np.ndarray:
        return softmax(z, axis=1) - self.label

    def worth(self, beta: np.ndarray) -> np.ndarray:
        return entr(beta + self.label).sum(axis=1)
