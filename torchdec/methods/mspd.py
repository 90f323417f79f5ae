import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.spectral import Chebyshev, Spectral
from torchdec.networks import Network
from torchdec.transport import Neighbours

GAINS = (10.0, 0.5)


@dataclass(frozen=True, kw_only=True)
class Mspd(Spectral):
    """The multi-step primal-dual method (Scaman et al., 2018), optimal for non-smooth problems on a fixed network.

    lr stands for R/M, the solution's norm over the subgradients'. With Chebyshev's polynomial P of W, which takes
    ⌊√(λ₊/λ₋)⌋ exchanges, and η = lr·√(p₋/p₊):

        for t < T, from u = x:   u ← (t·u + 2(x − η ∇F(u) + y))/(t + 2)
        y ← y − P(2u − x)/p₊        x ← u

    y is η times the dual variable. The answer is the mean of the x so far, and its gap falls as 1/K + 1/T.

    Args:
        lambda_min, lambda_max: replace the network's λ₋ and λ₊.
    """

    name = "mspd"
    copies = 7
    assumes = (FIXED,)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.mean, b.state.y = b.x, b.x, torch.zeros_like(b.x)

    def exchanges(self, b: Block, iteration: int) -> int:
        return Chebyshev(*self._eigenvalues).degree

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep | None:
        def take(g: Tensor) -> None:
            low, high = Chebyshev(*self._eigenvalues).eigenvalues
            b.step_size = eta = b.lr * math.sqrt(low / high)
            b.x.lerp_(b.state.x + b.state.y - eta * steps.with_penalties(b, g), 2 / (clock.t + 2))

        return None if clock.exchange else take

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s, gossip = b.state, Chebyshev(*self._eigenvalues)
        if not clock.exchange:
            gossip.begin(s, 2 * b.x - s.x)
            s.x, s.mean = b.x, s.mean.lerp(b.x, 1 / (clock.iteration + 1))
        return (gossip.message(s),)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        gossip = Chebyshev(*self._eigenvalues)
        p_v = gossip.advance(b.state, neighbours.gossip(message[0]), clock.exchange)
        if clock.last:
            b.state.y -= p_v / gossip.eigenvalues[1]

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.mean
