"""Four ranks in four network namespaces, with a link cut or a rank frozen for a while. Needs Linux, root and iproute2.

The hosts hang on a bridge in a fifth namespace, so nothing touches the machine's own network.
"""

import ctypes
import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from omegaconf import DictConfig

from experiments import cases, report
from experiments.crashes import saved_round
from experiments.jobs import Job

HOSTS, VICTIM = 4, 2
SUBNET = "10.77.0"


def ip(words: str) -> None:
    subprocess.run(["ip", *words.split()], check=True)


@contextmanager
def hosts() -> Iterator[tuple[str, list[str]]]:
    """The names of the switch's namespace and of the hosts'. Host r has the address SUBNET.(r + 1) and the port r."""
    switch, *names = (f"torchdec-{os.getpid()}-{name}" for name in ("switch", *range(HOSTS)))
    with ExitStack() as cleanup:
        for name in (switch, *names):
            ip(f"netns add {name}")
            cleanup.callback(ip, f"netns delete {name}")
        ip(f"-n {switch} link add bridge0 up type bridge")
        for rank, name in enumerate(names):
            ip(f"-n {switch} link add port{rank} type veth peer name eth0 netns {name}")
            ip(f"-n {switch} link set port{rank} master bridge0 up")
            ip(f"-n {name} address add {SUBNET}.{rank + 1}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield switch, names


def enter(namespace: str) -> None:
    with open(f"/run/netns/{namespace}") as file:
        if ctypes.CDLL(None).setns(file.fileno(), 0):
            raise OSError(f"Cannot enter the namespace {namespace}.")


def disturb(fault: str, on: bool, job: Job, switch: str, names: list[str]) -> None:
    """A host that has a wrong hardware address for another sends its packets to nobody, and is not told."""
    if fault == "frozen":
        job.freeze(VICTIM, on)
    elif fault == "unplugged":
        ip(f"-n {switch} link set port{VICTIM} {'down' if on else 'up'}")
    for sender, receiver in [(1, VICTIM), (VICTIM, 1)][: {"one_way": 1, "both_ways": 2}.get(fault, 0)]:
        entry = f"{SUBNET}.{receiver + 1} dev eth0"
        change = f"replace {entry} lladdr 02:00:00:00:00:01 nud permanent" if on else f"delete {entry}"
        ip(f"-n {names[sender]} neighbour {change}")


def trial(config: DictConfig, mode: str, fault: str, axis: Any) -> dict[str, Any]:
    line, progress, events = f"{config.run} on_lost_peer={mode}", [], list[float]()
    with hosts() as (switch, names), Job(report.directory() / f"{mode}_{fault}", line, HOSTS, config.give_up) as job:
        job.environment |= {"MASTER_ADDR": f"{SUBNET}.1", "GLOO_SOCKET_IFNAME": "eth0"}
        for rank, name in enumerate(names):
            job.start(rank, before=partial(enter, name))

        def watch() -> bool:
            now, k = time.monotonic(), job.round(0) or saved_round(job.directory / "checkpoint.pt")
            progress.append((now, k))
            if (not events and k >= config.cut_at) or (len(events) == 1 and now > events[0] + config.cut_for):
                disturb(fault, not events, job, switch, names)
                events.append(now)
            return not job.is_running()

        job.until(watch)
        if any(job.wait()) or len(events) != 2:
            raise SystemExit(f"The run failed, or ended too soon; see the logs in {job.folder}.")
    times, rounds = np.array(progress).T
    began, result = times[rounds > 0][0], json.loads((job.directory / "result.json").read_text())
    axis.plot(times - events[0], rounds, label=f"{fault}, {mode}")

    def pace(start: float, stop: float) -> float:
        return float(np.diff(np.interp([start, stop], times, rounds))[0] / (stop - start))

    optimum = cases.optimum(cases.problem({"data": "breast_cancer", "weight_decay": 0.01}, None, "iid", 1))
    return {
        "on_lost_peer": mode,
        "fault": fault,
        "rounds a second before": pace(began, events[0]),
        "share of that after the timeout": pace(events[0] + config.timeout, events[1]) / pace(began, events[0]),
        "outages": len(result["outages"] or ()),
        "missing at the end": len(result["missing_ranks"] or ()),
        "worst worker's gap": result["worst_worker_objective"] / optimum - 1,
    }


@report.experiment("namespaces")
def main(config: DictConfig) -> None:
    if not shutil.which("ip") or os.geteuid():
        raise SystemExit("This experiment makes network namespaces: it needs root and iproute2.")
    figure, axis = report.panels(1, 1)
    figure.set_size_inches(7, 3.8)
    report.write_table("namespaces", [trial(config, mode, fault, axis) for mode, fault in config.trials])
    axis.axvspan(0, config.cut_for, color="tab:red", alpha=0.1)
    axis.set(xlabel="seconds since the fault began", ylabel="rank 0's round")
    figure.legend(loc="outside right center", frameon=False)
    report.write_figure("namespaces", figure)


if __name__ == "__main__":
    main()
