"""From a config to a problem, a network and a method."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from torchdec import methods, networks
from torchdec.command.schema import NETWORKS
from torchdec.data import dataset, partition
from torchdec.data.dataset import Dataset
from torchdec.data.source import Source
from torchdec.linear.objective import Objective
from torchdec.linear.problem import LinearProblem
from torchdec.methods.base import Method
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.support.text import Report, some
from torchdec.theory import HardInstance
from torchdec.training.hard import HardProblem
from torchdec.training.problem import Plan, Problem

_WORKERS, _HARD_WORKERS = 16, 9


@dataclass(frozen=True)
class Job:
    problem: Problem
    network: Network
    method: Method
    plan: Plan
    data: Dataset | None


def build(config: dict[str, Any], report: Report) -> Job:
    plan = Plan(**{f.name: config[f.name] for f in fields(Plan)})
    checks.whole("seed", plan.seed, minimum=0)
    method = _method(config["method"])
    if config["problem"]["name"] == "hard":
        network = _network(config, _HARD_WORKERS)
        instance = HardInstance(network.num_workers, **_options(config["problem"]))
        if isinstance(method, methods.Optimal) and method.radius is None:
            method = replace(method, radius=instance.radius)
        return Job(HardProblem(instance), _faulty(network, config), method, plan, None)

    objective = Objective(**_options(config["problem"]))
    data = dataset.load(Source(**config["data"]), objective.classifies, plan.seed, report, plan.max_memory_gb)
    network = _network(config, len(data.sites) if data.sites else _WORKERS)
    n = network.num_workers
    if data.sites is None:
        workers = partition.assign(
            config["partition"]["name"], data.targets, n, plan.seed, config["partition"]["alpha"]
        )
    else:
        workers = _workers_of_sites(data.sites, network)[data.site_of_row]
        report(f"The file names {n} workers, {some(data.sites)}, so no partition is applied.")
    problem = LinearProblem(objective, data.features, data.targets, workers, n, len(data.classes or ()), data.test)
    return Job(problem, _faulty(network, config), method, plan, data)


def _options(group: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in group.items() if key != "name"}


def _method(group: dict[str, Any]) -> Method:
    options = _options(group)
    if name := options.get("optimizer"):
        options["optimizer"] = getattr(torch.optim, name, None)
        if not isinstance(options["optimizer"], type):
            raise ValueError(f"method.optimizer must name a class of torch.optim, such as Adam; got {name!r}.")
        try:
            options["optimizer"]([torch.zeros(1, 1)], **(options["options"] or {}))
        except TypeError as error:
            raise ValueError(f"method.options do not suit {name}: {error}") from None
    return methods.BY_NAME[checks.one_of("method.name", group["name"], methods.BY_NAME)](**options)


def _network(config: dict[str, Any], usual_workers: int) -> Network:
    name, options = checks.one_of("network.name", config["network"]["name"], NETWORKS), _options(config["network"])
    if options.get("num_workers", 0) is None:
        options["num_workers"] = usual_workers
    return NETWORKS[name](**options)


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
            f"The worker column names {len(sites)} workers, but network.num_workers is {network.num_workers}. "
            "Leave network.num_workers out."
        )
    return np.arange(len(sites))
