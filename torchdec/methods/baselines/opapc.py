import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import FIXED, NO_L1, SMOOTH
from torchdec.methods.baselines.spectral import Chebyshev, ChebyshevState, Spectral
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import GradientState
from torchdec.mixing import Neighbours
from torchdec.networks import Network


class State(ChebyshevState, GradientState):
    x: Tensor  # `block.x` is x_g
    x_f: Tensor  # the answer
    u: Tensor  # η times the dual variable


@dataclass(frozen=True, kw_only=True)
class Opapc(Spectral):
    """OPAPC (Kovalev, Salim and Richtárik, 2020), optimal for smooth, strongly convex problems on a fixed network.

    With L = 1/lr, μ = `weight_decay`, and Chebyshev's polynomial P of W, which takes ⌊√(λ₊/λ₋)⌋ exchanges:

        v = (x − η(∇F(x_g) − μx_g) − u)/(1 + ημ)        u ← u + Pv/p₊        x⁺ = v − Pv/(p₊(1 + ημ))
        x_f = x_g + 2τ/(2 − τ) · (x⁺ − x)               x_g ← τx⁺ + (1 − τ)x_f
        τ = min(1, ½√(μp₊/(Lp₋)))                       η = 1/(4τL)

    u is η times the dual variable. The answer is x_f.

    Args:
        lambda_min, lambda_max: replace the network's λ₋ and λ₊.
    """

    name = "opapc"
    state_type = State
    copies = 8
    assumes = (FIXED, SMOOTH, NO_L1)

    def check(self, r: float) -> None:
        if r == 0:
            raise ValueError("The method 'opapc' needs a strongly convex problem. Use a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x = block.x
        block.state.x_f = block.x
        block.state.u = torch.zeros_like(block.x)

    def exchanges(self, block: Block[State], iteration: int) -> int:
        return Chebyshev(*self._eigenvalues).degree

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        gossip = Chebyshev(*self._eigenvalues)
        _, eta = self._rates(block)
        if not clock.exchange:
            gossip.begin(state, (state.x - eta * (state.gradient - block.r * block.x) - state.u) / (1 + eta * block.r))
        return (gossip.message(state),)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        gossip = Chebyshev(*self._eigenvalues)
        tau, eta = self._rates(block)
        p_v = gossip.advance(state, neighbours.gossip(message[0]), clock.exchange)
        if clock.last:
            dual_step = p_v / gossip.eigenvalues[1]
            x = state.v - dual_step / (1 + eta * block.r)
            state.x_f = block.x + 2 * tau / (2 - tau) * (x - state.x)
            state.x = x
            state.u = state.u + dual_step
            block.x = state.x_f.lerp(x, tau)

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.x_f

    def _rates(self, block: Block[State]) -> tuple[float, float]:
        """τ and η."""
        low, high = Chebyshev(*self._eigenvalues).eigenvalues
        tau = min(1.0, math.sqrt(block.r * block.lr * high / low) / 2)
        return tau, block.lr / (4 * tau) if tau else 0.0
