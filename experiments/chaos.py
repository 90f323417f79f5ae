"""Jobs with on_lost_peer=continue whose ranks are killed, frozen and started again at random, also several at once."""

import itertools
import json
import random
import time
from collections import Counter
from typing import Any

import torch
from omegaconf import DictConfig

from experiments import cases, report
from experiments.jobs import Job


def torment(config: DictConfig, job: Job, draw: random.Random, most: int) -> tuple[Counter[str], list[list[float]]]:
    """What was done, and the time with each rank's round. One rank is always left alone, to tell the others the job."""
    done, progress, started = Counter[str](), [], time.monotonic()
    away: dict[int, tuple[str, float]] = {}
    recovering: dict[int, int] = {}  # until its checkpoint is past this round
    job.until(lambda: all(map(job.round, range(job.size))))

    def act() -> bool:
        now, rounds = time.monotonic(), list(map(job.round, range(job.size)))
        progress.append([now - started, *rounds])
        for rank, (event, end) in list(away.items()):
            if now > end:
                job.start(rank) if event == "kills" else job.freeze(rank, False)
                recovering[rank] = max(rounds)
                del away[rank]
        well = [r for r in range(job.size) if r not in away and rounds[r] > recovering.get(r, -1)]
        is_due = draw.random() < (0.5 if len(well) == job.size else 0.03)
        if is_due and len(well) > 1 and done.total() < most and max(rounds) < config.calm_after * config.rounds:
            rank, event = draw.choice(well), draw.choice(["kills", "freezes"])
            job.kill(rank) if event == "kills" else job.freeze(rank)
            away[rank], done[event] = (event, now + draw.uniform(0, config.longest)), done[event] + 1
        return not job.is_running()

    job.until(act)
    return done, progress


def imbalance(job: Job) -> float:
    """Of the dual variables at the end. Anything but rounding would bias the answer."""
    states = (torch.load(path, weights_only=True)["optimizer"] for path in job.directory.glob("*/checkpoint.pt"))
    y = torch.cat([state["state"][0]["y"] for state in states])
    return float(y.sum(dim=0).norm() / y.norm())


@report.experiment("chaos")
def main(config: DictConfig) -> None:
    optimum = cases.optimum(cases.problem({"data": "breast_cancer", "weight_decay": 0.01}, None, "iid", 1))
    draw, kinds, left = random.Random(config.seed), itertools.cycle(config.kinds), config.events
    rows: list[dict[str, Any]] = []
    figure, axis = report.panels(1, 1)
    while left:
        line = f"{config.run} {(kind := next(kinds))} rounds={config.rounds}"
        with Job(report.directory() / f"job{len(rows)}", line, config.ranks, patience=900) as job:
            job.start()
            done, progress = torment(config, job, draw, left)
            if any(job.wait()):
                raise SystemExit(f"A rank has failed; see the logs in {job.folder}.")
        result, left = json.loads((job.directory / "result.json").read_text()), left - done.total()
        rows.append(
            {"job": kind, "kills": done["kills"], "freezes": done["freezes"], "outages": len(result["outages"])}
            | {"missing at the end": len(result["missing_ranks"])}
            | {"worst worker's gap": result["worst_worker_objective"] / optimum - 1, "‖Σy‖ / ‖y‖": imbalance(job)}
        )
        seconds, *rounds = zip(*progress, strict=True)
        for rank, own in enumerate(rounds if len(rows) == 1 else []):
            axis.plot(seconds, own, label=f"rank {rank}")
        report.write_table("chaos", rows, show=not left)
    axis.set(xlabel="seconds", ylabel="round of the rank's checkpoint", title="The first job")
    axis.legend()
    report.write_figure("chaos", figure)


if __name__ == "__main__":
    main()
