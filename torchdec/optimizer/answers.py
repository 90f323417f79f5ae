"""Reading the workers' answers and their mean, without touching the training state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchdec.optimizer.workers import named_tensors

if TYPE_CHECKING:
    from torchdec.optimizer.optimizer import DecentralizedOptimizer


def of_workers(optimizer: DecentralizedOptimizer) -> dict[str, Tensor]:
    """`worker_estimates`, as views that the next step may change."""
    answers = {name: p.detach() for name, p in optimizer.workers.named_parameters()}
    for b in optimizer._engine.blocks:
        b.relink()
        answers |= b.split(optimizer._engine.answer(b))
    return answers


@torch.no_grad()
def write_mean(optimizer: DecentralizedOptimizer, answers: dict[str, Tensor], model: nn.Module) -> None:
    """The mean of `of_workers`' answers and of the buffers, over the workers of all ranks."""

    def overall(parts: list[tuple[int, dict[str, Tensor]]]) -> dict[str, Tensor]:
        share = torch.tensor([count / optimizer.network.num_workers for count, _ in parts], dtype=torch.float64)
        return {name: _mean(torch.stack([part[name].cpu() for _, part in parts]), share) for name in parts[0][1]}

    stacked = answers | dict(optimizer.workers.named_buffers())
    means, ranks = {name: _mean(rows) for name, rows in stacked.items()}, optimizer._engine.transport.ranks
    if ranks.size > 1:
        means = ranks.combine((len(optimizer.own_workers), means), overall, "consensus()")
    for name, tensor in named_tensors(model).items():
        tensor.copy_(means[name])


def _mean(rows: Tensor, share: Tensor | None = None) -> Tensor:
    """The mean of the rows, exact where they are equal; the first row of counters."""
    if not rows.is_floating_point():
        return rows[0].clone()
    offsets = (rows - rows[0]).masked_fill_(rows == rows[0], 0)  # Attention masks hold infinities.
    return rows[0] + (offsets.mean(dim=0) if share is None else torch.tensordot(share.to(rows), offsets, dims=1))
