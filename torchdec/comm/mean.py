"""The mean of stacked tensors over the workers of all ranks."""

from typing import TypeVar

import torch
from torch import Tensor

from torchdec.comm.communicator import Communicator

Key = TypeVar("Key")


def mean_over_workers(stacked: dict[Key, Tensor], comm: Communicator) -> dict[Key, Tensor]:
    """Return each tensor's mean over the rows of all ranks. Every rank must call it, and may have no rows."""

    def overall(parts: list[tuple[int, dict[Key, Tensor]]]) -> dict[Key, Tensor]:
        if not (parts := [part for part in parts if part[0]]):
            return {}
        counts = torch.tensor([count for count, _ in parts], dtype=torch.float64)
        share = counts / counts.sum()
        return {key: _mean(torch.stack([part[key].cpu() for _, part in parts]), share) for key in parts[0][1]}

    means = {key: _mean(rows) for key, rows in stacked.items() if len(rows)}
    if comm.size == 1:
        return means
    own = len(next(iter(stacked.values()))), means
    return comm.run_in_quorum(lambda: comm.all_reduce_object(own, overall, "consensus()"), "consensus()")


def _mean(rows: Tensor, share: Tensor | None = None) -> Tensor:
    """Return the mean of the rows, which is exact where they are equal. For counters, return the first row."""
    if not (rows.is_floating_point() or rows.is_complex()):
        return rows[0].clone()
    offsets = (rows - rows[0]).masked_fill_(rows == rows[0], 0)  # Attention masks hold infinities.
    return rows[0] + (offsets.mean(dim=0) if share is None else torch.tensordot(share.to(rows), offsets, dims=1))
