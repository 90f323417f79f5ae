"""The default, with one setting: the rounds until it has certified its tolerance, and its time beside LIBLINEAR's."""

import itertools
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from sklearn.base import clone
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import hinge_loss
from sklearn.preprocessing import maxabs_scale
from sklearn.svm import LinearSVC

from experiments import cases, report
from torchdec import DecentralizedSVC, methods, networks
from torchdec.tasks.config import TrainConfig
from torchdec.trainer.trainer import Trainer

_CURVES_IN_A_PANEL = 6


def network_of(config: DictConfig, name: str) -> networks.Network:
    spec: Any = config.harder.get(name, {"network": name})
    if "trace" in spec:
        return networks.Trace(Path(config.data_dir) / spec["trace"], window=spec["window"])
    links = cases.network(spec["network"], spec.get("workers", config.num_workers))
    return networks.LinkLoss(links, spec["link_loss"]) if "link_loss" in spec else links


def on_case(config: DictConfig, case: dict[str, Any]) -> dict[str, Any]:
    torch.set_num_threads(1)
    network, spec = network_of(config, case["network"]), config[case["group"]][case["problem"]]
    task = cases.problem(spec, config.data_dir, case["shards"], network.num_workers)
    found = dict(case)
    for name in config.methods:
        train_config = TrainConfig(rounds=config.rounds, tolerance=config.tolerance)
        trainer = Trainer(task, network, methods.resolve(name), train_config)
        found[name] = np.inf
        with suppress(FloatingPointError):
            trainer.fit()
            assert trainer.stopping is not None
            _, _, warning = trainer.stopping.close()
            found[name] = np.inf if warning else trainer.optimizer.round
    return found


def all_cases(config: DictConfig) -> list[dict[str, Any]]:
    """Every problem on the usual networks, and the comparison's on the harder ones. The kinds of shards alternate."""
    groups = ("problems", "held_out", "weak_penalties")
    problems = [(group, name) for group in groups for name in cases.available(config[group], config.data_dir)]
    harder = [name for name, spec in config.harder.items() if spec and (config.data_dir or "trace" not in spec)]
    pairs = itertools.product(enumerate(problems), enumerate([*config.networks, *harder]))
    return [
        {"group": group, "problem": name, "network": network, "shards": config.shards[(i + j) % len(config.shards)]}
        for (i, (group, name)), (j, network) in pairs
        if network not in harder or (group != "weak_penalties" and config.harder[network].get("only", group) == group)
    ]


def against_liblinear(config: DictConfig, spec: DictConfig) -> list[dict[str, Any]]:
    """Whole fits on one thread, in turns. Features are scaled to a largest magnitude of 1, as the command does."""
    torch.set_num_threads(1)
    x, y = load_svmlight_file(Path(config.data_dir) / spec.file)
    x = maxabs_scale(x)
    y = np.unique(y, return_inverse=True)[1]
    r = spec.weight_decay
    x.indices, x.indptr = x.indices.astype(np.int32), x.indptr.astype(np.int32)
    loss = {"loss": "hinge"} if y.max() == 1 else {"multi_class": "crammer_singer"}
    theirs = partial(LinearSVC, **loss, C=1 / (r * len(y)), max_iter=10**6, random_state=0)
    ours = DecentralizedSVC(weight_decay=r, tol=config.tolerance, partition="label_sorted")
    models = {f"LIBLINEAR, tol={tol:g}": theirs(tol=tol) for tol in spec.liblinear} | {"torchdec": ours}
    clone(ours).set_params(tol=1.0).fit(x[:2000], y[:2000] % 2)  # It loads the kernels.
    seconds: dict[str, list[float]] = {name: [] for name in models}
    for _, (name, model) in itertools.product(range(spec.repeats), models.items()):
        start = time.perf_counter()
        model.fit(x, y)
        seconds[name].append(time.perf_counter() - start)

    def objective(model: Any) -> float:
        penalty = r / 2 * (np.square(model.coef_).sum() + np.square(model.intercept_).sum())
        return float(hinge_loss(y, model.decision_function(x)) + penalty)

    best, medians = min(map(objective, models.values())), {name: np.median(own) for name, own in seconds.items()}
    return [
        {"fit": name, "above the best, %": 100 * (objective(model) / best - 1), "iterations": int(model.n_iter_)}
        | {"seconds": medians[name], "torchdec ÷ this": medians["torchdec"] / medians[name]}
        for name, model in models.items()
    ]


def summary(config: DictConfig, name: str, runs: pd.DataFrame) -> dict[str, Any]:
    """In the ratio, which is a geometric mean, a case that was not certified counts as twice the limit on rounds."""
    row: dict[str, Any] = {"cases": name, "number": len(runs)}
    for method in config.methods:
        row[f"{method}: certified"] = int(np.isfinite(runs[method]).sum())
        row[f"{method}: median rounds"] = runs[method].median()
    logarithms = np.log(runs[list(config.methods)].clip(upper=2 * config.rounds)).mean()
    return row | {"ratio": np.exp(logarithms.iloc[0] - logarithms.iloc[-1])}


def plot(config: DictConfig, runs: pd.DataFrame) -> Figure:
    ours = config.methods[0]
    names = [name for name in (*config.networks, *config.harder) if name in set(runs["network"])]
    figure, _ = report.panels(1, -(-len(names) // _CURVES_IN_A_PANEL))
    figure.set_figheight(4.6)
    for place, name in enumerate(names):
        axis, rounds = figure.axes[place // _CURVES_IN_A_PANEL], runs[ours][runs["network"] == name]
        ends = np.concatenate([[8], np.sort(rounds[np.isfinite(rounds)]), [config.rounds]])
        shares = np.minimum(np.arange(len(ends)), len(ends) - 2) / len(rounds)
        axis.step(ends, shares, where="post", label=name.replace("_", " "))
        axis.set(xscale="log", xlabel="rounds", ylim=(-0.02, 1.02))
        axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    figure.axes[0].set_ylabel(f"share of cases with {config.tolerance:.1%} certified")
    return figure


@report.experiment("certified")
def main(config: DictConfig) -> None:
    for name, spec in config.timed.items():
        if config.data_dir and spec:
            report.write_table(name, against_liblinear(config, spec))
    runs = pd.DataFrame(cases.in_processes(config.processes, partial(on_case, config), all_cases(config)))
    runs.to_csv(report.directory() / "cases.csv", index=False)
    usual = runs[runs["network"].isin(list(config.networks))]
    parts = {"the usual networks": usual, **dict(list(usual.groupby("group"))), **dict(list(runs.groupby("network")))}
    for label, key in (("the traces", "trace"), ("hard, and connected in every round", "connected")):
        parts[label] = runs[runs["network"].isin([name for name, spec in config.harder.items() if key in (spec or ())])]
    report.write_table("summary", [summary(config, name, part) for name, part in parts.items() if len(part)])
    report.write_figure("certified", plot(config, runs))


if __name__ == "__main__":
    main()
