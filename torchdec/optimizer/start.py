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


def describe(
    shapes: dict[str, list[int]], network: Network, method: Method, rounds: int | None, local_steps: int
) -> dict[str, Any]:
    """What checkpoints and ranks must share."""
    return {
        "parameters": shapes,
        "network": network.identity(),
        "method": method.identity(),
        "rounds": None if rounds is None else checks.whole("rounds", rounds),
        "local_steps": checks.whole("local_steps", local_steps),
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
