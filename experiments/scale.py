"""How time and memory grow with the workers and the rounds."""

import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from omegaconf import DictConfig

from experiments import cases, report
from experiments.timing import ENDLESS, Step, race
from torchdec import DecentralizedSVC, methods
from torchdec.data import partition
from torchdec.linear.task import LinearTask
from torchdec.tasks.config import TrainConfig
from torchdec.tasks.objective import Objective
from torchdec.trainer.trainer import Trainer

Job = Callable[[], Step]


def peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would report the parent's peak too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def rows_for(n: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    features = random.standard_normal((32 * n, 123), dtype=np.float32)
    return features, 1 * (features[:, 0] + random.normal(size=32 * n) > 0)


def whole_fit(n: int, links: str, rows: int, rounds: int) -> Step:
    """An estimator's fit on the rows for so many workers, with its set-up and its closing certificate."""
    features, labels = rows_for(rows)

    def fit() -> None:
        network = cases.network.__wrapped__(links, n)
        with warnings.catch_warnings(action="ignore"):  # These rounds are too few for the tolerance.
            DecentralizedSVC(weight_decay=0.01, network=network, rounds=rounds, tol=1e-3).fit(features, labels)

    return fit


def training(n: int, links: str, engine: str) -> Step:
    """A round on shards of 32 × 123."""
    features, labels = rows_for(n)
    problem = LinearTask(
        Objective.named("hinge", weight_decay=0.01), features, labels, partition.assign("iid", labels, n, 0), n
    )
    return Trainer(
        problem, cases.network(links, n), methods.Tracked(), TrainConfig(rounds=ENDLESS, engine=engine)
    ).run_round


def memory(warm_up: Job, job: Job, calls: int) -> tuple[float, float]:
    """Peak MB of the process, and MB above what it held after a tiny job of the same kind."""
    torch.set_num_threads(1)
    warm_up()()
    idle, step = psutil.Process().memory_info().rss / 1e6, job()
    for _ in range(calls):
        step()
    return peak_mb(), peak_mb() - idle


def tenfold(config: DictConfig, what: str, jobs: list[Job], calls: tuple[int, int]) -> dict[str, Any]:
    """`jobs` are tiny, small and large. Memory needs a fresh process each; timings take turns in this one."""
    tasks = [(jobs[0], job, count) for job, count in zip(jobs[1:], calls, strict=True)]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        small, large = (pool.submit(memory, *task).result() if config.isolate else memory(*task) for task in tasks)
    times: dict[str, float | None] = dict.fromkeys(["ms before", "ms after", "time grows"])
    if calls[0] == calls[1]:  # Otherwise the jobs are the same, and only run for different lengths.
        before, after = race(config, [job() for job in jobs[1:]])
        times = dict(zip(times, (before / 1e3, after / 1e3, after / before), strict=True))
    return {"tenfold": what, **times, "peak MB after": large[0], "added memory grows": large[1] / small[1]}


def write(name: str, rows: list[dict[str, Any]]) -> None:
    report.write_table(name, rows)
    figure, axis = report.panels(1, 1)
    figure.set_size_inches(8, 4)
    places = np.arange(len(rows))
    for shift, key in ((-0.2, "time grows"), (0.2, "added memory grows")):
        axis.barh(places + shift, [row[key] or 0 for row in rows], 0.4, label=key)
    axis.axvline(10, color="k", ls=":", label="linear")
    axis.set(yticks=places, yticklabels=[row["tenfold"] for row in rows], xlabel="factor, for a tenfold size")
    axis.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    report.write_figure(name, figure)


@report.experiment("scale")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)
    n, rounds, rows = config.workers, config.rounds, []
    for links, engine in config.runs:
        jobs: list[Job] = [partial(training, size, links, engine) for size in (2, n, 10 * n)]
        rows.append(tenfold(config, f"workers, to {10 * n:,}: {links}, {engine}", jobs, (rounds, rounds)))
    jobs = [partial(whole_fit, size, "matching", size, rounds) for size in (2, n, 10 * n)]
    rows.append(tenfold(config, f"workers, to {10 * n:,}: a whole fit", jobs, (1, 1)))
    jobs = [
        partial(whole_fit, size, "complete", n, rounds)
        for size in (2, max(round(n / 10), 2), max(round(n / 10**0.5), 2))
    ]
    rows.append(tenfold(config, "links: a whole fit on a complete graph", jobs, (1, 1)))
    jobs = [partial(training, size, "matching", "fused") for size in (2, n, n)]
    write("scale", [*rows, tenfold(config, f"rounds, to {100 * rounds:,}", jobs, (10 * rounds, 100 * rounds))])


if __name__ == "__main__":
    main()
