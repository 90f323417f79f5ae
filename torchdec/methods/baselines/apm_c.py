import math
from dataclasses import dataclass

from torch import Tensor

from torchdec.methods.base import FIXED, NO_L1, SMOOTH
from torchdec.methods.baselines.spectral import Spectral
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import following_theta
from torchdec.methods.state import GradientState
from torchdec.mixing import Neighbours
from torchdec.networks import Network
from torchdec.support import checks


class State(GradientState):
    x: Tensor  # the answer; `block.x` is y
    theta: float
    z: Tensor
    v: Tensor
    v_before: Tensor  # v⁻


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
    state_type = State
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

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x = block.x
        block.state.theta = 1.0

    def exchanges(self, block: Block[State], iteration: int) -> int:
        gain = self.inner * (iteration * _theta(block) if block.r else math.log(iteration or 1))
        return max(1, math.ceil(gain / math.sqrt(self._gap)))

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        state = block.state
        if not clock.exchange:
            state.z = state.v = state.v_before = block.x - block.lr * state.gradient
        return (state.v,)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        root = math.sqrt(1 - (1 - self._gap) ** 2)
        averaged = state.v - neighbours.gossip(message[0]) / max(1, self._eigenvalues[1])
        extrapolated = averaged + (1 - root) / (1 + root) * (averaged - state.v_before)
        state.v_before = state.v
        state.v = extrapolated
        if not clock.last:
            return
        if block.r:
            nu = (1 - _theta(block)) ** (clock.iteration + 1)
            momentum = (1 - _theta(block)) / (1 + _theta(block))
        else:
            theta = state.theta
            state.theta = following_theta(state.theta)
            nu = theta**2
            momentum = state.theta * (1 - theta) / theta
        x = state.v.lerp(state.z, nu / (nu + self.penalty))
        block.x = x + momentum * (x - state.x)
        state.x = x

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.x

    @property
    def _gap(self) -> float:
        """1 − σ"""
        return self._eigenvalues[0] / max(1, self._eigenvalues[1])


def _theta(block: Block[State]) -> float:
    return min(1.0, math.sqrt(block.r * block.lr))
