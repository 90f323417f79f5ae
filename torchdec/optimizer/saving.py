"""The optimizer's state dict: tensors and plain Python data, so that it loads with `weights_only=True`.

Format 1:
    format, setup       the version; the shapes, network, method and lengths that a loader must share
    own_workers         [first, last + 1], the workers that the rows below belong to
    workers             parameters and buffers by name, each `[rows, *shape]`
    param_groups        as in torch
    blocks, state       per flat block: its group, parameter names and whether it has started; the method's variables
    steps, bytes_sent, scale

A block's `position` within the method's iterations, the `skipped` steps and the scale's `smoothness` may be absent.
Then an iteration is a round, and no step was skipped. `outages` is there if ranks could be lost.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torchdec.methods import Scale
from torchdec.optimizer.engine import Engine
from torchdec.optimizer.flat import FlatBlock
from torchdec.optimizer.groups import Groups
from torchdec.stacking.twins import named_tensors, set_tensor
from torchdec.support import checks
from torchdec.transport.survivors import Survivors

FORMAT = 1
_KEYS = ("setup", "own_workers", "workers", "blocks", "state", "steps", "bytes_sent")


def with_save_hooks(optimizer: torch.optim.Optimizer, save: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    for before in optimizer._optimizer_state_dict_pre_hooks.values():
        before(optimizer)
    saved = save()
    for after in optimizer._optimizer_state_dict_post_hooks.values():
        saved = after(optimizer, saved) or saved
    return saved


def with_load_hooks(optimizer: torch.optim.Optimizer, saved: Any, load: Callable[[dict[str, Any]], None]) -> None:
    saved = copy.copy(saved)
    for before in optimizer._optimizer_load_state_dict_pre_hooks.values():
        saved = before(optimizer, saved) or saved
    load(saved)
    for after in optimizer._optimizer_load_state_dict_post_hooks.values():
        after(optimizer)


def packed_groups(param_groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """As in torch: the parameters are numbered through the groups."""
    numbers = itertools.count()
    return [
        {key: [next(numbers) for _ in value] if key == "params" else _plain(value) for key, value in group.items()}
        for group in param_groups
    ]


def pack(engine: Engine, groups: Groups) -> dict[str, Any]:
    scale = None if groups.scale is None else asdict(groups.scale)
    return {"format": FORMAT, **pack_workers(engine), "param_groups": packed_groups(groups.listed), "scale": scale}


def pack_workers(engine: Engine) -> dict[str, Any]:
    """The workers, the method's variables and the counts."""
    own = engine.transport.own
    return {
        "setup": copy.deepcopy(engine.setup),
        "own_workers": [own.start, own.stop],
        "workers": {name: _copy(t) for name, t in named_tensors(engine.workers).items()},
        "blocks": [
            {"group": b.group, "names": list(b.parameters), "started": b.started, "position": b.position}
            for b in engine.blocks
        ],
        "state": {i: _variables(b) for i, b in enumerate(engine.blocks)},
        "steps": engine.steps,
        "skipped": engine.skipped,
        "bytes_sent": engine.transport.bytes_sent,
        **({"outages": copy.deepcopy(engine.ranks.outages)} if isinstance(engine.ranks, Survivors) else {}),
    }


def join(tables: list[dict[str, Any]]) -> dict[str, Any]:
    """The ranks' rows, end to end. Scalars are the same on all, but for flags that any worker may have set."""
    return {
        key: torch.cat([t[key].cpu() for t in tables]) if _has_rows(first) else max(t[key] for t in tables)
        for key, first in tables[0].items()
    }


def merge(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """One state dict from those of all ranks."""
    if len(parts) == 1:
        return parts[0]
    return {
        **parts[0],
        "own_workers": [0, parts[-1]["own_workers"][1]],
        "workers": join([part["workers"] for part in parts]),
        "state": {i: join([part["state"][i] for part in parts]) for i in parts[0]["state"]},
    }


def reordered(saved: dict[str, Any], order: Any) -> dict[str, Any]:
    """A state dict of all workers, in which worker i is the former `order[i]`. None changes nothing."""

    def take(table: dict[str, Any]) -> dict[str, Any]:
        return {key: value[order] if _has_rows(value) else value for key, value in table.items()}

    if order is None:
        return saved
    return saved | {"workers": take(saved["workers"]), "state": {i: take(own) for i, own in saved["state"].items()}}


def own_rows(saved: dict[str, Any], own: range) -> slice:
    return slice(own.start - saved["own_workers"][0], own.stop - saved["own_workers"][0])


def unpack(engine: Engine, groups: Groups, saved: dict[str, Any]) -> None:
    _check(engine, groups.listed, saved)
    unpack_workers(engine, saved)
    # In place, because schedulers hold on to these dictionaries.
    for group, settings in zip(groups.listed, saved["param_groups"], strict=True):
        group.update({key: copy.deepcopy(value) for key, value in settings.items() if key != "params"})
    groups.resume(None if saved["scale"] is None else Scale(**saved["scale"]))


def unpack_workers(engine: Engine, saved: dict[str, Any]) -> None:
    rows, held = own_rows(saved, engine.transport.own), named_tensors(engine.workers)
    for name, values in saved["workers"].items():
        set_tensor(engine.workers, held, name, values[rows])
    engine.blocks = []
    for i, layout in enumerate(saved["blocks"]):
        b = FlatBlock({name: held[name] for name in layout["names"]}, layout["group"])  # type: ignore[misc]
        b.adopt({key: _copy(v[rows] if _has_rows(v) else v) for key, v in saved["state"][i].items()})
        b.started, b.position = layout["started"], layout.get("position")
        engine.blocks.append(b)
    engine.steps, engine.transport.bytes_sent = saved["steps"], saved["bytes_sent"]
    engine.skipped = saved.get("skipped", 0)
    if engine.repairs and isinstance(engine.ranks, Survivors):
        engine.ranks.outages = copy.deepcopy(saved.get("outages", []))
        engine.repairs.loaded(engine.round, engine.blocks, list(map(engine.answer, engine.blocks)))


def check_workers(saved: Any, newest: int, engine: Engine, fix: str) -> None:
    """Refuse what `unpack_workers` could not load whole. `fix` is for a state dict that lacks some own workers."""
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), int):
        raise ValueError("This is not the state dict of a DecentralizedOptimizer: it has no format version.")
    if saved["format"] > newest:
        raise ValueError(f"The state dict has format {saved['format']}, newer than {newest}. Upgrade torchdec.")
    _require(saved, _KEYS)
    if "outages" in saved and not engine.repairs:
        raise ValueError("The checkpoint is one rank's, from a run with on_lost_peer='continue'. Resume it as such.")
    setup, own = engine.setup, engine.transport.own
    if not engine.method.has_horizon:  # The run may be made longer.
        setup = setup | {"rounds": saved["setup"].get("rounds")}
    if mismatch := checks.differences(setup, saved["setup"], "in the checkpoint"):
        raise ValueError(
            f"The checkpoint is of another model, network or method: {mismatch}. Build the optimizer as it was built "
            "when the checkpoint was saved."
        )
    first, stop = saved["own_workers"]
    if own.start < first or own.stop > stop:
        raise ValueError(
            f"The checkpoint holds workers {first} to {stop - 1}, but this process has {own.start} to {own.stop - 1}. "
            + fix
        )
    for name, shape in setup["parameters"].items():
        if name not in saved["workers"] or list(saved["workers"][name].shape) != [stop - first, *shape]:
            raise ValueError(f"The state dict is damaged: '{name}' is missing or has the wrong shape.")


def _check(engine: Engine, param_groups: list[dict[str, Any]], saved: dict[str, Any]) -> None:
    check_workers(saved, FORMAT, engine, "Save with full_state_dict() to resume on other ranks.")
    _require(saved, ("param_groups", "scale"))
    sizes = [[len(group["params"]) for group in groups] for groups in (param_groups, saved["param_groups"])]
    stacked = dict(engine.workers.named_parameters())
    if sizes[0] != sizes[1] or any(
        all(stacked[name] is not p for p in param_groups[layout["group"]]["params"])
        for layout in saved["blocks"]
        for name in layout["names"]
    ):
        raise ValueError("The checkpoint has other parameter groups. Pass the same params= as when it was saved.")


def _variables(b: FlatBlock) -> dict[str, Any]:
    """Anything else could not be divided among ranks, or would not load."""
    for key, value in vars(b.state).items():
        if not (len(value) == len(b.x) if _has_rows(value) else isinstance(_plain(value), Tensor | int | float | None)):
            raise TypeError(f"b.state.{key} cannot be saved. Make it a number, or a tensor with a row per worker.")
    return {key: _copy(value) if isinstance(value, Tensor) else _plain(value) for key, value in vars(b.state).items()}


def _require(saved: dict[str, Any], keys: tuple[str, ...]) -> None:
    if missing := [key for key in keys if key not in saved]:
        raise ValueError(f"The state dict is incomplete: it lacks {', '.join(missing)}.")


def _has_rows(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dim() > 0


def _copy(value: Any) -> Any:
    return value.detach().clone(memory_format=torch.contiguous_format) if isinstance(value, Tensor) else value


def _plain(value: Any) -> Any:
    """Schedulers written with NumPy leave its scalars in the groups, and `weights_only` refuses those."""
    return value.item() if hasattr(value, "item") and not isinstance(value, Tensor) else copy.deepcopy(value)
