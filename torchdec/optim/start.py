"""What both front ends do with their arguments."""

from typing import Any

import torch
from torch import nn

from torchdec import methods
from torchdec.comm import Communicator
from torchdec.engine.options import RunOptions
from torchdec.engine.setup import check_capabilities
from torchdec.networks import Network
from torchdec.replicas.view import named_tensors
from torchdec.sites.connect import lost_peer_policy


def checked(
    model: Any, network: Any, method: Any, peers: Any, key: Any, **given: Any
) -> tuple[methods.Method, RunOptions]:
    """Return the method and the options. Raise if they do not suit each other, before any other rank is waited for."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"Pass the model itself, not a {type(model).__name__}. Parameter groups go in params=.")
    if not isinstance(network, Network):
        raise TypeError(
            f"network must come from torchdec.networks, got a {type(network).__name__}. "
            "For a graph of your own, use networks.Cycle([graph], num_workers), and for a matrix networks.FromMatrix."
        )
    method = methods.resolve(method)
    policy = lost_peer_policy(given.pop("on_lost_peer"), peers, key, method.supports_peer_loss)
    options = RunOptions(**given, on_lost_peer=policy)
    check_capabilities(method, options)
    return method, options


@torch.no_grad()
def broadcast_weights(model: nn.Module, target: nn.Module, comm: Communicator) -> None:
    """Give `target`, which may be stacked, the values of the first rank's model."""
    first = comm.broadcast({name: t.detach() for name, t in named_tensors(model).items()}, "start-up")
    for name, tensor in named_tensors(target).items():
        tensor.copy_(first[name])
