"""Each worker's loss at shifted parameters, from a closure: what a derivative-free method has for gradients."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdec.optimizer.engine import Engine


def estimate(engine: Engine, closure: Callable[[], Any] | None, factor: int) -> tuple[list[Tensor], Any]:
    """The method's gradient estimates, and the closure's loss where the workers stand."""
    if closure is None:
        raise ValueError(
            f"The method '{engine.method.name}' works from loss values, so it needs optimizer.step(closure). "
            "Let the closure return the loss of each row, or of each worker."
        )
    count, home = len(engine.transport.own), [b.x.clone() for b in engine.blocks]

    def loss_at(shifts: list[Tensor], rows: slice) -> Tensor:
        try:
            for b, shift in zip(engine.blocks, shifts, strict=True):
                b.x[rows] += shift[rows]
            with torch.enable_grad():
                return torch.as_tensor(closure()).detach()
        finally:
            for b, x in zip(engine.blocks, home, strict=True):
                b.x.copy_(x)

    loss = loss_at(home, slice(0))
    if loss.dim() and len(loss) % count:
        raise ValueError(f"The closure returned {len(loss)} losses, which do not split among {count} workers.")

    def values(shifts: list[Tensor]) -> Tensor:
        if loss.dim():
            return loss_at(shifts, slice(None)).reshape(count, -1).mean(dim=1)
        # A single number mixes all workers, so they have to be moved one at a time.
        return factor * torch.stack([loss_at(shifts, slice(i, i + 1)) for i in range(count)])

    gradients = engine.method.estimate(engine.blocks, values, engine.steps, engine.transport.own)
    return gradients, loss
