"""A user's own method, compressor, network, model and data, made of public names only."""

from dataclasses import dataclass

import torch
from torch import nn

from torchdec import compressors, methods, networks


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


class ByLink(methods.Method):
    """Each link integrates the difference across it. The message has a part by link, and one by worker."""

    one_way = True
    overlap = "late"

    def start(self, block, clock):
        block.link_state.total = torch.zeros_like(block.x[block.neighbours.worker])

    def local_step(self, block, clock):
        return methods.steps.plain(block, 0.1, pull=-block.neighbours.sum(block.link_state.total))

    def send(self, block, clock):
        return methods.Message(gradients=block.link_state.total, by_link=True) + methods.Message(parameters=block.x)

    def receive(self, block, message, neighbours, clock):
        total, x = message
        flow = neighbours.weight * (neighbours.sent(x) - neighbours.each(x))
        block.link_state.total = (neighbours.sent(total) - neighbours.each(total)) / 2 + flow / 2
        block.x = block.x - neighbours.sum(flow)


class Single(compressors.Compressor):
    def encode(self, rows, generator):
        return (rows.float(),)

    def decode(self, parts, like):
        return parts[0].to(like)


class Rounding(compressors.Compressor):
    """It draws random numbers, and takes one scale for all the rows that it is given."""

    def encode(self, rows, generator):
        scale = rows.abs().max() / 100 + 1e-300
        return (rows / scale + torch.rand(rows.shape, generator=generator)).floor().to(torch.int8), scale

    def decode(self, parts, like):
        return parts[0].to(like) * parts[1]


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
