"""Four sites of which one is slow: the steps a second that the job keeps, and where it ends.

The sites share this machine's cores, so a step's time is mostly a pause, as if a device were computing. The slow site
also pauses for a multiple of all its own work, the library's included.
"""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from sklearn import datasets, svm
from torch import Tensor, nn

from experiments import report
from experiments.jobs import free_ports, on_ranks
from torchdec import DecentralizedOptimizer, decentralize, losses
from torchdec.sites import keys

_SITES = 4
_DECAY = 0.01


def rows(problem: str) -> tuple[Tensor, Tensor]:
    """Return standardized rows that are sorted by label, so each site has other classes."""
    x, y = (datasets.load_digits if problem == "mlp" else datasets.load_breast_cancer)(return_X_y=True)
    order = np.argsort(y, kind="stable")[: len(y) // _SITES * _SITES]
    x = (x - x.mean(0)) / np.maximum(x.std(0), 1e-9)
    return torch.tensor(x[order]).float(), torch.tensor(y[order] if problem == "mlp" else 2.0 * y[order] - 1)


def objective(problem: str, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(x), y) if problem == "mlp" else losses.hinge(model(x), y.float())


def build(problem: str) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(0)
    if problem == "mlp":
        model: nn.Module = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        return model, torch.optim.Adam(model.parameters(), 0.003)
    model = nn.Linear(30, 1)
    return model, torch.optim.SGD(model.parameters(), 0.1, weight_decay=_DECAY)


def steps_a_second(step: Callable[[], None], count: int, skipped: int, pause: float, slowdown: float) -> float:
    """The first steps are not timed, as the sites then still load and compile."""
    for number in range(count):
        if number == skipped:
            began = time.perf_counter()
        work = time.thread_time()
        step()
        time.sleep(slowdown * pause + (slowdown - 1) * (time.thread_time() - work))
    return (count - skipped) / (time.perf_counter() - began)


def site(rank: int, folder: Path, peers: list[dict[str, str]], trial: dict[str, Any]) -> dict[str, Any]:
    problem, steps, rounds = trial["problem"], trial["local_steps"][rank], trial["rounds"]
    x, y = (part.chunk(_SITES)[rank] for part in rows(problem))
    pace = trial["pause"], trial["slowdown"] if rank == _SITES - 1 else 1
    optimizer: Any
    model, optimizer = build(problem)

    def step() -> None:
        optimizer.zero_grad()
        objective(problem, model, x, y).backward()
        optimizer.step()

    alone = steps_a_second(step, 10 * steps, 2 * steps, *pace)
    options: dict[str, Any] = {"peers": peers, "key": folder / f"{rank}.key", "local_steps": steps, "rounds": rounds}
    model, optimizer = build(problem)
    if trial["method"] == "tracked":
        optimizer = DecentralizedOptimizer(model, weight_decay=_DECAY, **options)
        model = optimizer.workers
    else:
        model, optimizer = decentralize(model, optimizer, **options)
    together = steps_a_second(step, trial["timed_rounds"] * steps, 2 * steps, *pace)
    while optimizer.round < rounds:
        step()
    return {"alone": alone, "together": together, "state": optimizer.consensus().state_dict()}


def quality(problem: str, state: dict[str, Tensor]) -> dict[str, float | None]:
    """Return the objective's share above the exact optimum, or the accuracy on all sites' rows."""
    x, y = rows(problem)
    model, _ = build(problem)
    model.load_state_dict(state)
    if problem == "mlp":
        return {"gap, %": None, "accuracy, %": 100 * float((model(x).argmax(dim=1) == y).float().mean())}

    def value() -> float:
        return float(
            (objective(problem, model, x, y) + _DECAY / 2 * sum(p.square().sum() for p in model.parameters())).detach()
        )

    found = value()
    exact = svm.LinearSVC(loss="hinge", C=1 / (_DECAY * len(y)), tol=1e-9, max_iter=10**7).fit(x, y)
    model.load_state_dict({"weight": torch.tensor(exact.coef_), "bias": torch.tensor(exact.intercept_)})
    return {"gap, %": 100 * (found / value() - 1), "accuracy, %": None}


def run(folder: Path, trial: dict[str, Any]) -> dict[str, Any]:
    folder.mkdir()
    first = free_ports(_SITES)
    peers = []
    for rank in range(_SITES):
        keys.write(folder / f"{rank}.key", pair := keys.generate())
        peers.append({"name": str(rank), "address": f"127.0.0.1:{first + rank}", "public_key": pair.public})
    found = on_ranks(site, _SITES, folder, peers, trial, environment={})
    alone, together = (sum(own[key] for own in found) for key in ("alone", "together"))
    described = {key: trial[key] for key in ("problem", "method")} | {"step, ms": 1000 * trial["pause"]}
    described["local steps"] = " ".join(map(str, trial["local_steps"]))
    return described | {"steps a second kept, %": 100 * together / alone} | quality(trial["problem"], found[0]["state"])


@report.experiment("unequal")
def main(config: DictConfig) -> None:
    settings: Any = OmegaConf.to_container(config)
    trials = [
        settings | own | {"local_steps": steps} for own in settings["trials"] for steps in settings["local_steps"]
    ]
    table = [run(report.directory() / f"trial{number}", trial) for number, trial in enumerate(trials)]
    report.write_table("unequal", table)
    figure, axis = report.panels(1, 1)
    names = [f"{own['problem']}, {own['method']}, {1000 * own['pause']:g} ms" for own in settings["trials"]]
    kinds = len(settings["local_steps"])
    figure.set_size_inches(7.5, 2.6)
    for at, marker in zip(range(kinds), itertools.cycle("ox+")):
        kept = [row["steps a second kept, %"] for row in table[at::kinds]]
        axis.plot(kept, names, marker, label=table[at]["local steps"])
    axis.set(xlabel="% of the sites' steps a second alone", xlim=(0, 100))
    axis.legend(title="local steps", loc="center left", bbox_to_anchor=(1, 0.5))
    report.write_figure("unequal", figure)


if __name__ == "__main__":
    main()
