from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import NO_L1, SMOOTH, Method, worst_contraction
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.extras import CONSTANTS_OF_THE_NETWORK
from torchdec.methods.state import GradientState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network
from torchdec.support import checks


class Rates(NamedTuple):
    """The constants in which the variants differ."""

    alpha: float
    eta: float
    sigma2: float
    delta: float


class State(GradientState):
    x: Tensor  # `block.x` is x_g
    x_f: Tensor  # the answer
    y: Tensor
    y_g: Tensor
    z: Tensor
    z_g: Tensor
    m: Tensor  # the error feedback


S = TypeVar("S", bound=State)


@dataclass(frozen=True, kw_only=True)
class AdomPlus(Method):
    """ADOM+ (Kovalev, Gasanov, Gasnikov and Richtárik), optimal for L-smooth, μ-strongly convex F = f + r/2 ‖x‖².

        x_g = τ₁x + (1−τ₁)x_f     y_g = σ₁y + (1−σ₁)y_f     z_g = σ₁z + (1−σ₁)z_f     G = ∇F(x_g) − ν x_g
        x⁺ = x + ηα(x_g − x⁺) − η(G − y⁺)                    x_f = x_g + τ₂(x⁺ − x)
        y⁺ = y + θβ(G − y⁺) − θ((y_g + z_g)/ν + x⁺)          y_f = y_g + σ₂(y⁺ − y)
        q = γ(y_g + z_g)/ν + m     z⁺ = z + γδ(z_g − z) − Wq     m = q − Wq     z_f = z_g − ζW(y_g + z_g)

        τ₂ = √(μ/L)   τ₁ = 1/(1/τ₂ + ½)   η = 1/(Lτ₂)   α = ν = μ/2   β = 1/(2L)   δ = 1/(17L)   ζ = ½
        σ₂ = τ₂/(16χ)   σ₁ = 1/(1/σ₂ + ½)   θ = ν/(4σ₂)   γ = ν/(14σ₂χ²)

    Here μ = `weight_decay` and L = μ + 1/`lr`. The round's T gradients are all taken at x_g and averaged. The answer
    is x_f. On a non-smooth loss there is no L and no guarantee.

    Args:
        chi: replaces the network's χ = 1/(1 − σ), which is λmax/λmin⁺ for Laplacian weights.
    """

    name = "adom_plus"
    state_type = State
    copies = 9
    overlap = "early"
    why_all_workers = CONSTANTS_OF_THE_NETWORK
    assumes: ClassVar[tuple[str, ...]] = (SMOOTH, NO_L1)
    gains: ClassVar[tuple[float, float] | None] = (1.0, 0.5)

    chi: float | None = None

    def __post_init__(self) -> None:
        if self.chi is not None:
            checks.at_least_one("chi", self.chi)

    def prepare(self, network: Network, rounds: int) -> AdomPlus:
        if self.chi is not None:
            return self
        return replace(self, chi=1 / (1 - worst_contraction(self, network, rounds, 1, "set the option chi=")))

    def check(self, r: float) -> None:
        if r == 0:
            raise ValueError(f"The method '{self.name}' needs a strongly convex problem. Use a positive weight_decay.")

    def default_lr(self, scale: Scale, network: Network) -> float:
        assert self.gains is not None
        return scale.lr(self.gains)

    def start(self, block: Block[S], clock: Clock) -> None:
        state = block.state
        state.x = block.x.clone()
        state.x_f = block.x.clone()
        state.y, state.y_g, state.z, state.z_g, state.m, state.gradient = (torch.zeros_like(block.x) for _ in range(6))

    def local_step(self, block: Block[S], clock: Clock) -> steps.LocalStep:
        # Not `steps.mean_gradient`: checkpoints hold this sum without r·x.
        return lambda g: block.state.gradient.add_(g.add_(block.x.sign(), alpha=block.l1), alpha=1 / clock.T)

    def send(self, block: Block[S], clock: Clock) -> tuple[Tensor, ...]:
        assert self.chi is not None
        state = block.state
        sigma2 = self._rates(block, block.r + self._smoothness(block)).sigma2
        dual = state.y_g + state.z_g
        return Message(gradients=(dual, state.m.add_(dual, alpha=1 / (14 * sigma2 * self.chi**2))))

    def receive(self, block: Block[S], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        assert self.chi is not None
        state = block.state
        x_g = block.x
        nu = block.r / 2
        L = block.r + self._smoothness(block)
        alpha, eta, sigma2, delta = self._rates(block, L)
        tau2 = math.sqrt(block.r / L)
        theta = nu / (4 * sigma2)
        beta = 1 / (2 * L)
        gamma = nu / (14 * sigma2 * self.chi**2)
        w_dual, w_q = map(neighbours.gossip, message)
        G = state.gradient + nu * x_g

        # The x and y lines, solved together: x⁺ = x_part + x_slope · y⁺ and y⁺ = y_part − y_slope · x⁺.
        x_slope = eta / (1 + eta * alpha)
        y_slope = theta / (1 + theta * beta)
        x_part = (state.x + eta * (alpha * x_g - G)) / (1 + eta * alpha)
        y_part = (state.y + theta * (beta * G - (state.y_g + state.z_g) / nu)) / (1 + theta * beta)
        x = (x_part + x_slope * y_part) / (1 + x_slope * y_slope)
        y = y_part - y_slope * x
        z = state.z + gamma * delta * (state.z_g - state.z) - w_q

        state.x_f = x_g + tau2 * (x - state.x)
        y_f = state.y_g + sigma2 * (y - state.y)
        z_f = state.z_g - w_dual / 2
        tau1 = 1 / (1 / tau2 + 0.5)
        sigma1 = 1 / (1 / sigma2 + 0.5)
        state.x = x
        state.y = y
        state.z = z
        state.y_g = y_f.lerp(y, sigma1)
        state.z_g = z_f.lerp(z, sigma1)
        state.m.sub_(w_q)
        state.gradient.zero_()
        block.x = state.x_f.lerp(x, tau1)

    def answer(self, block: Block[S], clock: Clock) -> Tensor:
        return block.state.x_f

    def _smoothness(self, block: Block[S]) -> float:
        return 1 / max(block.lr, 1e-12 / block.r)  # The floor keeps L finite when a scheduler sets lr to 0.

    def _rates(self, block: Block[S], L: float) -> Rates:
        assert self.chi is not None
        tau2 = math.sqrt(block.r / L)
        return Rates(alpha=block.r / 2, eta=1 / (L * tau2), sigma2=tau2 / (16 * self.chi), delta=1 / (17 * L))
