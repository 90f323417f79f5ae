"""Reading the workers' answers and their mean, without touching the training state."""

from typing import TypeVar

import torch
from torch import Tensor, nn

from torchdec.optimizer.engine import Engine
from torchdec.stacking.twins import named_tensors, set_tensor
from torchdec.transport import Ranks

Key = TypeVar("Key")


def of_workers(engine: Engine) -> dict[str, Tensor]:
    """`worker_estimates`, as views that the next step may change."""
    answers = {name: p.detach() for name, p in engine.workers.named_parameters()}
    for b in engine.blocks:
        b.relink()
        answers |= b.split(engine.answer(b))
    return answers


@torch.no_grad()
def write_mean(engine: Engine, answers: dict[str, Tensor], model: nn.Module) -> None:
    """The mean of `of_workers`' answers and of the buffers, over the workers of all ranks."""
    stacked = answers | dict(engine.workers.named_buffers())
    means, held = mean(stacked, engine.ranks), named_tensors(model)
    for name, values in means.items():
        set_tensor(model, held, name, values)


def mean(stacked: dict[Key, Tensor], ranks: Ranks) -> dict[Key, Tensor]:
    """Of each tensor's rows on all ranks."""

    def overall(parts: list[tuple[int, dict[Key, Tensor]]]) -> dict[Key, Tensor]:
        counts = torch.tensor([count for count, _ in parts], dtype=torch.float64)
        share = counts / counts.sum()
        return {key: _mean(torch.stack([part[key].cpu() for _, part in parts]), share) for key in parts[0][1]}

    means = {key: _mean(rows) for key, rows in stacked.items()}
    if ranks.size == 1:
        return means
    own = len(next(iter(stacked.values()))), means
    return ranks.together(lambda: ranks.combine(own, overall, "consensus()"), "consensus()")


def _mean(rows: Tensor, share: Tensor | None = None) -> Tensor:
    """The mean of the rows, exact where they are equal; the first row of counters."""
    if not (rows.is_floating_point() or rows.is_complex()):
        return rows[0].clone()
    offsets = (rows - rows[0]).masked_fill_(rows == rows[0], 0)  # Attention masks hold infinities.
    return rows[0] + (offsets.mean(dim=0) if share is None else torch.tensordot(share.to(rows), offsets, dims=1))
