"""All methods on real data: the baselines tuned for each case, `damped` and `optimal` as they come."""

import copy
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig

from experiments import cases, report
from torchdec import methods, networks
from torchdec.linear.problem import LinearProblem
from torchdec.methods.base import Method
from torchdec.training.problem import Plan, set_up

AXES = {"rounds": "rounds", "calls": "subgradient calls per worker (zo_sadom: values)", "bytes": "bytes sent"}


@dataclass(frozen=True)
class Setting:
    method: Method
    lr: float | None = None
    weight_decay: float | None = None  # to train with, for a method that cannot do without; never used to score


def settings(name: str, problem: LinearProblem, network: networks.Network, config: DictConfig) -> Iterator[Setting]:
    """What is tried for a method. For ours there is one setting."""
    grid, unit = config.get("grids"), 1 / problem.scale().value
    if name == "damped":
        yield Setting(methods.Damped())
    elif name == "optimal":
        merge = next(m for m in range(1, config.rounds + 1) if network.chi(config.rounds, merge=m) < math.inf)
        # Theorem 4 needs two facts about the problem; it is told them. A tenth of the optimum is the aim.
        facts: dict[str, Any] = (
            {} if problem.weight_decay else {"accuracy": cases.optimum(problem) / 10, "radius": cases.radius(problem)}
        )
        yield Setting(methods.Optimal(merge=merge, **facts))
    elif name in ("gossip", "push", "centralized"):
        kind = methods.Push if name == "push" else methods.Gossip
        for schedule, power in itertools.product(grid.schedules, grid.lr_powers):
            yield Setting(kind(schedule=schedule), unit * 2.0**power)
    else:
        decays = [None] if problem.weight_decay else grid.added_decays
        for chi, decay, power in itertools.product(grid.chis, decays, grid.smoothness_powers):
            if name == "adom_plus":
                yield Setting(methods.AdomPlus(chi=chi), unit * 2.0**power, decay)
            else:
                yield Setting(methods.ZoSadom(chi=chi, smoothing=2.0**power / 4), None, decay)


def curve(
    problem: LinearProblem, network: networks.Network, setting: Setting, plan: Plan, points: int
) -> list[dict[str, float]]:
    """The gaps at `points` rounds, the last one included. A run that diverges has infinite gaps."""
    trained = copy.copy(problem)
    trained.weight_decay = setting.weight_decay or problem.weight_decay
    optimizer, run_round = set_up(trained, network, setting.method, replace(plan, lr=setting.lr))
    rows = []
    for k in np.linspace(0, plan.rounds, points + 1)[1:].round():
        try:
            while optimizer.round < k:
                run_round()
            consensus, worst = cases.gaps(problem, optimizer, cases.optimum(problem))
        except FloatingPointError:
            consensus = worst = math.inf
        calls = optimizer.steps * (2 if setting.method.name == "zo_sadom" else 1)
        rows.append(
            {"rounds": k, "calls": calls, "bytes": optimizer.bytes_sent, "consensus": consensus, "worst": worst}
        )
    return rows


def tune_and_run(config: DictConfig, name: str, shards: str, links: str, method: str) -> list[dict[str, Any]]:
    """One method on one case: tuned on the first seed for the worst worker's final gap, then run on all."""
    torch.set_num_threads(1)
    n = 1 if method == "centralized" else config.num_workers
    plan, rows, best = Plan(config.rounds, config.local_steps), [], None
    for seed in range(1 if n == 1 else config.seeds):
        problem = cases.problem(config.problems[name], config.data_dir, shards, n, seed)
        network = cases.network(links, n, seed)
        if best is None:
            tried = settings(method, problem, network, config)
            best = min(
                tried, key=lambda s: np.nan_to_num(curve(problem, network, s, plan, 1)[0]["worst"], nan=math.inf)
            )
        elif method == "optimal":
            best = next(settings(method, problem, network, config))  # How many rounds to merge depends on the draw.
        case = {"problem": name, "shards": shards, "network": links, "method": method, "seed": seed}
        rows += [case | point | {"setting": str(best)} for point in curve(problem, network, best, plan, config.points)]
    return rows


def summarise(curves: pd.DataFrame, config: DictConfig) -> pd.DataFrame:
    """Writes the tables, and returns each case's final worst-worker gaps: geometric means over the seeds."""
    final, keys = curves[curves.rounds == config.rounds], ["problem", "shards", "network"]
    limit = final[final.method == "centralized"].set_index("problem")["worst"]
    final = final[final.method != "centralized"]
    consensus, worst = (
        final.pivot_table(who, keys, "method", lambda gaps: np.exp(np.log(gaps).mean()))[list(config.methods)]
        for who in ("consensus", "worst")
    )
    for table in (consensus, worst):
        table["centralized"] = table.index.get_level_values("problem").map(limit)
    ratios = worst.div(worst["damped"], axis=0)
    report.write_table("cases", worst.reset_index().to_dict("records"), show=False)
    summary = [
        {
            "method": method,
            "consensus gap": consensus[method].median(),
            "worst worker's gap": worst[method].median(),
            "÷ damped, median": ratios[method].median(),
            "÷ damped, least": ratios[method].min(),
            f"cases of {len(worst)} that damped loses": int((ratios[method] < 1).sum()),
        }
        for method in worst
    ]
    report.write_table("summary", summary)
    by_network = ratios["gossip"].groupby("network").agg(["median", "min"]).add_prefix("gossip ÷ damped, ")
    report.write_table("networks", by_network.reset_index().to_dict("records"))
    baselines = worst.drop(columns=["damped", "centralized"])
    lost = worst[["damped"]].assign(winner=baselines.idxmin(axis=1), gap=baselines.min(axis=1)).query("gap < damped")
    if len(lost):
        report.write_table("lost", lost.reset_index().to_dict("records"))
    return worst


def plot(curves: pd.DataFrame, worst: pd.DataFrame, config: DictConfig) -> None:
    shown = config.shown
    case = curves[(curves.problem == shown.problem)]
    case = case[(case.method == "centralized") | ((case.shards == shown.shards) & (case.network == shown.network))]
    figure, axes = report.panels(2, 3)
    for (row, who), (column, x) in itertools.product(enumerate(("consensus", "worst")), enumerate(AXES)):
        for method, runs in case.groupby("method", sort=False):
            if method != "centralized" or x != "bytes":
                grouped, colour = runs.groupby("rounds", as_index=True), report.COLOURS[method]
                at = grouped[x].mean() if x != "rounds" else grouped.size().index
                axes[row, column].semilogy(at, grouped[who].median(), color=colour, label=method)
                axes[row, column].fill_between(
                    at, grouped[who].min(), grouped[who].max(), color=colour, alpha=0.2, lw=0
                )
        axes[row, column].set(xlabel=AXES[x], ylabel=f"relative gap, {'worst worker' if row else 'consensus'}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    figure.suptitle(f"{shown.problem}, {shown.shards} shards, {shown.network} network; median and range over seeds")
    report.write_figure("curves", figure)

    figure, axis = report.panels(1, 1)
    figure.set_size_inches(5.6, 4.8)
    for (links, group), marker in zip(worst.groupby("network"), itertools.cycle("osD^"), strict=False):
        axis.loglog(group["gossip"], group["damped"], marker, alpha=0.75, label=links)
    ends = np.array([worst["gossip"].min() / 2, worst["gossip"].max() * 2])
    for factor, style in ((1, "k-"), (10, "k:")):
        axis.loglog(ends, ends / factor, style, lw=1, label="equal" if factor == 1 else "10 times smaller")
    axis.set(xlabel="tuned gossip", ylabel="untuned damped", title="Worst worker's final relative gap, by case")
    axis.legend(fontsize=9)
    report.write_figure("cases", figure)


@report.experiment("comparison")
def main(config: DictConfig) -> None:
    names = cases.available(config.problems, config.data_dir)
    jobs = [*itertools.product(names, config.shards, config.networks, config.methods)]
    jobs += [(name, "iid", "ring", "centralized") for name in names]
    columns = [[config] * len(jobs), *zip(*jobs, strict=True)]
    with ProcessPoolExecutor(config.processes, get_context("spawn")) as pool:
        results = list((pool.map if config.processes > 1 else map)(tune_and_run, *columns))
    curves = pd.DataFrame(itertools.chain(*results))
    curves.to_csv(report.directory() / "curves.csv", index=False)
    plot(curves, summarise(curves, config), config)


if __name__ == "__main__":
    main()
