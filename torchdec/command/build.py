"""From a config to a problem, a network and a method."""

import os
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.utils import to_absolute_path

from torchdec import methods, networks
from torchdec.command import custom
from torchdec.command.schema import NETWORKS
from torchdec.data import dataset, partition
from torchdec.data.dataset import Dataset
from torchdec.data.source import Source
from torchdec.linear.problem import LinearProblem
from torchdec.methods.base import Method
from torchdec.networks import Network
from torchdec.networks.renumbered import Renumbered
from torchdec.problems.hard import HardProblem
from torchdec.problems.holding import Holding
from torchdec.problems.module import Build, ModuleProblem, mlp
from torchdec.problems.objective import Objective
from torchdec.support import checks
from torchdec.support.text import Report, some
from torchdec.theory import HardInstance
from torchdec.training import defaults, files
from torchdec.training.problem import Plan, Problem
from torchdec.transport import Ranks
from torchdec.transport.exchange import divide

PATHS = ("path", "test_path")
_WORKERS, _HARD_WORKERS = 16, 9


@dataclass(frozen=True)
class Job:
    problem: Problem
    network: Network
    method: Method
    plan: Plan
    data: Dataset | None
    tolerance: float


def build(config: dict[str, Any], report: Report, ranks: Ranks | None = None) -> Job:
    linear = config["problem"]["name"] != "hard" and config["model"]["name"] == "linear"
    named = None if config["method"]["name"] == "auto" else method(config["method"])
    chosen, rounds, local_steps, tolerance = defaults.choose(
        named, config["tolerance"], config, compiled=linear and config["engine"] == "fused"
    )
    if tolerance and not linear:
        raise ValueError("A tolerance needs a certificate, which only linear models on data have. Give rounds instead.")
    plan = replace(Plan(**{f.name: config[f.name] for f in fields(Plan)}), rounds=rounds, local_steps=local_steps)
    checks.whole("seed", plan.seed, minimum=0)
    if config["problem"]["name"] == "hard":
        if config["model"]["name"] != "linear":
            raise ValueError("problem=hard has a model of its own. Leave model= out.")
        if ranks and ranks.everyone:
            raise ValueError("problem=hard has no answer without all its workers. Leave on_lost_peer= out.")
        network = _network(config, _HARD_WORKERS)
        instance = HardInstance(network.num_workers, **_options(config["problem"]))
        if isinstance(chosen, methods.Optimal) and chosen.radius is None:
            chosen = replace(chosen, radius=instance.radius)
        return Job(HardProblem(instance), _faulty(network, config), chosen, plan, None, tolerance)

    objective = Objective(**_options(config["problem"]))
    data = _data(config["data"], objective, plan, report, ranks)
    network = _network(config, len(data.sites) if data.sites else _WORKERS)
    workers, holding = _deal(data, network, config["partition"], plan.seed, ranks or Ranks(), report)
    weights = objective.row_weights(data.targets, data.classes or (), totals=data.rows_by_class)
    features, targets = data.features, data.targets
    if ranks and ranks.everyone and not holding:  # What is reported is then about the ranks that are there.
        holders = np.repeat(np.arange(ranks.size), np.diff(divide(network.num_workers, ranks.size)))
        own = holders[workers] == ranks.rank
        features, targets, workers, weights = (
            features[own],
            targets[own],
            workers[own],
            weights if weights is None else weights[own],
        )
        holding = Holding.by_site(ranks, holders, np.bincount(workers, minlength=network.num_workers))
    rows = objective, features, targets, workers, network.num_workers, len(data.classes or ()), data.test
    problem: Problem
    if (build_model := model(config["model"])) is None:
        problem = LinearProblem(*rows, weights, holding)
    else:
        problem = ModuleProblem(build_model, plan.seed, *rows, weights, holding)
    network = _faulty(network, config)
    if holding and np.any(np.diff(holding.order) < 0):
        network = Renumbered(network, holding.order)
    return Job(problem, network, chosen, plan, data, tolerance)


def _deal(
    data: Dataset, network: Network, group: dict[str, Any], seed: int, ranks: Ranks, report: Report
) -> tuple[np.ndarray, Holding | None]:
    """Each row's worker, and for one file per site, which workers this rank holds."""
    n = network.num_workers
    if data.sites is None:
        return partition.assign(group["name"], data.targets, n, seed, group["alpha"]), None
    report(f"The data names {len(data.sites)} workers, {some(data.sites)}, so no partition is applied.")
    of_site = _workers_of_sites(data.sites, network)
    if len(of_site) < n:
        report(f"{n - len(of_site)} of the trace's {n} nodes have no rows, and only pass messages on.")
    if data.holders is None:
        return of_site[data.site_of_row], None
    # A node without a file goes with the site before it.
    holders = np.array(data.holders)[np.maximum(np.searchsorted(of_site, np.arange(n), "right") - 1, 0)]
    holding = Holding.by_site(ranks, holders, np.bincount(of_site[data.site_of_row], minlength=n))
    return np.argsort(holding.order)[of_site[data.site_of_row]], holding


def _options(group: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in group.items() if key != "name"}


def model(group: dict[str, Any], where: str = "model._target_") -> Build | None:
    """None for the linear one."""
    if checks.one_of("model.name", group["name"], ("linear", "mlp", "custom")) == "custom":
        return custom.factory(group, where)
    return partial(mlp, hidden=group["hidden"]) if group["name"] == "mlp" else None


def method(group: dict[str, Any]) -> Method:
    if group["name"] == "custom":
        return custom.made(group, "method", Method)
    options = _options(group)
    if name := options.get("optimizer"):
        options["optimizer"] = getattr(torch.optim, name, None)
        if not isinstance(options["optimizer"], type):
            raise ValueError(f"method.optimizer must name a class of torch.optim, such as Adam; got {name!r}.")
        try:
            options["optimizer"]([torch.zeros(1, 1)], **(options.get("options") or {}))
        except TypeError as error:
            raise ValueError(f"method.options do not suit {name}: {error}") from None
    return methods.BY_NAME[checks.one_of("method.name", group["name"], methods.BY_NAME)](**options)


def _data(group: dict[str, Any], objective: Objective, plan: Plan, report: Report, ranks: Ranks | None) -> Dataset:
    given = None
    if group["name"] == "custom":
        ours = {key: group[key] for key in ("name", "test_fraction", "standardize")}
        given = custom.factory({key: v for key, v in group.items() if key not in ours}, "data._target_")()
        group = ours
    source = Source(**_as_typed(group))
    return dataset.load(source, objective.classifies, plan.seed, report, plan.max_memory_gb, given, ranks)


def _as_typed(options: dict[str, Any]) -> dict[str, Any]:
    """Paths start where the command was typed, also if Hydra has changed the directory."""
    if custom.typed_in() == os.getcwd():
        return options

    def absolute(path: Any) -> Any:
        return list(map(absolute, path)) if isinstance(path, list) else to_absolute_path(str(path))

    return options | {key: absolute(options[key]) for key in PATHS if options.get(key)}


def _network(config: dict[str, Any], usual_workers: int) -> Network:
    if config["network"]["name"] == "custom":
        group = dict(config["network"])
        workers = group.pop("num_workers")
        network = custom.made(group, "network", Network, num_workers=usual_workers if workers is None else workers)
        if workers not in (None, network.num_workers):
            raise ValueError(f"network.num_workers is {workers}, but {group['_target_']} has {network.num_workers}.")
        return network
    name, options = checks.one_of("network.name", config["network"]["name"], NETWORKS), _options(config["network"])
    if options.get("num_workers", 0) is None:
        options["num_workers"] = usual_workers
    if name == "trace":
        options["max_memory_gb"] = config["max_memory_gb"]
    return NETWORKS[name](**_as_typed(options))


def _faulty(network: Network, config: dict[str, Any]) -> Network:
    faults, seed = config["faults"], config["seed"]
    if faults["link_loss"]:
        network = networks.LinkLoss(network, faults["link_loss"], burst=faults["burst"], seed=seed)
    if faults["offline"]:
        network = networks.Offline(network, faults["offline"], duration=faults["offline_rounds"], seed=seed)
    if faults["split"] is not None:
        if len(faults["split"]) != 2:
            raise ValueError(f"faults.split must be two rounds, [start,stop]; got {faults['split']}.")
        network = networks.Partition(network, *faults["split"])
    if faults["replay"] is not None:
        path = Path(to_absolute_path(faults["replay"]))
        found = files.load(path / files.RESULT if path.is_dir() else path)
        if not isinstance(found, dict) or found.get("outages") is None:
            raise ValueError(f"{path} is not the result of a run on several ranks with on_lost_peer=continue.")
        network = networks.Replay(network, found["outages"])
    return network


def _workers_of_sites(sites: list[str], network: Network) -> np.ndarray:
    """The worker of each site: the trace's node of that name, or else its place in the sorted list."""
    if isinstance(network, networks.Trace):
        if unknown := [site for site in sites if site not in network.nodes]:
            raise ValueError(
                f"The workers {some(unknown)} of the data are not among the trace's {some(network.nodes)}."
            )
        return np.array([network.nodes.index(site) for site in sites])
    if network.num_workers != len(sites):
        raise ValueError(
            f"The data names {len(sites)} workers, but network.num_workers is {network.num_workers}. "
            "Leave network.num_workers out."
        )
    return np.arange(len(sites))
