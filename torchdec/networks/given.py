"""A user's own mixing weights as links. The diagonal is never kept, as it follows from the rows' sums."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from torchdec.networks.links import Links

WEIGHTINGS = ("metropolis", "laplacian", "given")  # of the networks that can hold a user's own weights
_ROUNDING = 1e-6  # It is that of float32.


def as_matrix(matrix: Any, what: str) -> sparse.coo_array:
    """Return a square tensor, array or list of rows, dense or sparse, in float64."""
    if isinstance(matrix, torch.Tensor):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        if entries.dim() == 2:
            matrix = sparse.coo_array((entries.values().double().numpy(), entries.indices().numpy()), entries.shape)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{what} must be square, with a row for each worker; got shape {list(shape)}.")
    return sparse.coo_array(matrix, dtype=float)


def from_mixing(mixing: sparse.coo_array, what: str) -> Links:
    """Return the links of a matrix whose entry (i, j) is the share that worker i takes from worker j."""
    sums = mixing.sum(axis=1)
    if (wrong := np.flatnonzero(~np.isclose(sums, 1, 0, _ROUNDING))).size:
        raise ValueError(
            f"Each row of {what} must sum to 1, but row {wrong[0]} sums to {sums[wrong[0]]:.7g}. Row i holds the "
            "shares that worker i takes from each worker."
        )
    receiver, sender = mixing.coords
    return from_weights(mixing.shape[0], sender, receiver, mixing.data, what)


def from_weights(n: int, sender: np.ndarray, receiver: np.ndarray, weight: np.ndarray, what: str) -> Links:
    """Return the links of these weighted messages. They are two-way if each has a reverse of the same weight."""
    if (wrong := np.flatnonzero(~(weight >= 0) & (sender != receiver))).size:
        at = wrong[0]
        raise ValueError(
            f"In {what}, link {sender[at]} -> {receiver[at]} has the weight {weight[at]:g}, not 0 or more."
        )
    shares = sparse.csr_array((weight * (sender != receiver), (sender, receiver)), (n, n))
    taken = shares.sum(axis=0)
    if taken.max() > 1 + _ROUNDING:
        raise ValueError(
            f"In {what}, the weights of worker {taken.argmax()}'s links sum to {taken.max():.7g}. An average allows at "
            f"most 1, so divide all weights by more than that."
        )
    is_two_way = (abs(shares - shares.T) - _ROUNDING * shares).max() <= 0
    shares = sparse.triu((shares + shares.T) / 2, format="csr") if is_two_way else shares
    shares.eliminate_zeros()
    shares.sort_indices()
    first, second = np.array(shares.tocoo().coords, np.int64)
    return Links(first, second, shares.data, directed=not is_two_way)
