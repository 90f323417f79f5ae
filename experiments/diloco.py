"""DiLoCo and SparseLoCo, as methods for `decentralize` on a complete network.

That network only simulates their exact mean. Their bytes are those of the cheapest collective that gives it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec import methods


@dataclass(frozen=True, kw_only=True)
class OuterStep(methods.Method):
    """The workers take the user's steps from one point, and then move that point by the mean of what they send."""

    local_optimizer = "required"

    outer_lr: float
    memory: float

    def start(self, block: methods.Block, clock: methods.Clock) -> None:
        block.state.shared = block.x.clone()
        block.state.kept = torch.zeros_like(block.x)

    def move(self, block: methods.Block, direction: Tensor) -> None:
        block.state.shared.sub_(direction, alpha=self.outer_lr)
        block.x.copy_(block.state.shared)

    def bytes_per_parameter(self, workers: int) -> float:
        """Return what one worker sends in a round."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class DiLoCo(OuterStep):
    """Douillard et al. (2023), arXiv:2311.08105, with an all-reduce in bfloat16. `memory` is its outer momentum."""

    def send(self, block: methods.Block, clock: methods.Clock) -> tuple[Tensor, ...]:
        return ((block.state.shared - block.x).bfloat16().to(block.x),)

    def receive(
        self, block: methods.Block, message: tuple[Tensor, ...], neighbours: methods.Neighbours, clock: methods.Clock
    ) -> None:
        mean = neighbours.pull(message[0])
        block.state.kept.mul_(self.memory).add_(mean)
        self.move(block, mean + self.memory * block.state.kept)

    def bytes_per_parameter(self, workers: int) -> float:
        return 2 * 2 * (workers - 1) / workers


@dataclass(frozen=True, kw_only=True)
class SparseLoCo(OuterStep):
    """Sarfi et al. (2025), arXiv:2508.15706. `memory` is that of the error feedback.

    A worker sends the largest entries of each tensor to all others. An entry takes two bits, and its place takes no
    more than its entropy.
    """

    density: float

    def send(self, block: methods.Block, clock: methods.Clock) -> tuple[Tensor, ...]:
        error = block.state.kept.mul_(self.memory).add_(block.state.shared - block.x)
        sizes, places = error.abs().topk(max(1, round(self.density * error.shape[1])), dim=1)
        is_large = (sizes > sizes.mean(dim=1, keepdim=True)).long()
        levels = sizes.new_zeros(len(sizes), 2).scatter_reduce(1, is_large, sizes, "mean", include_self=False)
        sent = torch.zeros_like(error).scatter_(1, places, levels.gather(1, is_large)) * error.sign()
        error.sub_(sent)
        return (sent,)

    def receive(
        self, block: methods.Block, message: tuple[Tensor, ...], neighbours: methods.Neighbours, clock: methods.Clock
    ) -> None:
        self.move(block, neighbours.pull(message[0]))

    def bytes_per_parameter(self, workers: int) -> float:
        entropy = -sum(share * math.log2(share) for share in (self.density, 1 - self.density) if share)
        return (workers - 1) * (2 * self.density + entropy) / 8
