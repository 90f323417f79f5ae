"""One job of the command, from its config to its files."""

import logging
import math
import time
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from torchdec.command import launch, schema
from torchdec.command.build import PATHS, Job, build
from torchdec.linear.problem import LinearProblem
from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.problems.rows import RowProblem
from torchdec.support import checks
from torchdec.support.text import Report, some
from torchdec.training import files, run
from torchdec.training.problem import Problem, set_up
from torchdec.transport import Ranks

# These keys do not change the iterates, so they may differ on resuming.
_FREE = ("resume", "checkpoint_every", "log_every", "exact", "max_memory_gb", "timeout")
_log = logging.getLogger("torchdec")


def train(composed: DictConfig, directory: Path) -> None:
    """What the readers guessed and what the library warned of is logged, and kept in the result."""
    notes: list[str] = []

    def report(note: object, *source: Any) -> None:
        notes.append(str(note))
        _log.info(note)

    with warnings.catch_warnings():
        warnings.showwarning = report  # type: ignore[assignment]
        _train(schema.plain(composed), directory, report, notes)


def _train(config: dict[str, Any], directory: Path, report: Report, notes: list[str]) -> None:
    for key in ("checkpoint_every", "log_every"):
        if config[key] is not None:
            checks.whole(key, config[key], minimum=int(key == "log_every"))
    group = launch.join(checks.positive("timeout", config["timeout"]))
    ranks = Ranks(group, config["timeout"])
    job = build(config, report)
    settings = _settings(config, job)
    ranks.agree({**settings, "checkpoint_every": config["checkpoint_every"], "log_every": config["log_every"]})
    optimizer, run_round = set_up(job.problem, job.network, job.method, job.plan, group)
    resume = config["resume"] or launch.restarts() > 0
    run.restore(optimizer, directory, settings, resume)
    if resume:
        _log.info(f"Resuming from round {optimizer.round}." if optimizer.round else "No checkpoint yet; starting anew.")
    exact = config["exact"]
    optimum = None if exact is False else run.on_first_rank(ranks, lambda: job.problem.optimum(bool(exact)))

    started, problem = time.perf_counter(), job.problem
    with run.ProblemMonitor(problem, optimizer, directory, optimum, config["log_every"], _hparams(config)) as monitor:
        run.train(optimizer, run_round, monitor, directory, settings, config["checkpoint_every"])
    seconds = time.perf_counter() - started

    optimizer.consensus()
    worst = ranks.combine(problem.worst_objective(optimizer), max, "the closing report")
    proof = _proof(problem, optimizer, worst, report)
    if not ranks.rank:
        fix = "set problem.class_weight=balanced"
        if isinstance(problem, RowProblem) and (warning := problem.one_class_warning(optimizer.model, fix)):
            report(warning)
        result = _result(job, optimizer, worst, optimum) | proof | {"seconds": seconds, "notes": notes}
        monitor.append({f"certificate/{key}": proof[key] for key in ("lower_bound", "certified_gap")})
        files.save(directory / files.MODEL, optimizer.model.state_dict())
        if job.data:
            described = {"classes": job.data.classes, "encoding": asdict(job.data.encoding), "model": config["model"]}
            files.save(directory / files.ENCODING, described)
        files.save(directory / files.RESULT, result)
        print(_table(result, directory))


def _proof(problem: Problem, optimizer: DecentralizedOptimizer, worst: float, report: Report) -> dict[str, Any]:
    if not isinstance(problem, LinearProblem):
        return dict.fromkeys(("lower_bound", "certified_gap", "certificate_bytes"))
    certificate = problem.certificate(optimizer, worst)
    if certificate.gap(worst) is None:
        report(
            "No lower bound above 0 was found, so no gap is certified. The optimum may be 0; a penalty prevents that."
        )
    if warning := problem.warning(certificate, worst):
        report(warning)
    # In each pass, every worker gets a point and returns a sum of its size.
    size = certificate.passes * optimizer.network.num_workers * 2 * 8 * problem.size
    return {"lower_bound": certificate.lower_bound, "certified_gap": certificate.gap(worst), "certificate_bytes": size}


def _settings(config: dict[str, Any], job: Job) -> dict[str, Any]:
    """What makes a run this run. Files count by their content, so they may move."""
    settings = {
        key: {k: v for k, v in value.items() if k not in PATHS} if key in ("data", "network") else value
        for key, value in config.items()
        if key not in _FREE
    }
    settings["network"]["num_workers"] = job.network.num_workers
    return settings | {"data fingerprint": job.data and job.data.fingerprint}


def _hparams(config: dict[str, Any]) -> dict[str, Any]:
    """What `Monitor` cannot see for itself. TensorBoard opens on the first few names, so unused keys stay out."""
    shown = {key: config[key] for key in ("seed", "batch_size")}
    shown["data"] = Path(str(config["data"].get("path") or config["data"]["name"])).name
    shown |= {group: config[group]["name"] for group in ("partition", "problem", "model", "network")}
    shown |= {f"faults.{key}": config["faults"][key] or None for key in ("link_loss", "offline", "split")}
    known = ("name", "num_workers", "weight_decay", "l1")
    for group in ("problem", "model", "network", "method"):
        shown |= {f"{group}.{key}": value for key, value in config[group].items() if key not in known}
    return {key: value for key, value in shown.items() if value is not None}


def _result(job: Job, optimizer: DecentralizedOptimizer, worst: float, optimum: float | None) -> dict[str, Any]:
    problem, model = job.problem, optimizer.model
    metrics = problem.metrics(model)
    result = {
        "objective": problem.objective(model),
        "worst_worker_objective": worst,
        "optimum": optimum,
        "method": job.method.name,
        "lr": optimizer.defaults["lr"],
        "rounds": optimizer.round,
        "local_steps": optimizer.local_steps,
        "gradient_calls": optimizer.steps - engine_of(optimizer).skipped,
        "num_workers": job.network.num_workers,
        "bytes_sent": optimizer.bytes_sent,
        "train_rows": job.data and len(job.data.targets),
        "test_rows": len(job.data.test[1]) if job.data and job.data.test else None,
    }
    result |= {
        f"{part}_{kind}": metrics.get(f"{kind}/{part}")
        for kind in ("accuracy", "balanced_accuracy", "loss")
        for part in ("train", "test")
    }
    if job.data and isinstance(problem, LinearProblem) and problem.l1:
        names = job.data.encoding.feature_names
        selected = np.flatnonzero(problem.settings.selected(model.get_parameter("weight").detach().numpy()))
        result["selection_threshold"] = problem.settings.selection_threshold
        result["selected_features"] = [names[at] for at in selected]
    return result


def _table(result: dict[str, Any], directory: Path) -> str:
    optimum = result["optimum"]

    def with_gap(value: float) -> str:
        if optimum is None or abs(optimum) < 1e-7:
            return f"{value:.6g}"
        return f"{value:.6g}  ({(value - optimum) / abs(optimum):.3%} above the optimum)"

    rows = {"objective": with_gap(result["objective"]), "worst worker": with_gap(result["worst_worker_objective"])}
    if result["lower_bound"] is not None:
        gap = result["certified_gap"]
        proved = f"no worker is more than {math.ceil(1e5 * (gap or 0)) / 1e5:.3%} above the optimum"
        rows["certified"] = "no useful bound was found" if gap is None else proved
    styles = {
        "optimum": ".6g",
        "train_accuracy": ".2%",
        "test_accuracy": ".2%",
        "train_loss": ".6g",
        "test_loss": ".6g",
    }
    rows |= {key.replace("_", " "): format(result[key], s) for key, s in styles.items() if result[key] is not None}
    for part in ("train", "test"):
        if (balanced := result[f"{part}_balanced_accuracy"]) is not None:
            rows[f"{part} accuracy"] += f"  ({balanced:.2%} balanced)"
    if (selected := result.get("selected_features")) is not None:
        rule = f"{len(selected)} with |weight| above {result['selection_threshold']:g} of the largest"
        rows["features"] = f"{rule}: {some(selected, 4)}"
    rows["run"] = (
        f"{result['method']}, {result['num_workers']} workers, {result['rounds']} rounds of {result['local_steps']} "
        f"steps, {result['bytes_sent'] / 1e6:,.1f} MB sent, {result['seconds']:.1f} s"
    )
    rows["files"] = str(directory)
    return "\n".join(f"{name:<16}{value}" for name, value in rows.items())
