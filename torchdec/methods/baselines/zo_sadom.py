import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchdec.methods.base import LIPSCHITZ
from torchdec.methods.baselines import adom_plus
from torchdec.methods.baselines.adom_plus import AdomPlus, Rates
from torchdec.methods.block import Block
from torchdec.support import checks
from torchdec.support.randomness import uniform


class State(adom_plus.State):
    dimension: int  # the number of parameters in all blocks


@dataclass(frozen=True, kw_only=True)
class ZoSadom(AdomPlus):
    """ZO-SADOM (Lobanov et al.): `AdomPlus` on the loss smoothed over a ball, from loss values alone.

    The smoothed loss has L = √d · M / ρ. Each local step adds one estimate of its gradient to the round's batch,

        d / (2ρ) · (f(x + ρe) − f(x − ρe)) · e,      e uniform on the unit sphere,

    so `step` needs a closure. The method takes no `lr`.

    Args:
        smoothing: the radius ρ. Smoothing raises the loss by at most ρM.
        lipschitz: M, a bound on the norm of each worker's subgradients. By default 1; the command measures it.
        seed: of the directions e.
        constants: "adom_plus", or "sadom" for those of a public implementation: α = μ/4, η = 1/(3Lτ₂),
            σ₂ = √(μ/2L)/(16χ) and δ = 1/(32L). The rule agrees with that implementation, but neither set was
            checked against the paper, so no proof is claimed.
    """

    name = "zo_sadom"
    state_type = State
    takes_lr = False
    gains = None
    assumes = (LIPSCHITZ,)
    derivative_free = True

    smoothing: float = 0.1
    lipschitz: float | None = None
    seed: int = 0
    constants: str = "adom_plus"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("smoothing", self.smoothing)
        if self.lipschitz is not None:
            checks.positive("lipschitz", self.lipschitz)
        checks.integer("seed", self.seed, minimum=0)
        checks.one_of("constants", self.constants, ("adom_plus", "sadom"))

    def with_lipschitz(self, bound: float) -> Self:
        # Checkpoints compare the options, so the last digits, which may differ between machines, must go.
        return replace(self, lipschitz=self.lipschitz or float(f"{bound:.3g}"))

    def coordinate(self, blocks: Sequence[Block[State]]) -> None:
        for block in blocks:
            block.state.dimension = sum(each.x.shape[1] for each in blocks)

    def estimate(
        self,
        blocks: Sequence[Block[State]],
        values: Callable[[list[Tensor]], Tensor],
        step: int,
        workers: Sequence[int],
    ) -> list[Tensor]:
        widths = [block.x.shape[1] for block in blocks]
        d = sum(widths)
        rho = self.smoothing
        e = torch.special.ndtri(torch.from_numpy(uniform(self.seed, "sphere", step, np.c_[workers], np.arange(d))))
        parts = [
            part.to(block.x)
            for part, block in zip((e / e.norm(dim=1, keepdim=True)).split(widths, 1), blocks, strict=True)
        ]
        slope = (values([rho * part for part in parts]) - values([-rho * part for part in parts])) * (d / (2 * rho))
        return [slope.to(part)[:, None] * part for part in parts]

    def _smoothness(self, block: Block) -> float:
        return math.sqrt(block.state.dimension) * (self.lipschitz or 1.0) / self.smoothing

    def _rates(self, block: Block, L: float) -> Rates:
        rates = super()._rates(block, L)
        if self.constants == "adom_plus":
            return rates
        return Rates(alpha=block.r / 4, eta=rates.eta / 3, sigma2=rates.sigma2 / math.sqrt(2), delta=1 / (32 * L))
