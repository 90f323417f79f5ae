from dataclasses import dataclass

from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class Nids(Method):
    """NIDS (Li, Shi and Yan, 2019). It needs η < 2/L, on any network. The first iteration mixes nothing.

        ψ = x − η ∇F(x)        v = x + ψ − ψ⁻        z ← z − x + v − c W v        x ← prox(z)

    Args:
        mixing: c, at most 1/λ₊.
    """

    name = "nids"
    copies = 4
    assumes = (FIXED, SMOOTH)

    mixing: float = 0.5

    def __post_init__(self) -> None:
        checks.positive("mixing", self.mixing)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.z = b.state.psi = b.x

    def local_step(self, b: Block, clock: Clock) -> steps.LocalStep:
        return steps.mean_gradient(b, clock, l1=False)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        before, s.psi = s.psi, b.x - b.lr * s.gradient
        s.z += s.psi - before
        return (b.x + s.psi - before,)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        if clock.iteration:
            b.state.z -= self.mixing * neighbours.gossip(message[0])
        b.x = b.prox(b.state.z, b.lr)
