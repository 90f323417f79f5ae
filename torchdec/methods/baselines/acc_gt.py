import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.schedules import following_theta
from torchdec.methods.state import GradientState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network

GAIN = 0.25


class State(GradientState):
    x: Tensor  # the answer; `block.x` is y
    z: Tensor
    d: Tensor  # the tracked gradient, less the worker's own
    theta: float


@dataclass(frozen=True)
class AccGt(Method):
    """Accelerated gradient tracking (Li and Lin, 2021), for changing networks. With A = I − W and μ = `weight_decay`:

        s = d + ∇F(y)        d ← d − Ws        a = μη/θ
        z ← (A(ay + z) − (η/θ) s)/(1 + a)        x ← θz + (1 − θ) A x        y ← θz + (1 − θ) x

    θ = √(μη)/2, or for μ = 0, θ⁺² = (1 − θ⁺)θ² from 1. The theory's η is far smaller than the default.
    """

    name = "acc_gt"
    state_type = State
    copies = 5
    overlap = "late"
    assumes = (SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        low, high = network.eigenvalues()
        return GAIN * min(low, (1 - max(high, 1) / 2) ** 2) / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.x = block.x
        block.state.z = block.x
        block.state.d = torch.zeros_like(block.x)
        block.state.theta = 1.0

    def send(self, block: Block[State], clock: Clock) -> tuple[Tensor, ...]:
        return Message(gradients=block.state.d + block.state.gradient, parameters=(block.state.z, block.state.x))

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        state = block.state
        w_s, w_z, w_x = map(neighbours.gossip, message)
        theta = min(1.0, math.sqrt(block.r * block.lr) / 2) or state.theta
        a = block.r * block.lr / theta
        w_y = w_x.lerp(w_z, theta)
        state.z = (a * (block.x - w_y) + state.z - w_z - block.lr / theta * (state.d + state.gradient)) / (1 + a)
        state.x = (state.x - w_x).lerp(state.z, theta)
        state.d = state.d - w_s
        state.theta = theta if block.r else following_theta(theta)
        block.x = state.x.lerp(state.z, state.theta)

    def answer(self, block: Block[State], clock: Clock) -> Tensor:
        return block.state.x
