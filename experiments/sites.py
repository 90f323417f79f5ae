"""How long a round between two sites takes, on a link that is distant or thin."""

import time
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from experiments import report
from experiments.jobs import free_ports, on_ranks
from experiments.relay import Relay
from torchdec import DecentralizedOptimizer, networks
from torchdec.sites import keys


def train(rank: int, folder: Path, peers: list[list[dict[str, str]]], parameters: int, rounds: int) -> list[Any]:
    """Return the mean time of the rounds after the first, the bytes of one message, and the number of outages."""
    model = torch.nn.Linear(parameters, 1, bias=False)
    site: dict[str, Any] = {"peers": peers[rank], "key": folder / f"{rank}.key"}
    planned = rounds + 1  # The last planned round ends with a mean of the models, which is not to be timed.
    optimizer = DecentralizedOptimizer(model, networks.Ring(2), rounds=planned, local_steps=1, lr=0.01, **site)
    row = torch.randn(1, parameters) / parameters
    ends = []
    for _ in range(rounds):
        optimizer.zero_grad()
        optimizer.workers(row).abs().mean().backward()
        optimizer.step()
        ends.append(time.perf_counter())
    optimizer.consensus()
    return [(ends[-1] - ends[0]) / (rounds - 1), optimizer.bytes_sent // (2 * rounds), len(optimizer.outages)]


def trial(folder: Path, parameters: int, round_trip: float, megabits: float | None, rounds: int) -> dict[str, Any]:
    """The second site has no address, and dials the first through the relay."""
    folder.mkdir()
    pairs = [keys.generate(), keys.generate()]
    for rank, pair in enumerate(pairs):
        keys.write(folder / f"{rank}.key", pair)
    port = free_ports(1)
    with Relay(port, round_trip / 2, megabits) as relay:
        first = {"name": "north", "public_key": pairs[0].public}
        second = {"name": "south", "public_key": pairs[1].public}
        peers = [[first | {"address": f"127.0.0.1:{own}"}, second] for own in (port, relay.port)]
        (seconds, size, outages), _ = on_ranks(train, 2, folder, peers, parameters, rounds, environment={})
    link = {"round trip, ms": 1000 * round_trip, "Mbit/s": megabits}
    return link | {"message, MB": size / 1e6, "round, s": seconds, "outages": outages}


@report.experiment("sites")
def main(config: DictConfig) -> None:
    rows = [trial(report.directory() / f"trial{number}", **own) for number, own in enumerate(config.trials)]
    report.write_table("sites", rows)
    figure, axis = report.panels(1, 1)
    for size in {row["message, MB"] for row in rows if row["Mbit/s"] is None}:
        own = [row for row in rows if row["message, MB"] == size and row["Mbit/s"] is None]
        axis.plot(
            [row["round trip, ms"] for row in own], [row["round, s"] for row in own], "o-", label=f"{size:.2g} MB"
        )
    axis.set(xlabel="round trip, ms", ylabel="seconds a round")
    axis.legend()
    report.write_figure("sites", figure)


if __name__ == "__main__":
    main()
