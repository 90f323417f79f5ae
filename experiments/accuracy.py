"""The untuned command on real files and traces, each run beside its exact optimum or LIBLINEAR."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig
from sklearn.datasets import load_svmlight_files
from sklearn.svm import LinearSVC

from experiments import report


def command(name: str, arguments: list[str]) -> tuple[dict[str, Any], float, float]:
    """The run's result, its seconds and its peak MB."""
    directory, start = report.directory() / name, time.perf_counter()
    line = [sys.executable, "-m", "torchdec", *arguments, f"hydra.run.dir={directory}"]
    with (report.directory() / f"{name}.log").open("w") as log:
        _, status, usage = os.wait4(subprocess.Popen(line, stdout=log, stderr=log).pid, 0)
    if status:
        raise SystemExit(f"{name} failed; see {log.name}.")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return json.loads((directory / "result.json").read_text()), time.perf_counter() - start, megabytes


def liblinear(train: Path, test: Path, r: float) -> tuple[float, float]:
    """The objective and the test accuracy."""
    x, y, x_test, y_test = load_svmlight_files([train, test])
    svc = LinearSVC(loss="hinge", C=1 / (r * len(y)), tol=1e-6, max_iter=10**6, random_state=0).fit(x.toarray(), y)
    penalty = r / 2 * (np.square(svc.coef_).sum() + svc.intercept_[0] ** 2)
    return float(np.maximum(0, 1 - y * svc.decision_function(x)).mean() + penalty), svc.score(x_test, y_test)


@report.experiment("accuracy")
def main(config: DictConfig) -> None:
    rows, peer = [], (None, None)
    if config.data_dir:
        peer = liblinear(Path(config.data_dir) / "a9a", Path(config.data_dir) / "a9a.t", 1e-3)  # type: ignore[assignment]
        report.write_table("liblinear", [{"a9a objective": f"{peer[0]:.6f}", "accuracy on a9a.t": f"{peer[1]:.2%}"}])
    for name, line in config.runs.items():
        if line is None or (not config.data_dir and "DATA/" in line):
            continue
        result, seconds, megabytes = command(
            name, [word.replace("DATA/", f"{config.data_dir}/") for word in line.split()]
        )
        best, accuracy = peer[0] if name.startswith("a9a") else result["optimum"], result["test_accuracy"]
        rows.append(
            {
                "run": name,
                "workers": result["num_workers"],
                "rounds": result["rounds"],
                "worst worker's gap, %": best and 100 * (result["worst_worker_objective"] / best - 1),
                "certified, %": result["certified_gap"] and 100 * result["certified_gap"],
                "test accuracy": accuracy and f"{accuracy:.2%}",
                "seconds": seconds,
                "peak MB": round(megabytes),
            }
        )
    report.write_table("accuracy", rows)
    gaps = {row["run"]: row["worst worker's gap, %"] for row in rows if row["worst worker's gap, %"]}
    figure, axis = report.panels(1, 1)
    figure.set_size_inches(6.5, 1 + 0.3 * len(gaps))
    axis.barh(list(gaps), list(gaps.values()))
    axis.set(xlabel="worst worker's gap, %")
    report.write_figure("accuracy", figure)


if __name__ == "__main__":
    main()
