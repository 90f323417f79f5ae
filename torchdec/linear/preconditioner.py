"""The metric H in which the proximal steps are taken. It makes them blind to the features' units and offsets."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from torchdec.compressors.base import Basis

RIDGE = 0.05  # of each feature's variance. Where features depend on each other, a penalty still tells them apart.
LEAST_RIDGE = 1e-6  # Without a penalty, it only has to keep H invertible.
_DECAY_WEIGHT = 100.0  # of weight_decay in H, in the problem's unit of distance
_CONSTANT_BELOW = 1e-12  # A smaller variance, as a share of the mean square, is rounding.
_MOST_FILLED = 1e8  # numbers


class Preconditioner(NamedTuple):
    """Over the features and then the bias. The matrices are dense, or sparse and diagonal."""

    matrix: Any
    inverse: Any
    row_square: float  # the mean of aᵀ H⁻¹ a
    stiffness: float  # the largest curvature of the weight decay, measured in H
    ridge: float = RIDGE


def basis(h: Preconditioner, outputs: int) -> Basis:
    """Return the maps from rows of parameters to coordinates in which H is the identity, and back."""
    if sparse.issparse(h.matrix):
        roots = np.sqrt(h.matrix.diagonal())
        roots = np.append(np.tile(roots[:-1], outputs), [roots[-1]] * outputs)
        return (lambda rows: rows * roots), (lambda rows: rows / roots)
    scale = np.sqrt(np.diag(h.matrix))
    values, vectors = linalg.eigh(h.matrix / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, RIDGE * _CONSTANT_BELOW))
    there = scale[:, None] * (vectors * roots) @ vectors.T
    back = (vectors / roots) @ vectors.T / scale

    def times(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return flattened(per_output(rows, outputs) @ matrix)  # Worker by worker, so it rounds alike on any ranks.

    return partial(times, there), partial(times, back)


def per_output(rows: np.ndarray, outputs: int) -> np.ndarray:
    """Return `[workers, outputs, features + 1]` from rows in torch's layout, which has all weights first."""
    weights = rows[:, :-outputs].reshape(len(rows), outputs, -1)
    return np.concatenate([weights, rows[:, -outputs:, None]], axis=2)


def flattened(each: np.ndarray) -> np.ndarray:
    """Undo `per_output`."""
    return np.hstack([each[:, :, :-1].reshape(len(each), -1), each[:, :, -1]])


def fits(cells: int, entries: int) -> bool:
    """Whether H may be a full matrix. That takes a dense copy of the rows, with `cells` numbers for their `entries`."""
    return cells <= max(2 * entries, _MOST_FILLED)


def from_moments(moments: np.ndarray, decay: np.ndarray, distance: float, ridge: float = RIDGE) -> Preconditioner:
    """`moments` is the mean of a aᵀ, or its diagonal. `decay` is each parameter's weight decay."""
    if moments.ndim == 1:
        diagonal = np.where(moments > 0, moments, 1.0) + _DECAY_WEIGHT * distance * decay
        matrix, inverse = (sparse.diags_array(values, format="csr") for values in (diagonal, 1 / diagonal))
        return Preconditioner(matrix, inverse, float(np.sum(moments / diagonal)), float(np.max(decay / diagonal)))
    squares = np.diag(moments)
    variances = squares - moments[-1] ** 2 / moments[-1, -1]
    constant = variances <= _CONSTANT_BELOW * squares
    added = np.where(constant, RIDGE * np.where(squares > 0, squares, 1.0), ridge * variances)
    added[-1] = 0
    matrix = moments + np.diag(added + _DECAY_WEIGHT * distance * decay)
    scale = np.outer(*[np.diag(matrix) ** -0.5] * 2)
    values, vectors = linalg.eigh(matrix * scale)
    inverse = (vectors / np.maximum(values, RIDGE * _CONSTANT_BELOW)) @ vectors.T * scale
    stiffness = linalg.eigvalsh(inverse * np.sqrt(np.outer(decay, decay)))[-1]
    return Preconditioner(matrix, inverse, float(np.vdot(inverse, moments)), float(stiffness), ridge)
