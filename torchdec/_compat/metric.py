"""The proximal form's state, if it was saved with another metric H."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.linear.preconditioner import flattened


def recompute_pull(shards: Any, inverse: np.ndarray, beta: np.ndarray, pull: np.ndarray) -> None:
    """Write H⁻¹ Σ c β a to each worker's row of `pull`. There is no penalty, and H is dense."""
    shape = len(shards.targets), len(inverse)
    if len(shards.indices):
        rows = sparse.csr_array((shards.values, shards.indices, shards.starts.astype(np.int64)), shape)
    else:
        rows = shards.values.reshape(shape)
    for worker, (start, stop) in enumerate(pairwise(shards.bounds)):
        own = beta[worker].reshape(-1, shards.outputs)[: stop - start]
        by_output = (shards.weights[start:stop, None] * own).T @ rows[start:stop] @ inverse
        pull[worker] = flattened(by_output[None])[0]
