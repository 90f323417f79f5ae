"""What both front ends do with their arguments, and what the ranks compare before they train."""

from typing import Any

import torch
from torch import nn

from torchdec import methods
from torchdec.comm import Communicator
from torchdec.engine.options import RunOptions
from torchdec.engine.setup import check_capabilities
from torchdec.engine.workload import checked_steps, checked_weight
from torchdec.networks import Complete, Network
from torchdec.optim.frozen import frozen_hashes
from torchdec.optim.groups import Group
from torchdec.replicas.view import named_tensors
from torchdec.sites.connect import lost_peer_policy
from torchdec.support import caller, checks
from torchdec.support.options import plain_value
from torchdec.support.text import abbreviate

_OF_THE_MACHINE = ("params", "param_names", "foreach", "fused", "capturable", "differentiable")


def checked(
    model: Any, network: Any, method: Any, peers: Any, key: Any, local_steps: Any, weight: Any, **given: Any
) -> tuple[methods.Method, RunOptions, dict[str, Any]]:
    """Return the method, the options, and the arguments of `set_up` in which the ranks may differ.

    Raise if they do not suit each other, before any other rank is waited for.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"Pass the model itself, not a {type(model).__name__}. Parameter groups go in params=.")
    if not isinstance(network, Network) and (network is not None or peers is None):
        raise TypeError(
            f"network must come from torchdec.networks, got a {type(network).__name__}. Only peers= can take its "
            "place, or num_workers= in decentralize(). For a graph of your own, use networks.Cycle([graph], "
            "num_workers), and for a matrix networks.FromMatrix."
        )
    method = methods.resolve(method)
    policy = lost_peer_policy(given.pop("on_lost_peer"), peers, key, method.supports_peer_loss)
    if network is not None and network.delay and given["overlap"] is False:
        given["overlap"] = True
    steps = checked_steps(local_steps)
    options = RunOptions(**given, local_steps=max(steps) if isinstance(steps, list) else steps, on_lost_peer=policy)
    check_capabilities(method, options, network)
    return method, options, {"local_steps": steps, "weight": checked_weight(weight)}


def network_for(network: Network | None, comm: Communicator) -> Network:
    """Without a network, each site is one worker, and is linked to all others."""
    return Complete(comm.world_size) if network is None else network


def layout_of(model: nn.Module, comm: Communicator) -> dict[str, Any]:
    """Return what must be the same at all ranks for a mean of their models to mean anything."""
    if comm.world_size == 1:
        return {}
    tensors = {name: t for name, t in named_tensors(model).items() if not nn.parameter.is_lazy(t)}
    return {
        "the dtype of": {name: str(t.dtype) for name, t in tensors.items()},
        "the shape of": {name: list(t.shape) for name, t in model.named_buffers() if name in tensors},
        "the layer": {name: type(layer).__name__ for name, layer in model.named_modules() if name},
    }


def warn_of_differences(model: nn.Module, param_groups: list[Group], comm: Communicator) -> None:
    """Warn of settings that the ranks may have chosen to differ in, but hardly ever do."""
    groups = {
        str(number): {key: plain_value(value) for key, value in group.items() if key not in _OF_THE_MACHINE}
        | {"lr": plain_value(group.get("initial_lr", group.get("lr"))), "initial_lr": None}
        for number, group in enumerate(param_groups)
    }
    layers = {name: layer.extra_repr() for name, layer in model.named_modules()}
    own = {"the parameter group": groups, "the layer": layers}
    told = comm.once("hints", lambda: comm.all_reduce_object((comm.own_rank, own), dict, "start-up"))
    for rank, theirs in told.items():
        if rank != comm.own_rank and (found := checks.differences(own, theirs, f"on {comm.name(rank)}")):
            caller.warn(
                f"The ranks' scripts differ: {found}. Training goes on, but a rank with a larger step size counts for "
                "more. To give one a larger share, use weight=."
            )
            return


@torch.no_grad()
def broadcast_weights(model: nn.Module, target: nn.Module, comm: Communicator) -> dict[str, bytes]:
    """Give `target`, which may be stacked, the values of the first rank's model. Return its frozen parameters' hashes.

    A frozen parameter travels only if the ranks differ in it.
    """
    hashes = frozen_hashes(model)
    own = {name: t.detach() for name, t in named_tensors(model).items()}
    each = comm.once("frozen", lambda: comm.all_reduce_object((comm.own_rank, hashes), dict, "start-up"))
    common = each[min(each)]
    shared = {name for name, value in common.items() if all(other.get(name) == value for other in each.values())}
    first = comm.once("weights", lambda: comm.broadcast({n: t for n, t in own.items() if n not in shared}, "start-up"))
    if missing := [name for name in common if name in shared and hashes.get(name) != common[name]]:
        raise ValueError(
            f"The frozen parameters {abbreviate(missing)} differ from those of the ranks that have begun the job. They "
            "are never sent to a rank that joins later. Load the same pretrained weights, or use the same seed."
        )
    if unlike := [name for name in common if name not in shared]:
        caller.warn(
            f"The frozen parameters {abbreviate(unlike)} differ between the ranks, so all take those of "
            f"{comm.name(min(each))}. Check that all have loaded the same pretrained weights, or use the same seed."
        )
    for name, tensor in named_tensors(target).items():
        if name in first:
            tensor.copy_(first[name])
    return common
