import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import following_theta
from torchdec.networks import Network
from torchdec.transport import Neighbours

GAIN = 0.25


@dataclass(frozen=True)
class AccGt(Method):
    """Accelerated gradient tracking (Li and Lin, 2021), for changing networks. With A = I − W and μ = `weight_decay`:

        s = d + ∇F(y)        d ← d − Ws        a = μη/θ
        z ← (A(ay + z) − (η/θ) s)/(1 + a)        x ← θz + (1 − θ) A x        y ← θz + (1 − θ) x

    θ = √(μη)/2, or for μ = 0, θ⁺² = (1 − θ⁺)θ² from 1. The theory's η is far smaller than the default.
    """

    name = "acc_gt"
    copies = 5
    assumes = (SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        low, high = network.eigenvalues()
        return GAIN * min(low, (1 - max(high, 1) / 2) ** 2) / scale.smoothness

    def start(self, b: Block, clock: Clock) -> None:
        b.state.x, b.state.z, b.state.d, b.state.theta = b.x, b.x, torch.zeros_like(b.x), 1.0

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        return b.state.d + b.state.gradient, b.state.z, b.state.x

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        s, (w_s, w_z, w_x) = b.state, map(neighbours.gossip, message)
        theta = min(1.0, math.sqrt(b.r * b.lr) / 2) or s.theta
        a, w_y = b.r * b.lr / theta, w_x.lerp(w_z, theta)
        s.z = (a * (b.x - w_y) + s.z - w_z - b.lr / theta * (s.d + s.gradient)) / (1 + a)
        s.x, s.d = (s.x - w_x).lerp(s.z, theta), s.d - w_s
        s.theta = theta if b.r else following_theta(theta)
        b.x = s.x.lerp(s.z, s.theta)

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.state.x
