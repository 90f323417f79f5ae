"""The state dict of the optimizer that `decentralize` returns.

It has torch's own layout, so that a script may also load it into the plain optimizer, before `decentralize`.

    param_groups        as in torch
    state               as in torch, with `[rows, *shape]` for each tensor; and under "torchdec", in format 1:
        format, setup       the version; the shapes, network, method and lengths that a loader must share
        own_workers         [first, last + 1], the workers that the rows belong to
        workers             parameters and buffers by name, each `[rows, *shape]`
        blocks, state       per trained parameter: its group, name and progress; the method's variables
        steps, skipped, bytes_sent
"""

import copy
from typing import Any

import torch

from torchdec.optimizer import saving
from torchdec.optimizer.engine import Engine
from torchdec.stacking.twins import named_tensors
from torchdec.wrapping import local
from torchdec.wrapping.consensus import EVERY_RANK, waiting_for_ranks
from torchdec.wrapping.team import Team

FORMAT = 1
_OURS = "torchdec"


def pack(team: Team, optimizer: torch.optim.Optimizer, engine: Engine) -> dict[str, Any]:
    team.consensus.settle()
    inner = local.unhooked(optimizer).state_dict()
    ours = {"format": FORMAT, **saving.pack_workers(engine)}
    own = {
        **inner,
        "state": copy.deepcopy(inner["state"]) | {_OURS: ours},
        "param_groups": saving.packed_groups(optimizer.param_groups),
    }
    if team.ranks.size == 1 or engine.repairs:
        return own
    timer = waiting_for_ranks()
    try:
        parts = team.ranks.gather(own["state"], "a checkpoint")
    except ConnectionError as error:
        raise ConnectionError(f"{error} {EVERY_RANK}") from error
    finally:
        timer.cancel()
    if not parts:
        return own
    state = {key: saving.join([part[key] for part in parts]) for key in inner["state"]}
    return {**own, "state": state | {_OURS: saving.merge([part[_OURS] for part in parts])}}


@torch.no_grad()
def unpack(team: Team, optimizer: torch.optim.Optimizer, engine: Engine, saved: dict[str, Any]) -> None:
    if not isinstance(saved, dict) or not {"state", "param_groups"} <= saved.keys() or "workers" in saved:
        raise ValueError("This is not the state dict of a torch optimizer, or of one that decentralize() returned.")
    state = dict(saved["state"])
    ours = state.pop(_OURS, None)
    if ours is not None:
        _check(ours, engine)
        rows = saving.own_rows(ours, engine.transport.own)
        state = {key: local.rows_of_state(values, rows) for key, values in state.items()}
    twin = local.unhooked(optimizer)
    twin.load_state_dict({**saved, "state": copy.deepcopy(state)})
    optimizer.state, optimizer.param_groups = twin.state, twin.param_groups
    if ours is None:
        return local.stack_state(optimizer, team.count)

    team.consensus.settle()
    names = {id(t): name for name, t in named_tensors(team.root).items()}
    given = {names[id(t)]: t[0].clone() for t in team.loaded if id(t) in names}
    saving.unpack_workers(engine, ours)
    team.moved()
    team.restored = True
    for name, values in given.items():  # The model's own state dict has the last word, in either order.
        team.take(named_tensors(team.root)[name], values)


def loaded_early(optimizer: Any, engine: Engine) -> dict[str, Any] | None:
    """The state dict, if a script has loaded one of ours into the plain optimizer."""
    if _OURS not in optimizer.state:
        return None
    saved = local.unhooked(optimizer).state_dict()
    _check(saved["state"][_OURS], engine)
    return saved


def _check(ours: dict[str, Any], engine: Engine) -> None:
    saving.check_workers(ours, FORMAT, engine, fix="Load the first rank's, which holds all workers.")
