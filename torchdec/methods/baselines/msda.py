from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, NO_L1, SMOOTH
from torchdec.methods.baselines.conjugate import Conjugate, ConjugateState, root
from torchdec.methods.baselines.spectral import Chebyshev, ChebyshevState
from torchdec.methods.block import Block, Clock
from torchdec.mixing import Neighbours


class State(ChebyshevState, ConjugateState):
    y: Tensor
    exchange: int  # how many of the exchanges for P x are done


@dataclass(frozen=True, kw_only=True)
class Msda(Conjugate):
    """The multi-step dual accelerated method (Scaman et al., 2017), optimal for smooth problems on a fixed network.

    With L = 1/lr, μ = `weight_decay`, and Chebyshev's polynomial P of W, which takes ⌊√(λ₊/λ₋)⌋ exchanges:

        x = ∇F*(z) = argmin F(u) − z·u        y⁺ = z − (μ/p₊) P x
        z ← y⁺ + (1 − q)/(1 + q) · (y⁺ − y)        q = √(μp₋/(Lp₊))

    The local steps solve for x by Nesterov's method, from the last x, and each counts as a gradient call. Until they
    have, a round sends nothing. So give it enough `local_steps` if you compare rounds. The state's `conjugate_calls`
    counts the solutions.

    Args:
        inner: a solution takes at least inner · (3 + log √(L/μ)) · √(L/μ) steps. With fewer, it can diverge.
        lambda_min, lambda_max: replace the network's λ₋ and λ₊.
    """

    name = "msda"
    state_type = State
    copies = 7
    assumes = (FIXED, SMOOTH, NO_L1)

    def start(self, block: Block[State], clock: Clock) -> None:  # type: ignore[override]
        super().start(block, clock)
        block.state.y = torch.zeros_like(block.x)
        block.state.exchange = 0

    def local_step(self, block: Block[State], clock: Clock) -> steps.LocalStep | None:  # type: ignore[override]
        return None if block.state.exchange else super().local_step(block, clock)

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        gossip = Chebyshev(*self._eigenvalues)
        if not state.exchange:
            if not self._is_solved(block):
                return ()
            gossip.begin(state, state.u)
        return (gossip.message(state),)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        if not message:
            return
        state = block.state
        gossip = Chebyshev(*self._eigenvalues)
        p_x = gossip.advance(state, neighbours.gossip(message[0]), state.exchange)
        state.exchange = (state.exchange + 1) % gossip.degree
        if not state.exchange:
            low, high = gossip.eigenvalues
            q = root(block) * (low / high) ** 0.5
            y = state.z - block.r / high * p_x
            self._solve_for(block, y + (1 - q) / (1 + q) * (y - state.y))
            state.y = y
