"""What packing costs, and how much of an exchange `overlap=True` hides. It needs root and iproute2."""

import os
import time
import timeit
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from omegaconf import DictConfig

import torchdec
from experiments import report
from experiments.architectures import wide_mlp
from experiments.hosts import enter, hosts, limit_uplink
from torchdec.compressors.four_bits import FourBits


def packing(config: DictConfig, size: int) -> dict[str, Any]:
    """Time packing one model, and unpacking one neighbour's."""
    x = torch.randn(2, size)
    expected = torch.full((2, 1), 2.0)
    arrived = FourBits(x, expected, 0).packed

    def run() -> None:
        FourBits(x[:1], expected[:1], 0).differences(arrived, np.array([0]), np.array([1]), np.ones(1))

    seconds = min(timeit.repeat(run, number=1, repeat=15))
    sending = 8 * sum(part[0].nbytes for part in arrived) / (1e6 * config.packing_megabits)
    return {"parameters": size, "packing, ms": 1e3 * seconds, "packing ÷ sending": seconds / sending}


def on_host(config: DictConfig, rank: int, namespace: str) -> None:
    enter(namespace)
    os.environ["GLOO_SOCKET_IFNAME"] = "eth0"
    dist.init_process_group("gloo", f"file://{report.directory()}/store", rank=rank, world_size=2)

    def round_time(megabits: float | None, pause: float, overlap: bool) -> float:
        model = wide_mlp()
        adam = torch.optim.Adam(model.parameters())
        model, optimizer = torchdec.decentralize(model, adam, torchdec.networks.Ring(2), local_steps=1, overlap=overlap)
        limit_uplink(megabits)
        ends = []
        for _ in range(config.rounds):
            model(torch.randn(32, 784)).mean().backward()
            time.sleep(pause)
            optimizer.step()
            ends.append(time.perf_counter())
        dist.barrier()
        limit_uplink(None)
        return float(np.median(np.diff(ends)))

    exchange = round_time(config.megabits, 0, False) - round_time(None, 0, False)
    steps, in_turn, overlapped = (
        round_time(megabits, exchange, overlap)
        for megabits, overlap in ((None, False), (config.megabits, False), (config.megabits, True))
    )
    if not rank:
        times = {"steps alone, ms": 1e3 * steps, "in turn, ms": 1e3 * in_turn, "overlapped, ms": 1e3 * overlapped}
        report.write_table("overlap", [times | {"hidden": (in_turn - overlapped) / (in_turn - steps)}])


@report.experiment("overlap")
def main(config: DictConfig) -> None:
    torch.set_num_threads(1)
    with hosts(2) as (_, names):
        ranks = [get_context("fork").Process(target=on_host, args=(config, *host)) for host in enumerate(names)]
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join()
    report.write_table("packing", [packing(config, size) for size in config.sizes])


if __name__ == "__main__":
    main()
