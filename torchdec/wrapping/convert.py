import sys
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import nn

from torchdec import methods
from torchdec.methods.base import Method
from torchdec.networks import Network
from torchdec.optimizer import DecentralizedOptimizer, original, start
from torchdec.optimizer.engine import Engine
from torchdec.stacking.twins import check_layers
from torchdec.support import checks
from torchdec.transport import Transport, joining
from torchdec.transport.survivors import ranks_for
from torchdec.wrapping import habits, local, saving
from torchdec.wrapping.team import Team
from torchdec.wrapping.wrapper import Wrapper

M = TypeVar("M", bound=nn.Module)


def decentralize(
    model: M,
    optimizer: torch.optim.Optimizer,
    network: Network,
    *,
    local_steps: int = 8,
    method: str | Method = "corrected",
    rounds: int | None = None,
    batch_dim: int | None = None,
    process_group: dist.ProcessGroup | None = None,
    timeout: float = 300.0,
    compress: bool = False,
    on_lost_peer: str = "raise",
    peer_timeout: float = 2.0,
) -> tuple[M, DecentralizedOptimizer]:
    """Make a script train one copy of `model` per worker of `network`, each with its own state of `optimizer`.

        model, optimizer = torchdec.decentralize(model, optimizer, networks.Ring(16))

    In training mode, the model deals each batch out to the workers in consecutive slices. In eval mode and in its
    state dict, it is their mean. It is converted in place: its parameters become `[workers, *shape]`.

    Args:
        local_steps: calls of `step` per communication round.
        method: "corrected", or "gossip" for plain averaging.
        rounds: if given, the step size falls to zero over this many rounds, and later steps change nothing.
        batch_dim: the axis of the input that holds the rows. By default 0, or what torch's sequence layers show.
        process_group: divides the workers among its ranks. By default all ranks, if torchrun started several.
        timeout: seconds to wait for another rank.
        compress: packs the messages into a quarter of their size in float32, or less.
        on_lost_peer: "raise", or "continue" to train on without a rank that is dead, frozen or cut off.
        peer_timeout: with "continue", the seconds without a sign of life after which a rank counts as missing.
    """
    start.check_arguments(model, network)
    root = _uncompiled(model)
    team: Team | None = vars(root).get("_team")
    method = _checked_method(method)
    start.check_real_links(method, compress, on_lost_peer)
    _check_optimizer(root, optimizer)
    if team is None:
        _check_model(root)
    elif team.root is not root or team.num_workers != network.num_workers:
        raise ValueError(
            "The model is decentralized already, as part of another or for another number of workers. "
            "Start from copy.deepcopy(model.module)."
        )
    shapes = {name: list(p.shape[bool(team) :]) for name, p in root.named_parameters()}
    setup = start.describe(shapes, network, method, rounds, local_steps, compress)
    setup["optimizer"] = type(optimizer).__name__
    batch_dim = None if batch_dim is None else checks.whole("batch_dim", batch_dim, minimum=0)
    if on_lost_peer == "raise":
        process_group = _group(process_group, root, timeout)
    elif rounds is None or team:
        raise ValueError(
            "on_lost_peer='continue' needs rounds=, so that a rank that was away ends with the others, and a model "
            "with one optimizer."
        )
    if team and team.ranks.everyone:
        raise ValueError("A model with on_lost_peer='continue' can have only one optimizer.")
    ranks = team.ranks if team else ranks_for(process_group, timeout, on_lost_peer, peer_timeout)
    ranks.agree({**setup, "trained": [name for name, p in root.named_parameters() if p.requires_grad]})
    engine = Engine(method, Transport(network, ranks), setup)
    resumed = saving.loaded_early(optimizer, engine)

    # Nothing was changed so far, so that a refusal leaves the script's objects as they were.
    if team is None:
        original.release(root)
        if ranks.size > 1:
            start.take_first_ranks(root, root, ranks)
        team = Team(root, engine.transport.own, network.num_workers, ranks, batch_dim)
        habits.watch_first_step(team)
        if not resumed:
            local.stack_state(optimizer, team.count)
    wrapper = Wrapper(team, optimizer, engine)
    if resumed:
        wrapper.load_state_dict(resumed)
    return model, wrapper


def _uncompiled(model: nn.Module) -> nn.Module:
    compiler = sys.modules.get("torch._dynamo")
    return model._orig_mod if compiler and isinstance(model, compiler.OptimizedModule) else model  # type: ignore[return-value]


def _checked_method(method: str | Method) -> Method:
    method = methods.resolve(method)
    if method.local_optimizer == "never":
        raise ValueError(
            f"The method '{method.name}' takes local steps of its own, so it would ignore the optimizer. Use "
            "'corrected' or 'gossip' here, or pass the method to DecentralizedOptimizer."
        )
    if method != type(method)():
        raise ValueError("The optimizer and its scheduler set the local steps, so the method takes no options here.")
    return method


def _check_optimizer(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    if isinstance(optimizer, DecentralizedOptimizer):
        raise TypeError("The optimizer is decentralized already. Pass a plain one, such as torch.optim.Adam.")
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"Pass a torch optimizer that was built on the model's parameters, got {optimizer!r}.")
    local.check(optimizer)
    for group in optimizer.param_groups:
        local.check_parameters(group["params"], model)


def _check_model(model: nn.Module) -> None:
    check_layers(model)
    for name, layer in model.named_modules():
        if isinstance(layer, torch.jit.ScriptModule) or _uncompiled(layer) is not layer:
            raise ValueError(f"'{name or 'The model'}' is scripted or compiled. Pass the module that it was made from.")


def _group(group: dist.ProcessGroup | None, model: nn.Module, timeout: float) -> dist.ProcessGroup | None:
    if group is not None or not dist.is_available():
        return group
    if dist.is_torchelastic_launched() and not dist.is_initialized():
        if (device := next(model.parameters()).device).type == "cuda":
            torch.cuda.set_device(device)
        # The script's own collectives keep torch's usual time limit.
        patience = max(checks.positive("timeout", timeout), dist.constants.default_pg_timeout.total_seconds())
        joining.join(patience, "nccl" if device.type == "cuda" else "gloo")
    return dist.group.WORLD if dist.is_initialized() else None
