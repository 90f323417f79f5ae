"""The end of a run: its certificate, its result, and the table that is printed."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchdec.command.build import Job
from torchdec.linear.goal import Goal
from torchdec.linear.problem import LinearProblem
from torchdec.optimizer import DecentralizedOptimizer, engine_of
from torchdec.problems.rows import RowProblem
from torchdec.support.text import Report, some
from torchdec.training import files


def conclude(
    job: Job, optimizer: DecentralizedOptimizer, goal: Goal | None, optimum: float | None, report: Report
) -> dict[str, Any]:
    """The result, with the answer left in the optimizer's model. Every rank that is there must call it."""
    worst, proof = _finish(job, optimizer, goal, report)
    problem, fix = job.problem, "set problem.class_weight=balanced"
    if isinstance(problem, RowProblem) and (warning := problem.one_class_warning(optimizer.model, fix)):
        report(warning)
    return _result(job, optimizer, worst, optimum) | proof | _absences(job, optimizer, report)


def is_outdone(result: dict[str, Any], directory: Path, since: float) -> bool:
    """Whether a group of at least as many ranks has ended apart from this one, and written its result there."""
    path = directory / files.RESULT
    if not result["missing_ranks"] or not path.exists() or path.stat().st_mtime < since:
        return False
    return len(files.load(path).get("missing_ranks") or ()) <= len(result["missing_ranks"])


def _absences(job: Job, optimizer: DecentralizedOptimizer, report: Report) -> dict[str, Any]:
    ranks, order = engine_of(optimizer).ranks, job.problem.order
    if not ranks.everyone:
        return {"missing_ranks": None, "outages": None}
    if missing := sorted(set(range(ranks.everyone)) - set(ranks.members)):
        report(f"The run ends without rank {some(missing)}. The answer and its figures are for the other ranks' rows.")
    told = {repr(outage): outage for own in ranks.gather(optimizer.outages, "the result") for outage in own}
    outages = sorted(told.values(), key=lambda outage: (outage["rounds"][0], outage["ranks"]))
    for outage in outages if order is not None else ():
        outage["workers"] = [order[own].tolist() for own in outage["workers"]]  # type: ignore[index]
    return {"missing_ranks": missing, "outages": outages}


def _finish(
    job: Job, optimizer: DecentralizedOptimizer, goal: Goal | None, report: Report
) -> tuple[float, dict[str, Any]]:
    """The worst objective, and the result's certificate."""
    if goal is None:
        optimizer.consensus()
        worst = job.problem.worst_objective(optimizer)
        return worst, dict.fromkeys(("lower_bound", "certified_gap", "certificate_bytes"))
    worst, certificate, warning = goal.close()
    if (gap := certificate.gap(worst)) is None:
        report(
            "No lower bound above 0 was found, so no gap is certified. The optimum may be 0; a penalty prevents that."
        )
    if warning:
        report(warning)
    # In each pass, every worker gets a point and returns a sum of its size.
    size = certificate.passes * job.network.num_workers * 2 * 8 * job.problem.size
    return worst, {"lower_bound": certificate.lower_bound, "certified_gap": gap, "certificate_bytes": size}


def _result(job: Job, optimizer: DecentralizedOptimizer, worst: float, optimum: float | None) -> dict[str, Any]:
    problem, model = job.problem, optimizer.model
    metrics = problem.metrics(model)
    found = {
        "objective": problem.objective(model),
        "worst_worker_objective": worst,
        "optimum": optimum,
        "method": job.method.name,
        "lr": optimizer.defaults["lr"],
        "tolerance": job.tolerance or None,
        "rounds": optimizer.round,
        "local_steps": optimizer.local_steps,
        "gradient_calls": optimizer.steps - engine_of(optimizer).skipped,
        "num_workers": job.network.num_workers,
        "bytes_sent": optimizer.bytes_sent,
        "setup_bytes": problem.setup_bytes(job.method, job.plan),
        "train_rows": sum(problem.holding.present) if isinstance(problem, RowProblem) else None,
        "test_rows": (job.data and job.data.test_rows) or None,
        "sites": job.data and job.data.sites,
    }
    found |= {
        f"{part}_{kind}": metrics.get(f"{kind}/{part}")
        for kind in ("accuracy", "balanced_accuracy", "loss")
        for part in ("train", "test")
    }
    if job.data and isinstance(problem, LinearProblem) and problem.l1:
        names = job.data.encoding.feature_names
        selected = np.flatnonzero(problem.settings.selected(model.get_parameter("weight").detach().numpy()))
        found["selection_threshold"] = problem.settings.selection_threshold
        found["selected_features"] = [names[at] for at in selected]
    return found


def table(result: dict[str, Any], directory: Path) -> str:
    optimum, gap, sent = result["optimum"], result["certified_gap"], result["bytes_sent"]
    decimals = max(3, 1 - math.floor(math.log10(100 * gap))) if gap and gap > 0 else 3  # two significant digits

    def with_gap(value: float) -> str:
        if optimum is None or abs(optimum) < 1e-7:
            return f"{value:.6g}"
        return f"{value:.6g}  ({(value - optimum) / abs(optimum):z.{decimals}%} above the optimum)"

    rows = {"objective": with_gap(result["objective"]), "worst worker": with_gap(result["worst_worker_objective"])}
    if result["lower_bound"] is not None:
        rounded_up = math.ceil((gap or 0) * 10 ** (decimals + 2)) / 10**decimals
        proved = f"no worker is more than {rounded_up:.{decimals}f}% above the optimum"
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
    traffic = f"{sent / 1e6:,.1f} MB" if sent >= 1e5 else f"{sent / 1e3:.1f} kB"
    rows["run"] = (
        f"{result['method']}, {result['num_workers']} workers, {result['rounds']} rounds of {result['local_steps']} "
        f"steps, {traffic} sent, {result['seconds']:.1f} s"
    )
    if result["missing_ranks"]:
        rows["missing"] = f"rank {some(result['missing_ranks'])}; the figures are for the other ranks' rows"
    rows["files"] = str(directory)
    return "\n".join(f"{name:<16}{value}" for name, value in rows.items())
