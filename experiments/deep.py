"""Deep models on skewed shards: Adam through `decentralize`, against Adam on the pooled data."""

import itertools
import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from torch import nn

import torchdec
from experiments import cases, report
from experiments.architectures import MODELS, mnist


def accuracy(config: DictConfig, job: dict[str, Any]) -> dict[str, float]:
    """On the test images, in percent; and the bytes over those of a ring all-reduce in every step.

    The centralized run takes batches of the same size from all rows.
    """
    torch.set_num_threads(1)
    torch.manual_seed(seed := job["seed"])
    (train, (images, labels)), n, steps = mnist(), config.num_workers, config.steps
    shards = torchdec.partition(train, n, job["shards"], alpha=config.alpha, seed=seed)
    model = MODELS[job["model"]]()
    all_reduce = steps * 2 * (n - 1) * 4 * sum(p.numel() for p in model.parameters())
    optimizer: Any = torch.optim.Adam(model.parameters(), job["lr"])
    if job["method"] != "centralized":
        options = dict(config.contestants[job["method"]])
        network = cases.network(options.pop("network"), n, seed) if "network" in options else None
        model, optimizer = torchdec.decentralize(model, optimizer, network, num_workers=n, **options)
    scheduler = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, (step + 1) / config.warm_up) * (1 + math.cos(math.pi * step / steps)) / 2
    )
    for x, y, weight in torchdec.WorkerLoader(shards, config.batch_size, seed=seed).batches(steps):
        optimizer.zero_grad()
        (weight * nn.functional.cross_entropy(model(x), y, reduction="none")).mean().backward()
        optimizer.step()
        scheduler.step()
    with torch.no_grad():
        share = float((model.eval()(images).argmax(dim=1) == labels).float().mean())
    return {
        "accuracy": 100 * share,
        "bytes": 1 if job["method"] == "centralized" else optimizer.bytes_sent / all_reduce,
    }


def tune_and_run(config: DictConfig, side: dict[str, str]) -> list[dict[str, Any]]:
    """The first seed at every lr, and the other seeds at the best."""

    def run(lr: float, seed: int) -> dict[str, Any]:
        job = {**side, "lr": lr, "seed": seed}
        return job | accuracy(config, job)

    tried = [run(lr, config.seeds[0]) for lr in config.lrs[side["method"]]]
    best = max(tried, key=lambda result: result["accuracy"])["lr"]
    runs = tried + [run(best, seed) for seed in config.seeds[1:]]
    return [result | {"best": result["lr"] == best} for result in runs]


@report.experiment("deep")
def main(config: DictConfig) -> None:
    kinds = [("centralized", "iid"), *itertools.product(config.methods, config.shards)]
    sides = [
        {"model": model, "method": method, "shards": shards} for model in config.models for method, shards in kinds
    ]
    with ProcessPoolExecutor(config.processes, get_context("spawn")) as pool:
        results = (pool.map if config.processes > 1 else map)(partial(tune_and_run, config), sides)
        runs = list(itertools.chain(*results))
    report.write_table("runs", runs, show=False)
    best = pd.DataFrame(runs).query("best")
    names = best["method"].where(best["method"] == "centralized", best["method"] + ", " + best["shards"])
    table = best.assign(side=names).pivot_table("accuracy", "model", "side", sort=False)
    report.write_table("deep", table.reset_index().to_dict("records"))
    report.write_table("bytes", best.groupby("method")["bytes"].agg(["min", "max"]).reset_index().to_dict("records"))

    figure, _ = report.panels(1, len(config.shards))
    for axis, shards in zip(figure.axes, config.shards, strict=True):
        for method, marker in zip(("centralized", *config.methods), "|Dos", strict=False):
            column = table[method if method == "centralized" else f"{method}, {shards}"]
            axis.plot(column, column.index, marker, ms=9, mew=2, label=method)
        axis.set(title=f"{shards} shards", xlabel="test accuracy, %", xlim=(0, 100))
        axis.invert_yaxis()
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    report.write_figure("deep", figure)


if __name__ == "__main__":
    main()
