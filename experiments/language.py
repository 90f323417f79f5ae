"""A small language model on unlike texts: `decentralize` against DiLoCo and SparseLoCo, at equal bytes."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig
from scipy.optimize import brentq
from torch import Tensor, nn

import torchdec
from experiments import cases, report
from experiments.diloco import DiLoCo, OuterStep, SparseLoCo
from experiments.texts import LanguageModel, texts, windows

_MOST_DENSITY = 0.75  # The bytes grow with the density up to here.


def rival(config: DictConfig, name: str, budget: float, setting: dict[str, Any]) -> tuple[OuterStep, int]:
    """Return the method and its local steps, for a budget of bytes for each parameter, worker and step."""
    n, outer = config.num_workers, {key: setting[key] for key in ("outer_lr", "memory")}
    if name == "DiLoCo":
        method = DiLoCo(**outer)
        return method, max(math.floor(method.bytes_per_parameter(n) / budget), 1) * setting["stretch"]

    def excess(density: float) -> float:
        return SparseLoCo(**outer, density=density).bytes_per_parameter(n) - budget * setting["local_steps"]

    density = brentq(excess, 0, _MOST_DENSITY) if excess(_MOST_DENSITY) > 0 else _MOST_DENSITY
    return SparseLoCo(**outer, density=density), setting["local_steps"]


def loss_of(model: nn.Module, batch: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())


def run(config: DictConfig, side: dict[str, Any], setting: dict[str, Any], seed: int) -> dict[str, Any]:
    """Each worker has one kind of text. The centralized run takes the same batches."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    name, n, (train, held_out) = side["method"], config.num_workers, texts()
    model: nn.Module = LanguageModel(config.context)
    size = sum(p.numel() for p in model.parameters())
    optimizer: Any = torch.optim.AdamW(model.parameters(), setting["lr"], betas=(0.9, 0.99))
    cost, local_steps = 2 * 4 * (n - 1) / n, 1
    if name == "torchdec":
        local_steps = side["budget"]
        model, optimizer = torchdec.decentralize(model, optimizer, num_workers=n, local_steps=local_steps)
    elif name != "centralized":
        method, local_steps = rival(config, name, side["bytes"], setting)
        network = torchdec.networks.Complete(n)
        model, optimizer = torchdec.decentralize(model, optimizer, network, method=method, local_steps=local_steps)
        cost = method.bytes_per_parameter(n) / local_steps
    steps = -(-config.steps // local_steps) * local_steps  # The last round is a whole one.
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / config.warm_up) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    kinds = torch.arange(n).repeat_interleave(config.batch_size) * len(train) // n
    generator = torch.Generator().manual_seed(seed)
    for _ in range(steps):
        optimizer.zero_grad()
        loss_of(model, windows(train, kinds, config.context + 1, generator)).backward()
        optimizer.step()
        scheduler.step()
    if name == "torchdec":
        cost = optimizer.bytes_sent / (n * size * steps)
    batch = windows(held_out, torch.arange(2048) % len(train), config.context + 1, generator.manual_seed(0))
    with torch.no_grad():
        loss = float(loss_of(model.eval(), batch))
    return side | {"setting": str(setting), "local steps": local_steps, "seed": seed, "loss": loss, "cost": cost}


def tune_and_run(config: DictConfig, side: dict[str, Any]) -> list[dict[str, Any]]:
    """On the first seed, each axis of the grid is followed from its middle while the loss falls."""
    grid = {key: list(values) for key, values in config.grids[side["method"]].items()}
    best = {key: values[(len(values) - 1) // 2] for key, values in grid.items()}
    runs = [least := run(config, side, best, config.seeds[0])]
    for key, values in grid.items():
        middle = (len(values) - 1) // 2
        for direction in (values[middle + 1 :], values[:middle][::-1]):
            for value in direction:
                runs.append(run(config, side, best | {key: value}, config.seeds[0]))
                if not runs[-1]["loss"] < least["loss"]:
                    break
                best, least = best | {key: value}, runs[-1]
            if best[key] != values[middle]:
                break
    runs += [run(config, side, best, seed) for seed in config.seeds[1:]]
    return [result | {"best": result["setting"] == str(best)} for result in runs]


@report.experiment("language")
def main(config: DictConfig) -> None:
    def all_runs(sides: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [
            row for rows in cases.in_processes(config.processes, partial(tune_and_run, config), sides) for row in rows
        ]

    ours = [{"method": "torchdec", "budget": steps, "bytes": None} for steps in config.budgets]
    runs = all_runs([*ours, {"method": "centralized", "budget": 0, "bytes": None}])
    costs = {row["budget"]: row["cost"] for row in runs if row["method"] == "torchdec"}
    runs += all_runs([{"method": m, "budget": b, "bytes": cost} for m in config.rivals for b, cost in costs.items()])
    report.write_table("runs", runs, show=False)
    groups = pd.DataFrame(runs).query("best").groupby(["budget", "method", "setting", "local steps"])
    table = groups.agg(cost=("cost", "mean"), loss=("loss", "mean"), least=("loss", "min"), most=("loss", "max"))
    report.write_table("language", table.round(3).astype(str).reset_index().to_dict("records"))
    figure, axis = report.panels(1, 1)
    for name, own in table.groupby("method"):
        errors = [own["loss"] - own["least"], own["most"] - own["loss"]]
        axis.errorbar(own["cost"], own["loss"], np.abs(errors), fmt="o-", label=name)
    axis.set(xscale="log", xlabel="bytes for each parameter, worker and step", ylabel="validation loss")
    axis.legend(frameon=False)
    report.write_figure("language", figure)


if __name__ == "__main__":
    main()
