"""How the gap of `optimal` falls with the rounds, and how the rounds grow with χ, on the paper's hard instance."""

import math
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from experiments import cases, report
from torchdec import methods, theory
from torchdec.tasks.config import TrainConfig
from torchdec.tasks.hard import HardTask
from torchdec.trainer.trainer import Trainer


def gap(instance: theory.HardInstance, rounds: int, local_steps: int) -> float:
    problem = HardTask(instance)
    optimizer = cases.train(
        problem, instance.network, methods.Optimal(), TrainConfig(rounds=rounds, local_steps=local_steps)
    )
    return problem.evaluate(optimizer.consensus()) - instance.optimum


def rounds_to(instance: theory.HardInstance, target: float, local_steps: int, patience: int) -> int:
    """The round from which the gap stays below `target`, having watched it for `patience` times as long."""
    problem = HardTask(instance)
    trainer = Trainer(problem, instance.network, methods.Optimal(), TrainConfig(rounds=10**9, local_steps=local_steps))
    optimizer = trainer.optimizer
    last_above = 1
    while optimizer.round < patience * last_above:
        trainer.run_round()
        if problem.evaluate(optimizer.consensus()) - instance.optimum > target:
            last_above = optimizer.round
    return last_above + 1


def least_gap(rounds: int, num_workers: int, dimension: int) -> float:
    """What no method beats in `rounds` rounds on the hardest chain for that many: the first one still silent."""
    length = max(dimension, 2 * (3 * rounds // num_workers) + 3)
    return -theory.HardInstance(num_workers, length).optimum


def slope(x: Any, y: Any) -> float:
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


@report.experiment("rates")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)
    instance = theory.HardInstance(config.num_workers, config.dimension)
    figure, (by_rounds, by_time, by_chi) = report.panels(1, 3)
    figure.set_figheight(4.6)
    colour = "#d55e00"

    rounds = np.array(config.rounds)
    steps = [math.ceil(k / 4) for k in rounds]
    gaps = [gap(instance, int(k), t) for k, t in zip(rounds, steps, strict=True)]
    chi = instance.network.chi()
    upper = [
        theory.guaranteed_gap(int(k), t, lipschitz=1, weight_decay=1, chi=chi)
        for k, t in zip(rounds, steps, strict=True)
    ]
    lower = [least_gap(int(k), config.num_workers, config.dimension) for k in rounds]
    local = [None, *(slope(rounds[at : at + 2], gaps[at : at + 2]) for at in range(len(rounds) - 1))]
    columns = {
        "K": rounds.tolist(),
        "T": steps,
        "gap": gaps,
        "slope since last": local,
        "upper bound": upper,
        "lower bound": lower,
    }
    report.write_table("rates", [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
    times = [
        theory.execution_time(k, t, communication_time=config.communication_time, subgradient_time=1)
        for k, t in zip(rounds, steps, strict=True)
    ]
    tail = slice(-config.fitted_points, None)
    curves = (("upper bound", upper, "k--"), ("optimal", gaps, "o-"), ("lower bound", lower, "k:"))
    for axis, x in ((by_rounds, rounds), (by_time, np.array(times))):
        for name, values, style in curves:
            label = f"{name}, slope {slope(x[tail], values[tail]):.2f}"
            axis.loglog(x, values, style, label=label, **({"color": colour} if name == "optimal" else {}))
    by_rounds.set(
        xlabel="rounds K", ylabel="p(x) − p*", title=f"n = {config.num_workers}, d = {config.dimension}, T = K/4"
    )
    by_time.set(
        xlabel=f"time, with τ_com = {config.communication_time} τ_sub",
        ylabel="p(x) − p*",
        title="The same runs in time",
    )

    family = [theory.HardInstance(n, config.dimension) for n in config.sweep.num_workers]
    chis = [member.network.chi() for member in family]
    needed = [rounds_to(member, config.sweep.gap, config.sweep.local_steps, 2) for member in family]
    enough = [theory.guaranteed_budget(config.sweep.gap, lipschitz=1, weight_decay=1, chi=c).rounds for c in chis]
    silent = [member.silent_rounds for member in family]
    columns = {
        "n": list(config.sweep.num_workers),
        "χ": chis,
        "rounds": needed,
        "upper bound": enough,
        "lower bound": silent,
    }
    report.write_table("chi", [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
    for (name, _, style), counts in zip(curves, (enough, needed, silent), strict=True):
        label = f"{name}, slope {slope(chis[tail], counts[tail]):.2f}"
        by_chi.loglog(chis, counts, style, label=label, **({"color": colour} if name == "optimal" else {}))
    by_chi.set(
        xlabel="χ", ylabel="rounds", title=f"Rounds to a gap of {config.sweep.gap:g}, T = {config.sweep.local_steps}"
    )
    by_chi.set_xticks(chis, [f"{value:.3g}" for value in chis])
    by_chi.minorticks_off()
    for axis in figure.axes:
        axis.legend(fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    report.write_figure("rates", figure)


if __name__ == "__main__":
    main()
