"""`torchdec compare` on the held-out cases: every baseline tuned for each, against `tracked` as it comes."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig

from experiments import cases, report
from experiments.cases import KEYS
from torchdec import methods
from torchdec.tuning import search, tables

PROXIMAL = "tracked"
GRADIENTS = "tracked, gradients"
TUNED = "tracked, gradients, tuned"
BEST = "the best baseline of each case"


def on_case(config: DictConfig, case: dict[str, Any]) -> pd.DataFrame:
    torch.set_num_threads(1)
    gradients = search.Candidate(GRADIENTS, partial(methods.Tracked, proximal=False), tuned=False)
    ours = [search.Candidate(PROXIMAL, methods.Tracked, tuned=False), gradients]
    ours.append(replace(gradients, name=TUNED, tuned=True))
    candidates = ours + cases.candidates([*config.baselines, *config.superseded], untuned=list(config.superseded))
    rows = search.compare(partial(cases.named, config, case), candidates, config.seeds, config.budgets, config.points)
    return pd.DataFrame(itertools.chain(*rows)).assign(**case)


def summarise(config: DictConfig, gaps: pd.DataFrame) -> None:
    """`gaps` has a row for each budget and case, and a column for each method. A refusal counts as no value."""

    def line(method: str) -> dict[str, Any]:
        row = {"method": method, "median gap": gaps.loc[config.budgets[0], method].median()}
        for form, budget in itertools.product((PROXIMAL, GRADIENTS), config.budgets):
            ratios = gaps.loc[budget, method] / gaps.loc[budget, form]
            row |= {f"÷ {form}, equal {budget}": ratios.median(), f"beats {form}, {budget}": int((ratios < 1).sum())}
        return row

    report.write_table("summary", sorted(map(line, gaps.columns), key=lambda row: row["median gap"]))
    own = gaps[[PROXIMAL, GRADIENTS, BEST]].assign(
        **{f"best ÷ {form}": gaps[BEST] / gaps[form] for form in (PROXIMAL, GRADIENTS)}
    )
    report.write_table("networks", own.groupby(["budget", "network"]).median().reset_index().to_dict("records"))


def plot(config: DictConfig, gaps: pd.DataFrame) -> None:
    figure, _ = report.panels(1, len(config.budgets))
    for axis, budget in zip(figure.axes, config.budgets, strict=True):
        for form, label, marker in ((PROXIMAL, "proximal form", "o"), (GRADIENTS, "gradient form", "x")):
            axis.loglog(gaps.loc[budget, BEST], gaps.loc[budget, form], marker, alpha=0.75, label=label)
        axis.axline((1e-3, 1e-3), (1e-2, 1e-2), color="black", lw=1, label="equal; below it, tracked is ahead")
        axis.set(xlabel="the best tuned baseline", ylabel="untuned tracked", title=f"The gap at equal {budget}")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    report.write_figure("cases", figure)


@report.experiment("comparison")
def main(config: DictConfig) -> None:
    held_out = [case for case in cases.all_cases(config) if case["held out"]]
    each = cases.in_processes(config.processes, partial(on_case, config), held_out)
    pd.concat(each).to_csv(report.directory() / "curves.csv", index=False)
    ends = pd.concat(tables.table(curves).assign(**curves.iloc[0][KEYS]) for curves in each)
    ends.to_csv(report.directory() / "cases.csv", index=False)
    gaps = ends.pivot(index=["budget", *KEYS], columns="method", values="worst")
    gaps[BEST] = gaps.filter(list(config.baselines)).min(axis=1)
    summarise(config, gaps)
    plot(config, gaps)


if __name__ == "__main__":
    main()
