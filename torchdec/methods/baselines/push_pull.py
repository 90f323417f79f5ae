from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdec.methods.base import NO_L1, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import GradientState
from torchdec.mixing import LinkEnds, Message, Neighbours
from torchdec.networks import Network
from torchdec.support.randomness import uniform

GAIN = 0.25
_PROBED_ROUNDS = 128


class State(GradientState):
    d: Tensor  # the tracked gradient, less the worker's own


@dataclass(frozen=True)
class PushPull(Method):
    """Push-Pull (Pu, Shi, Xu and Nedić, 2021), for changing and one-way links.

        y = d + ∇F(x)        x ← R(x − ηy)        d ← d + Cy − y

    R is the row-stochastic matrix of `Neighbours.pull`, and C the column-stochastic one of `Neighbours.push`.
    """

    name = "push_pull"
    state_type = State
    copies = 3
    one_way = True
    overlap = "late"
    assumes = (SMOOTH, NO_L1)

    def default_lr(self, scale: Scale, network: Network) -> float:
        # On a one-way ring of n workers, the largest stable step falls as 1/n³, and the gap as 1/n².
        is_one_way = any(
            network.links(k).directed for k in range(min(network.period or _PROBED_ROUNDS, _PROBED_ROUNDS))
        )
        return GAIN * (min(1.0, 2 * _gap(network)) ** 1.5 if is_one_way else 1) / scale.smoothness

    def start(self, block: Block[State], clock: Clock) -> None:
        block.state.d = torch.zeros_like(block.x)

    def send(self, block: Block[State], clock: Clock) -> Message:
        y = block.state.d + block.state.gradient
        return Message(parameters=block.x - block.lr * y, gradients=y)

    def receive(self, block: Block[State], message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        x, y = message
        mean, mass = neighbours.push(y)
        block.state.d += mass * mean - neighbours.own(y)
        block.x = neighbours.pull(x)


def _gap(network: Network) -> float:
    """Return the share of a random disagreement that R removes in a round, once its quick parts are gone."""
    workers = range(network.num_workers)
    v = uniform(0, "gap", workers)
    factors = []
    for k in range(_PROBED_ROUNDS):
        ends = LinkEnds(network.links(k), np.zeros(len(v), int), workers, network.has_given_weights)
        v = v - np.bincount(ends.worker, ends.pulls * (v[ends.worker] - v[ends.neighbour]), len(v))
        if v.std() < 1e-9:
            return 1.0
        factors.append(v.std())
        v = (v - v.mean()) / v.std()
    return max(1 - float(np.exp(np.log(factors[_PROBED_ROUNDS // 2 :]).mean())), 1 / _PROBED_ROUNDS**2)
