"""A step of all workers, against a loop over separate models with an optimizer each, which do not even communicate."""

import copy
import itertools
import warnings
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

import torchdec
from experiments import report
from experiments.architectures import MODELS
from experiments.timing import ENDLESS, Step, race


def training_step(model: nn.Module, optimizer: torch.optim.Optimizer, x: Tensor, y: Tensor) -> Step:
    def step() -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

    return step


def measure(config: DictConfig, name: str, rows: int) -> dict[str, Any]:
    """Each interface meets a loop with the optimizer that is nearest to its own."""
    n, network = config.num_workers, torchdec.networks.Ring(config.num_workers)
    x, y, plain = torch.randn(n * rows, 1, 28, 28), torch.randint(10, (n * rows,)), MODELS[name]()

    def loop(kind: Any) -> Step:
        models = [copy.deepcopy(plain) for _ in range(n)]
        shards = zip(models, x.chunk(n), y.chunk(n), strict=True)
        steps = [training_step(model, kind(model.parameters(), 1e-3), *shard) for model, *shard in shards]
        return lambda: [step() for step in steps]

    model = copy.deepcopy(plain)
    wrapped = training_step(*torchdec.decentralize(model, torch.optim.Adam(model.parameters(), 1e-3), network), x, y)
    optimizer = torchdec.DecentralizedOptimizer(copy.deepcopy(plain), network, rounds=ENDLESS, lr=1e-3)
    stacked = training_step(optimizer.workers, optimizer, x, y)
    with warnings.catch_warnings(action="error"):
        times = race(config, [wrapped, loop(torch.optim.Adam), stacked, loop(torch.optim.SGD)], unit=8)
    return {
        "model": name,
        "rows a worker": rows,
        "loop with Adam, ms": times[1] / 1000,
        "decentralize ÷ loop with Adam": times[0] / times[1],
        "DecentralizedOptimizer ÷ loop with SGD": times[2] / times[3],
    }


@report.experiment("stacking")
def main(config: DictConfig) -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    rows = [measure(config, name, size) for name, size in itertools.product(config.models, config.batch_sizes)]
    report.write_table("stacking", rows)
    figure, axes = report.panels(1, 2)
    for axis, ratio in zip(axes, list(rows[0])[-2:], strict=True):
        for name, times in pd.DataFrame(rows).groupby("model", sort=False):
            axis.semilogx(times["rows a worker"], times[ratio], "o-", label=name)
        axis.axhline(1, color="black", lw=1)
        axis.set(xlabel="rows a worker", title=ratio, ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    report.write_figure("stacking", figure)


if __name__ == "__main__":
    main()
