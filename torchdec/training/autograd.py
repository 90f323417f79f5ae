"""Rounds through the drop-in path, as a user's loop would run them."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.support.sampling import Sampler


def run_round(optimizer: DecentralizedOptimizer, losses: Callable[[], Tensor]) -> None:
    """Local steps on the mean of `losses()`, which has the same number of entries for each worker."""
    engine = engine_of(optimizer)
    if optimizer.steps and all(local is None for local in engine.local_steps_due()):
        return engine.count(optimizer.local_steps, used=False)
    for _ in range(optimizer.local_steps):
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
    like = next(optimizer.workers.parameters())
    dtype, device = like.dtype, like.device

    @lru_cache(maxsize=1)
    def batch(step: int) -> tuple[Tensor, Tensor, Tensor]:
        rows, weights = (array.ravel() for array in sampler.batch(step))
        y = torch.from_numpy(targets[rows])
        y = y.to(dtype) if y.is_floating_point() else y
        return (
            _tensor(features[rows]).to(dtype).to(device),
            y.to(device),
            torch.from_numpy(weights).to(dtype).to(device),
        )

    def losses() -> Tensor:
        x, y, weight = batch(optimizer.steps if sampler.steps_per_epoch > 1 else 0)
        return weight * row_losses(optimizer.workers(x), y)

    return partial(run_round, optimizer, losses)


def _tensor(features: Any) -> Tensor:
    if not sparse.issparse(features):
        return torch.from_numpy(features)
    features.sum_duplicates()  # This sorts them too.
    entries = features.tocoo()
    indices = torch.from_numpy(np.stack(entries.coords))
    return torch.sparse_coo_tensor(indices, entries.data, entries.shape, check_invariants=False, is_coalesced=True)
