import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import FIXED, NO_L1, SMOOTH
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.spectral import Chebyshev, Spectral
from torchdec.networks import Network
from torchdec.transport import Neighbours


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
    copies = 8
    assumes = (FIXED, SMOOTH, NO_L1)

    def check(self, r: float) -> None:
        if r == 0:
            raise ValueError("The method 'opapc' needs a strongly convex problem. Use a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.x_f, b.state.u = b.x, b.x, torch.zeros_like(b.x)

    def exchanges(self, b: Block, iteration: int) -> int:
        return Chebyshev(*self._eigenvalues).degree

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s, gossip, (_, eta) = b.state, Chebyshev(*self._eigenvalues), self._rates(b)
        if not clock.exchange:
            gossip.begin(s, (s.x - eta * (s.gradient - b.r * b.x) - s.u) / (1 + eta * b.r))
        return (gossip.message(s),)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, gossip, (tau, eta) = b.state, Chebyshev(*self._eigenvalues), self._rates(b)
        p_v = gossip.advance(s, neighbours.gossip(message[0]), clock.exchange)
        if clock.last:
            dual_step = p_v / gossip.eigenvalues[1]
            x = s.v - dual_step / (1 + eta * b.r)
            s.x, s.x_f, s.u = x, b.x + 2 * tau / (2 - tau) * (x - s.x), s.u + dual_step
            b.x = s.x_f.lerp(x, tau)

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.x_f

    def _rates(self, b: Block) -> tuple[float, float]:
        """τ and η."""
        low, high = Chebyshev(*self._eigenvalues).eigenvalues
        tau = min(1.0, math.sqrt(b.r * b.lr * high / low) / 2)
        return tau, b.lr / (4 * tau) if tau else 0.0
