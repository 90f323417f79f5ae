import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, LIPSCHITZ
from torchdec.methods.baselines.spectral import Chebyshev, ChebyshevState, Spectral
from torchdec.methods.block import Block, Clock, Scale
from torchdec.mixing import Neighbours
from torchdec.networks import Network

GAINS = (10.0, 0.5)


class State(ChebyshevState):
    x: Tensor  # `block.x` is u
    mean: Tensor  # the answer
    y: Tensor  # η times the dual variable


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
    state_type = State
    copies = 7
    assumes = (FIXED, LIPSCHITZ)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return scale.lr(GAINS)

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x = block.x
        block.state.mean = block.x
        block.state.y = torch.zeros_like(block.x)

    def exchanges(self, block: Block[State], iteration: int) -> int:
        return Chebyshev(*self._eigenvalues).degree

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep | None:
        def take(g: Tensor) -> None:
            low, high = Chebyshev(*self._eigenvalues).eigenvalues
            block.step_size = eta = block.lr * math.sqrt(low / high)
            block.x.lerp_(block.state.x + block.state.y - eta * steps.with_penalties(block, g), 2 / (clock.t + 2))

        return None if clock.exchange else take

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        gossip = Chebyshev(*self._eigenvalues)
        if not clock.exchange:
            gossip.begin(state, 2 * block.x - state.x)
            state.x = block.x
            state.mean = state.mean.lerp(block.x, 1 / (clock.iteration + 1))
        return (gossip.message(state),)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        gossip = Chebyshev(*self._eigenvalues)
        p_v = gossip.advance(block.state, neighbours.gossip(message[0]), clock.exchange)
        if clock.last:
            block.state.y -= p_v / gossip.eigenvalues[1]

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.mean
