"""One job of the command, from its config to its files."""

import logging
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from torchdec.command import closing, schema
from torchdec.command.build import PATHS, Job, build
from torchdec.linear.goal import Goal
from torchdec.linear.problem import LinearProblem
from torchdec.support import checks
from torchdec.support.text import Report
from torchdec.training import files, run
from torchdec.training.problem import set_up
from torchdec.transport import Ranks, joining
from torchdec.transport.survivors import ranks_for

# These keys do not change the iterates, so they may differ on resuming.
_FREE: tuple[str, ...] = ("resume", "checkpoint_every", "log_every", "exact", "max_memory_gb", "timeout", "tolerance")
_FREE += ("device", "peer_timeout")
_log, _progress = logging.getLogger("torchdec"), logging.getLogger("torchdec.progress")  # Only the first is kept.


def train(composed: DictConfig, directory: Path) -> None:
    """What the readers guessed and what the library warned of is logged, and kept in the result."""
    notes: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return True

    _log.addFilter(keep)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *source: _log.info(message)  # type: ignore[assignment]
            _train(schema.plain(composed), directory, _log.info, notes)
    finally:
        _log.removeFilter(keep)


def _train(config: dict[str, Any], directory: Path, report: Report, notes: list[str]) -> None:
    for key in ("checkpoint_every", "log_every"):
        if config[key] is not None:
            checks.whole(key, config[key], minimum=int(key == "log_every"))
    timeout = checks.positive("timeout", config["timeout"])
    lenient = checks.one_of("on_lost_peer", config["on_lost_peer"], ("raise", "continue")) == "continue"
    ranks = ranks_for(
        None if lenient else joining.join(timeout), timeout, config["on_lost_peer"], config["peer_timeout"]
    )
    try:
        _train_on(ranks, config, directory, report, notes)
    finally:
        ranks.close()


def _train_on(ranks: Ranks, config: dict[str, Any], directory: Path, report: Report, notes: list[str]) -> None:
    saved = run.read_checkpoint(ranks, directory, config["resume"])
    if saved and config["method"]["name"] == "auto":
        config["method"] = _method_of(saved["settings"], config["tolerance"])
    job = build(config, report, ranks)
    settings = _settings(config, job)
    stops = {key: config[key] for key in ("checkpoint_every", "log_every")}
    ranks.agree({**settings, **stops, "rounds": job.plan.rounds, "tolerance": job.tolerance})
    optimizer, run_round = set_up(job.problem, job.network, job.method, job.plan, ranks)
    goal = Goal(job.problem, optimizer, job.tolerance) if isinstance(job.problem, LinearProblem) else None
    if saved:
        run.restore(optimizer, job.problem, goal, saved, directory, settings)
    del saved
    if config["resume"] or optimizer.round:
        _progress.info(
            f"Resuming from round {optimizer.round}." if optimizer.round else "No checkpoint yet; starting anew."
        )
    exact = config["exact"]
    optimum = None if exact is False else run.on_first_rank(ranks, lambda: job.problem.optimum(bool(exact)))

    began, started, problem = time.time(), time.perf_counter(), job.problem
    with run.ProblemMonitor(problem, optimizer, directory, optimum, config["log_every"], _hparams(config)) as monitor:
        run.train(optimizer, problem, run_round, goal, monitor, directory, settings, config["checkpoint_every"])
    seconds = time.perf_counter() - started

    def finish() -> tuple[dict[str, Any], bool]:
        found = closing.conclude(job, optimizer, goal, optimum, report if ranks.rank else _log.warning)
        return found | {"seconds": seconds, "notes": notes}, not ranks.rank

    own_folder, (result, leads) = run.checkpoint_path(ranks, directory).parent, ranks.together(finish, "the result")
    if leads:
        if closing.is_outdone(result, directory, began):
            _log.warning(f"The other ranks have ended without this one. Their result stays in {directory}.")
            directory = own_folder
        else:
            monitor.append({f"certificate/{key}": result[key] for key in ("lower_bound", "certified_gap")})
        files.save(directory / files.MODEL, optimizer.model.state_dict())
        if job.data:
            described = {"classes": job.data.classes, "encoding": asdict(job.data.encoding), "model": config["model"]}
            files.save(directory / files.ENCODING, described)
        files.save(directory / files.RESULT, result)
        print(closing.table(result, directory))


def _settings(config: dict[str, Any], job: Job) -> dict[str, Any]:
    """What makes a run this run. Files count by their content, so they may move."""
    settings = {
        key: {k: v for k, v in value.items() if k not in PATHS} if key in ("data", "network") else value
        for key, value in config.items()
        if key not in _FREE
    }
    settings["network"]["num_workers"] = job.network.num_workers
    if settings["method"]["name"] == "auto":
        settings["method"] = {"name": job.method.name} | vars(job.method)
    settings |= {"rounds": job.plan.rounds if job.method.has_horizon else None, "local_steps": job.plan.local_steps}
    return settings | {"data fingerprint": job.data and job.data.fingerprint}


def _method_of(saved: dict[str, Any], tolerance: float | None) -> dict[str, Any]:
    """A run that names no method goes on with the default that it began with, whatever the default is now."""
    began = saved.get("method")
    was_default = began == {"name": "adaptive", "wait": None} or (began == {"name": "damped"} and not tolerance)
    return began if began and was_default else {"name": "auto"}


def _hparams(config: dict[str, Any]) -> dict[str, Any]:
    """What `Monitor` cannot see for itself. TensorBoard opens on the first few names, so unused keys stay out."""
    shown = {key: config[key] for key in ("seed", "batch_size", "tolerance")}
    shown["compress"] = config["compress"] or None
    shown["data"] = Path(str(config["data"].get("path") or config["data"]["name"])).name
    shown |= {group: config[group]["name"] for group in ("partition", "problem", "model", "network")}
    shown |= {f"faults.{key}": config["faults"][key] or None for key in ("link_loss", "offline", "split")}
    known = ("name", "num_workers", "weight_decay", "l1")
    for group in ("problem", "model", "network", "method"):
        shown |= {f"{group}.{key}": value for key, value in config[group].items() if key not in known}
    return {key: value for key, value in shown.items() if value is not None}
