"""Moving a dual variable whose sum over the workers must stay 0."""

from torch import Tensor

from torchdec.methods.block import Block
from torchdec.transport.neighbours import Neighbours, flows


def shift(b: Block, neighbours: Neighbours, v: Tensor, gain: float, divide_by: Tensor | None = None) -> Tensor:
    """y ← y + gain · W v. Returns W v, in `b.scratch`. The block's ledger notes what has come from each other rank."""
    w_v = neighbours.gossip(v, divide_by, b.scratch)
    b.state.y.add_(w_v, alpha=gain)
    if b.ledger is not None:
        for peer, flow in flows(neighbours, v, divide_by):
            b.ledger[peer] = b.ledger.get(peer, 0) + gain * flow
    return w_v
