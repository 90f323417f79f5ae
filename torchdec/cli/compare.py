"""`torchdec compare`: from its config to its table and figure."""

import dataclasses
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from tqdm import tqdm

from torchdec import methods
from torchdec.cli import build, custom, schema
from torchdec.comm import rendezvous
from torchdec.linear.task import LinearTask
from torchdec.support import checks
from torchdec.trainer import run_dir
from torchdec.trainer.trainer import Trainer
from torchdec.tuning import search, tables
from torchdec.tuning.search import Candidate, Case


def compare(composed: DictConfig, directory: Path, accept: Callable[[], None]) -> None:
    config = schema.plain(composed)
    if rendezvous.size() > 1:
        raise ValueError("torchdec compare runs on one process. Start it without torchrun.")
    if config["peers"] or config["key"]:
        raise ValueError("torchdec compare runs on one process. Leave peers= and key= out.")
    if any(word.lstrip("+").startswith(("method=", "method.")) for word in HydraConfig.get().overrides.task):
        raise ValueError("Name the methods with 'methods=[a,b]', and their options with 'grids.NAME.OPTION=[1,2]'.")
    if config["tolerance"]:
        raise ValueError("torchdec compare gives every method the same budget. Give rounds, not a tolerance.")
    composed.method.name = "gossip"  # The keys that are left open then get their values for a run of a fixed length.
    budgets = [checks.one_of("Each entry of budgets", budget, search.BUDGETS) for budget in config["budgets"]]
    if not budgets or not config["methods"]:
        raise ValueError("methods and budgets each need at least one entry.")
    candidates = candidates_for(config["methods"], config["grids"], config["untuned"])
    optima = []

    def case_of(number: int) -> Case:
        composed.seed = config["seed"] + number  # The network's seed follows it.
        report = logging.getLogger("torchdec").debug if number else logging.getLogger("torchdec").info
        job = build.build(schema.plain(composed), report)
        optima.append(None if config["exact"] is False else _optimum(job, bool(config["exact"])))
        if (optima[0] is None) != (optima[-1] is None):
            raise ValueError("The optimum was found for some seeds only. Compare objectives with exact=false.")
        return Case(job.task, job.network, job.config, optima[-1])

    seeds, points = (checks.integer(key, config[key]) for key in ("seeds", "points"))
    finished = tqdm(search.compare(case_of, candidates, seeds, budgets, points), total=len(candidates), unit="method")
    curves = pd.DataFrame([row for rows in finished for row in rows])
    measure = "worst worker's " + ("objective" if optima[0] is None else "gap")
    table = tables.table(curves)
    text = tables.as_text(table, measure)
    accept()
    for name, content in {
        "curves.csv": curves.to_csv(index=False),
        "table.csv": table.to_csv(index=False),
        "table.md": text,
    }.items():
        run_dir.write_text(directory / name, content)
    run_dir.write_atomically(directory / "curves.png", partial(tables.figure(curves, measure).savefig, format="png"))
    print(f"{text}\nThe table, the figure and the curves are in {directory}")


def _optimum(job: build.Job, insist: bool) -> float | None:
    """A certificate's search often finds it, and needs neither cvxpy nor a small problem."""
    if isinstance(task := job.task, LinearTask) and not insist:
        start = Trainer(task, job.network, methods.Push(), job.config).optimizer  # It takes any network.
        if optimum := task.certificate(start, task.evaluate(start.model), tight=True).optimum:
            return optimum
    return job.task.optimum(insist)


def candidates_for(names: list[str], grids: dict[str, Any], untuned: list[str]) -> list[Candidate]:
    """A name with a dot in it is a user's own, as for `_target_`. Its grid goes by the last part."""
    found = []
    for name in dict.fromkeys(map(str, names)):
        label = name.rpartition(".")[2]
        make = (
            partial(_own, name)
            if "." in name
            else partial(_shipped, checks.one_of("Each of methods", name, _shipped_names()))
        )
        grid = {key: v if isinstance(v, list) else [v] for key, v in (grids.get(label) or {}).items()}
        for key, values in grid.items():
            if not values:
                raise ValueError(f"grids.{label}.{key} has no values to try.")
            if key not in search.OF_THE_RUN:
                for value in values:
                    make(**{key: value})  # A slip must not pass for a setting that does not suit the problem.
        make()
        found.append(Candidate(label, make, grid, tuned=not {name, label} & set(untuned)))
    labels = [candidate.name for candidate in found]
    if len(set(labels)) < len(labels):
        raise ValueError(f"Two of the methods go by the same name: {', '.join(labels)}.")
    if stray := [key for key in (*grids, *untuned) if key not in (*labels, *names, *methods.BY_NAME)]:
        raise ValueError(f"grids or untuned names {stray[0]!r}, which is not among the methods.")
    return found


def _shipped_names() -> list[str]:
    return [name for name, kind in methods.BY_NAME.items() if kind.local_optimizer != "required"]


def _shipped(name: str, /, **options: Any) -> methods.Method:
    known = [f.name for f in dataclasses.fields(methods.BY_NAME[name])]
    for key in options:
        checks.one_of(f"Each key of grids.{name}", key, [*known, *search.OF_THE_RUN])
    return build.method({"name": name, **options})


def _own(target: str, /, **options: Any) -> methods.Method:
    return custom.made({"_target_": target, **options}, "method", methods.Method)
