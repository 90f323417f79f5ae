from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, worst_contraction
from torchdec.methods.baselines.conjugate import Conjugate, ConjugateState, root
from torchdec.methods.block import Block, Clock
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network


class State(ConjugateState):
    dual: Tensor  # the paper's z; `z` is its z_g
    m: Tensor  # the error feedback


@dataclass(frozen=True, kw_only=True)
class Adom(Conjugate):
    """ADOM (Kovalev, Shulgin, Richtárik, Rogozin and Gasnikov, 2021), a dual method for changing networks.

    With L = 1/lr, μ = `weight_decay` and κ = λ₊/λ₋, an iteration is

        z_g = τz + (1 − τ)z_f        x = ∇F*(z_g)        Δ = W(m − ηx)/λ₊
        m ← m − ηx − Δ        z ← z + ηα(z_g − z) + Δ        z_f ← z_g − θWx
        α = 1/(2L)      η = 2√(μL)/(7κ)      θ = μ/λ₊      τ = √(μ/L)/(7κ)

    The local steps solve for x, as in `Msda`.

    Args:
        inner: as for `Msda`. Its dual steps are short, so a rough solution suffices.
        lambda_min, lambda_max: replace the bounds λ₋ and λ₊, which must hold in every round.
    """

    name = "adom"
    state_type = State
    copies = 5
    assumes = (SMOOTH, NO_L1)

    inner: float = 0.1

    def prepare(self, network: Network, rounds: int) -> Self:
        if network.period == 1 or (self.lambda_min and self.lambda_max):
            return super().prepare(network, rounds)
        sigma = worst_contraction(self, network, rounds, 1, "set the options lambda_min= and lambda_max=")
        return replace(self, lambda_min=self.lambda_min or 1 - sigma, lambda_max=self.lambda_max or 1 + sigma)

    def start(self, block: Block[State], clock: Clock) -> None:  # type: ignore[override]
        super().start(block, clock)
        block.state.dual = torch.zeros_like(block.x)
        block.state.m = torch.zeros_like(block.x)

    def send(self, block: Block[State], clock: Clock) -> Message:
        if not self._is_solved(block):
            return Message()
        state = block.state
        state.m -= 2 * block.r * self._tau(block) / root(block) ** 2 * state.u  # That factor is η.
        return Message(gradients=state.m, parameters=state.u)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        if not message:
            return
        state = block.state
        tau = self._tau(block)  # It equals ηα.
        delta, w_x = (neighbours.gossip(v) / self._eigenvalues[1] for v in message)
        state.m -= delta
        state.dual = state.dual.lerp(state.z, tau) + delta
        self._solve_for(block, (state.z - block.r * w_x).lerp(state.dual, tau))

    def _tau(self, block: Block[State]) -> float:
        low, high = self._eigenvalues
        return root(block) * low / (7 * high)
