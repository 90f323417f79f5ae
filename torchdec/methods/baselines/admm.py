from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec.methods import steps
from torchdec.methods.base import FIXED, SMOOTH, Method
from torchdec.methods.block import Block, Clock, Scale
from torchdec.methods.state import MethodState
from torchdec.mixing import Message, Neighbours
from torchdec.networks import Network
from torchdec.support import checks


@dataclass(frozen=True, kw_only=True)
class Admm(Method):
    """Edge-based ADMM (Wei and Ozdaglar, 2013), in which all links are active at once.

    Each link has a point z that both its workers should agree on, and each of its ends a scaled dual variable u:

        x_i ← argmin  F_i(x) + Σ_j ρ_ij/2 · ‖x − z_ij + u_ij‖²        ρ_ij = c |W_ij| / η
        m_ij = x_i + u_ij        z_ij ← (m_ij + m_ji)/2        u_ij ← m_ij − z_ij

    A worker sends m_ij on each link. T proximal gradient steps of size η stand in for the argmin. They are exact in the
    limit if the loss is smooth and η ≤ 1/L.

    Args:
        penalty: c.
    """

    name = "admm"
    state_type = MethodState
    copies = 1
    overlap = "late"
    assumes = (FIXED, SMOOTH)
    supports_peer_loss = True

    penalty: float = 0.3

    def __post_init__(self) -> None:
        checks.positive("penalty", self.penalty)

    def default_lr(self, scale: Scale, network: Network) -> float:
        return 1 / scale.smoothness

    def link_copies(self, links: float, workers: int, size: int) -> float:
        return 2 * 4 * links  # z, u, and what an end sends and hears

    def start(self, block: Block, clock: Clock) -> None:
        block.link_state.z = block.x[block.neighbours.worker]
        block.link_state.u = torch.zeros_like(block.link_state.z)
        block.link_state.weight = self.penalty * block.neighbours.weight

    def local_step(self, block: Block, clock: Clock) -> steps.LocalStep:
        def take(g: Tensor) -> None:
            neighbours, links = block.neighbours, block.link_state
            pull = neighbours.sum(links.weight * (links.z - links.u))
            stiffness = block.lr * block.r + neighbours.sum(links.weight)
            block.x = block.prox(block.x - block.lr * g + pull, block.lr) / (1 + stiffness)
            block.step_size = block.lr

        return take

    def send(self, block: Block, clock: Clock) -> Message:
        return Message(parameters=block.x[block.neighbours.worker] + block.link_state.u, by_link=True)

    def receive(self, block: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        mine = neighbours.sent(message[0])
        block.link_state.z = (mine + neighbours.each(message[0])) / 2
        block.link_state.u = mine - block.link_state.z
        block.link_state.weight = self.penalty * neighbours.weight  # It is 0 on a link that has no z yet.
