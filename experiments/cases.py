"""Problems and networks by name, and running a method on them."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from torchdec import DecentralizedOptimizer, networks
from torchdec.command.schema import NETWORKS
from torchdec.data import dataset, partition
from torchdec.data.source import Source
from torchdec.linear.objective import Objective
from torchdec.linear.problem import LinearProblem
from torchdec.methods import Damped
from torchdec.methods.base import Method
from torchdec.training.problem import Plan, Problem, set_up


@cache
def _data(name: str, data_dir: str | None, classify: bool) -> dataset.Dataset:
    """A name with "file:" before it is a file in `data_dir`; any other ships with scikit-learn."""
    path = str(Path(data_dir or ".") / name.removeprefix("file:")) if name.startswith("file:") else None
    return dataset.load(Source("file" if path else name, test_fraction=0, path=path), classify, 0, lambda note: None)


def available(problems: Mapping[str, Any], data_dir: str | None) -> list[str]:
    return [name for name, spec in problems.items() if spec and (data_dir or not spec["data"].startswith("file:"))]


def problem(spec: Mapping[str, Any], data_dir: str | None, shards: str, n: int, seed: int = 0) -> LinearProblem:
    """`spec` has `data`, and the fields of an `Objective`."""
    objective = Objective(**{key: value for key, value in spec.items() if key != "data"})
    data = _data(spec["data"], data_dir, objective.classifies)
    workers = partition.assign(shards, data.targets, n, seed)
    return LinearProblem(objective, data.features, data.targets, workers, n, len(data.classes or ()))


@cache
def network(name: str, n: int, seed: int = 0) -> networks.Network:
    if name == "held_matching":
        matchings = networks.RandomMatching(n, seed=seed)
        return networks.FromFunction(lambda k: matchings.edge_index(k // 10), n)
    seeded: dict[str, Any] = {
        "geometric": networks.RandomGeometric,
        "matching": networks.RandomMatching,
        "moving": networks.MovingWorkers,
    }
    return seeded[name](n, seed=seed) if name in seeded else NETWORKS[name](n)


@cache
def optimum(task: LinearProblem) -> float:
    value = task.optimum(insist=True)
    assert value is not None
    return value


@cache
def radius(task: LinearProblem) -> float:
    """The norm of a solution, as a long run of the default finds it."""
    model = train(task, networks.Complete(len(task.sizes)), Damped(), Plan(1000)).consensus()
    return sum(float(p.detach().norm()) ** 2 for p in model.parameters()) ** 0.5


def train(task: Problem, links: networks.Network, method: Method, plan: Plan) -> DecentralizedOptimizer:
    optimizer, run_round = set_up(task, links, method, plan)
    for _ in range(plan.rounds):
        run_round()
    return optimizer


def gaps(task: Problem, optimizer: DecentralizedOptimizer, optimum: float) -> tuple[float, float]:
    """The relative gaps of the consensus and of the worst worker."""
    values = task.objective(optimizer.consensus()), task.worst_objective(optimizer)
    consensus, worst = (max((value - optimum) / abs(optimum), 1e-9) for value in values)
    return consensus, worst
