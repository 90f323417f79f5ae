"""What is settled before the first step: the arguments, the run's description, and the ranks' agreement."""

from typing import Any

import torch
from torch import nn

from torchdec.methods import Method
from torchdec.networks import Network
from torchdec.optimizer.engine import Engine
from torchdec.stacking.twins import named_tensors
from torchdec.support import checks
from torchdec.transport import Ranks


def check_arguments(model: Any, network: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"Pass the model itself, not a {type(model).__name__}. Parameter groups go in params=.")
    if not isinstance(network, Network):
        raise TypeError(
            f"network must come from torchdec.networks, got a {type(network).__name__}. "
            "For a graph of your own, use networks.Cycle([graph], num_workers)."
        )


def check_real_links(method: Method, compress: bool, on_lost_peer: str) -> None:
    if not isinstance(compress, bool):
        raise ValueError(f"compress must be True or False, got {compress!r}.")
    goes_on = checks.one_of("on_lost_peer", on_lost_peer, ("raise", "continue")) == "continue"
    if (compress or goes_on) and not method.for_real_links:
        raise ValueError(
            f"The method '{method.name}' cannot be used with {'on_lost_peer=continue' if goes_on else 'compress'}. "
            "That is for 'adaptive', 'damped', 'corrected' and 'gossip'."
        )


def describe(
    shapes: dict[str, list[int]], network: Network, method: Method, rounds: int | None, local_steps: int, compress: bool
) -> dict[str, Any]:
    """What checkpoints and ranks must share."""
    return {
        "parameters": shapes,
        "network": network.identity(),
        "method": method.identity(),
        "rounds": None if rounds is None else checks.whole("rounds", rounds),
        "local_steps": checks.whole("local_steps", local_steps),
        **({"compress": True} if compress else {}),
    }


def agree_on_groups(engine: Engine, param_groups: list[dict[str, Any]]) -> None:
    blocks = {
        ", ".join(b.parameters): {"dtype": str(b.x.dtype)}
        | {key: param_groups[b.group][key] for key in ("lr", "auto_lr", "weight_decay", "l1")}
        for b in engine.blocks
    }
    engine.ranks.agree({"trained": blocks})


@torch.no_grad()
def take_first_ranks(model: nn.Module, target: nn.Module, ranks: Ranks) -> None:
    """Give `target`, which may be stacked, the values of the first rank's model."""
    first = ranks.broadcast({name: t.detach() for name, t in named_tensors(model).items()}, "start-up")
    for name, tensor in named_tensors(target).items():
        tensor.copy_(first[name])
