"""A user's own method, network, model and data, made of public names only."""

from dataclasses import dataclass

import torch
from torch import nn

from torchdec import methods, networks


@dataclass(frozen=True)
class Tracking(methods.Method):
    """Gradient tracking that averages y in one exchange and x in the next."""

    mixing: float = 1.0

    def start(self, b, clock):
        b.state.y = b.state.before = torch.zeros_like(b.x)

    def exchanges(self, b, iteration):
        return 2

    def send(self, b, clock):
        s = b.state
        if clock.exchange == 0:
            s.y, s.before = s.y + s.gradient - s.before, s.gradient
        return (b.x,) if clock.exchange else (s.y,)

    def receive(self, b, message, neighbours, clock):
        mixed = self.mixing * neighbours.gossip(message[0])
        if clock.exchange == 0:
            b.state.y = b.state.y - mixed
            b.x = b.x - b.lr * b.state.y
        else:
            b.x = b.x - mixed


class Turning(networks.Network):
    """Each worker is linked to those at a distance of 1, 2 or 3, in turn."""

    period = 3

    def edge_index(self, k):
        workers = torch.arange(self.num_workers)
        pairs = torch.stack([workers, workers.roll(1 + k)])
        return torch.cat([pairs, pairs.flip(0)], dim=1)


def net(in_features, out_features, width=8, dropout=0.0):
    return nn.Sequential(
        nn.Linear(in_features, width),
        nn.BatchNorm1d(width),
        nn.Tanh(),
        nn.Dropout(dropout),
        nn.Linear(width, out_features),
    )


def rings(rows=240, sites=0):
    """No line separates these classes."""
    x = torch.randn(rows, 2, generator=torch.Generator().manual_seed(0))
    labels = ["outer" if radius > 1.2 else "inner" for radius in x.norm(dim=1)]
    return (x, labels, torch.arange(rows) % sites) if sites else (x, labels)
