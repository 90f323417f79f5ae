import math
from dataclasses import dataclass

from torch import Tensor

from torchdec.methods.base import FIXED, NO_L1, SMOOTH
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import following_theta
from torchdec.methods.spectral import Spectral
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours


@dataclass(frozen=True, kw_only=True)
class ApmC(Spectral):
    """APM-C (Li, Fang, Yin and Lin, 2018): Nesterov's method, with ever more exchanges in an iteration.

    With L = 1/lr, μ = `weight_decay`, A = I − W/max(1, λ₊) and its contraction σ, iteration k is

        z = y − ∇F(y)/L        N_k times, from v = v⁻ = z:   v ← (1 + e) A v − e v⁻
        x⁺ = (Lνz + βv)/(Lν + β)        y ← x⁺ + m (x⁺ − x)        e = (1 − √(1 − σ²))/(1 + √(1 − σ²))

        μ > 0:  θ = √(μ/L)        ν = (1 − θ)^(k+1)    m = (1 − θ)/(1 + θ)    N_k = ⌈c·kθ / √(1 − σ)⌉
        μ = 0:  θ⁺² = (1 − θ⁺)θ²    ν = θ²               m = θ⁺(1 − θ)/θ        N_k = ⌈c·log k / √(1 − σ)⌉

    Args:
        inner: c.
        penalty: β/L.
        lambda_min, lambda_max: replace the network's λ₋ and λ₊.
    """

    name = "apm_c"
    copies = 6
    assumes = (FIXED, SMOOTH, NO_L1)

    inner: float = 1.0
    penalty: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive("inner", self.inner)
        checks.positive("penalty", self.penalty)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.theta = b.x, 1.0

    def exchanges(self, b: Block, iteration: int) -> int:
        gain = self.inner * (iteration * _theta(b) if b.r else math.log(iteration or 1))
        return max(1, math.ceil(gain / math.sqrt(self._gap)))

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        s = b.state
        if not clock.exchange:
            s.z = s.v = s.v_before = b.x - b.lr * s.gradient
        return (s.v,)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, root = b.state, math.sqrt(1 - (1 - self._gap) ** 2)
        averaged = s.v - neighbours.gossip(message[0]) / max(1, self._eigenvalues[1])
        s.v, s.v_before = averaged + (1 - root) / (1 + root) * (averaged - s.v_before), s.v
        if not clock.last:
            return
        if b.r:
            nu, momentum = (1 - _theta(b)) ** (clock.iteration + 1), (1 - _theta(b)) / (1 + _theta(b))
        else:
            theta, s.theta = s.theta, following_theta(s.theta)
            nu, momentum = theta**2, s.theta * (1 - theta) / theta
        x = s.v.lerp(s.z, nu / (nu + self.penalty))
        b.x, s.x = x + momentum * (x - s.x), x

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.x

    @property
    def _gap(self) -> float:
        """1 − σ"""
        return self._eigenvalues[0] / max(1, self._eigenvalues[1])


def _theta(b: Block) -> float:
    return min(1.0, math.sqrt(b.r * b.lr))
