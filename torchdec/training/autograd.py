"""Rounds through the drop-in path, as a user's loop would run them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.optimizer import DecentralizedOptimizer
from torchdec.support.sampling import Sampler


def local_step(optimizer: DecentralizedOptimizer, losses: Callable[[], Tensor]) -> None:
    """One step on the mean of `losses()`, which has the same number of entries for each worker."""
    if optimizer.method.derivative_free:
        optimizer.step(losses)
    else:
        optimizer.zero_grad()
        losses().mean().backward()
        optimizer.step()


def autograd_rounds(
    optimizer: DecentralizedOptimizer,
    sampler: Sampler,
    features: Any,
    targets: np.ndarray,
    row_losses: Callable[[Tensor, Tensor], Tensor],
) -> Callable[[], None]:
    """A function that runs the next round. `features` and `targets` are the rows of this process's workers."""
    dtype = next(optimizer.workers.parameters()).dtype
    batch: list[Tensor] = []

    def run_round() -> None:
        for _ in range(optimizer.local_steps):
            if not batch or sampler.steps_per_epoch > 1:
                rows, weights = (array.ravel() for array in sampler.batch(optimizer.steps))
                y = torch.from_numpy(targets[rows])
                y = y.to(dtype) if y.is_floating_point() else y
                batch[:] = _tensor(features[rows]).to(dtype), y, torch.from_numpy(weights).to(dtype)
            local_step(optimizer, lambda: batch[2] * row_losses(optimizer.workers(batch[0]), batch[1]))

    return run_round


def _tensor(features: Any) -> Tensor:
    if not sparse.issparse(features):
        return torch.from_numpy(features)
    features.sum_duplicates()  # This sorts them too.
    entries = features.tocoo()
    indices = torch.from_numpy(np.stack(entries.coords))
    return torch.sparse_coo_tensor(indices, entries.data, entries.shape, check_invariants=False, is_coalesced=True)
