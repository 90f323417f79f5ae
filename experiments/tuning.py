"""How far other constants take `optimal` on the benchmark, with the proof given up."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from omegaconf import DictConfig

from experiments import cases, report
from torchdec import methods
from torchdec.tuning import search


def as_published(case: Any) -> methods.Optimal:
    """It merges as few rounds as it can. For r = 0 it is told the radius, and aims at a tenth of the optimum."""
    rounds = case.config.rounds
    merge = next(m for m in range(1, rounds + 1) if case.network.chi(rounds, merge=m) < np.inf)
    if case.task.weight_decay:
        return methods.Optimal(merge=merge)
    return methods.Optimal(merge=merge, accuracy=case.optimum / 10, radius=cases.radius(case.task))


@report.experiment("tuning")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)
    grid = [dict(zip(config.grid, values, strict=True)) for values in itertools.product(*config.grid.values())]
    names, rows = cases.available(config.problems, config.data_dir), []
    for name, shards, links in itertools.product(names, config.shards, config.networks):
        case = cases.case(config, config.problems[name], shards, links, seed=0)
        paper = as_published(case)
        tried = {"tracked": methods.Tracked(proximal=False), "optimal": paper} | {
            str(each): replace(paper, **each) for each in grid
        }
        for key, method in tried.items():
            end = search.run(case, search.Candidate(key, partial(replace, method)), search.Setting(), config.rounds)
            rows.append({"case": f"{name}, {shards}, {links}", "setting": key} | end.points[-1])
    runs = pd.DataFrame(rows).fillna(np.inf)
    runs.to_csv(report.directory() / "runs.csv", index=False)

    consensus, worst = (runs.pivot(index="case", columns="setting", values=who) for who in ("consensus", "worst"))
    tuned = [str(options) for options in grid]
    shared = np.log(worst[tuned]).mean().idxmin()
    lines = {
        "the paper's constants": (consensus["optimal"], worst["optimal"]),
        f"one setting, {shared}": (consensus[shared], worst[shared]),
        "tuned per case": (consensus[tuned].min(axis=1), worst[tuned].min(axis=1)),
        "tracked, gradients, untuned": (consensus["tracked"], worst["tracked"]),
    }
    table = [
        {
            "": label,
            "consensus, median": mean.median(),
            "worst worker, median": each.median(),
            "worst worker, largest": each.max(),
            "cases worse than the paper's": int((each > worst["optimal"]).sum()),
        }
        for label, (mean, each) in lines.items()
    ]
    report.write_table("tuning", table)
    figure, axis = report.panels(1, 1)
    figure.set_size_inches(6.5, 4)
    for label, (_, each) in lines.items():
        axis.ecdf(each.clip(upper=1e6), label=label.partition(", {")[0])
    axis.set(xscale="log", xlabel=f"worst worker's relative gap after {config.rounds} rounds", ylabel="share of cases")
    axis.legend()
    report.write_figure("tuning", figure)


if __name__ == "__main__":
    main()
