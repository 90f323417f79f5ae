"""The command on several ranks of this machine, each of which can be killed, frozen and started again."""

import gc
import os
import random
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any, Self

import torch

from experiments.crashes import saved_round
from torchdec.cli.main import main
from torchdec.sites.channel_pool import close_all

_PATIENCE = 200.0  # seconds
CONTEXT = get_context("forkserver")  # A rank then starts without seconds of imports.
CONTEXT.set_forkserver_preload(
    [
        "torchdec.cli.train",
        "torchdec.linear.proximal_solver",
        "torchdec.linear.subgradient_solver",
        "torch_geometric",  # It loads the parts of torch that an optimizer loads on first use.
        "cvxpy",
        "sklearn.datasets",
        "sklearn.model_selection",
        "torch.utils.tensorboard",
    ]
)


def free_ports(count: int) -> int:
    """The first of so many, below those that the system hands out by itself."""
    while True:
        first = random.SystemRandom().randrange(20_000, 32_000)
        with suppress(OSError), ExitStack() as taken:
            for port in range(first, first + count):
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
            return first


def meeting_place(size: int) -> dict[str, str]:
    """The environment of ranks on loopback, but for RANK."""
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_ports(1 + size)), "WORLD_SIZE": str(size)}
    return place | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}


def on_ranks(
    function: Callable[..., Any],
    size: int,
    *arguments: Any,
    environment: dict[str, str] | None = None,
    lost: Collection[int] = (),
) -> list[Any]:
    """Return `function(rank, *arguments)` from a process for each rank, or None from the `lost`, which must be killed.

    By default the environment is that of ranks on loopback.
    """
    place = meeting_place(size) if environment is None else environment
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{rank}.pt") for rank in range(size)]
        ranks = [
            CONTEXT.Process(target=_call, args=(function, rank, arguments, place, file))
            for rank, file in enumerate(files)
        ]
        try:
            for process in ranks:
                process.start()
            for process in ranks:
                process.join(_PATIENCE)
        finally:
            for process in ranks:
                process.kill()
        statuses = [process.exitcode for process in ranks]
        if statuses != [-signal.SIGKILL * (rank in lost) for rank in range(size)]:
            raise RuntimeError(f"The ranks have ended with {statuses}.")
        return [torch.load(file, weights_only=True) if file.exists() else None for file in files]


def _call(
    function: Callable[..., Any], rank: int, arguments: tuple[Any, ...], place: dict[str, str], file: Path
) -> None:
    gc.freeze()  # Collections would look through, and so copy, all that the server has imported.
    torch.set_num_threads(1)
    os.environ.update(place, RANK=str(rank))
    torch.save(function(rank, *arguments), file)
    close_all()  # A child of `multiprocessing` runs nothing at its exit.


class Job:
    """Its files go to `folder`/run, and rank r's output to `folder`/r.log."""

    def __init__(self, folder: Path, line: str, size: int = 4, patience: float = _PATIENCE) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.directory, self.size, self._patience = folder, folder / "run", size, patience
        self._words, self.environment = [*line.split(), "hydra.run.dir=run"], meeting_place(size)
        self.processes: dict[int, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for rank in self.processes:
            self.kill(rank)

    def start(self, *ranks: int, home: Path | None = None, before: Callable[[], object] | None = None) -> None:
        """By default all. They run in `home`, and call `before` first."""
        for rank in ranks or range(self.size):
            environment, log = self.environment | {"RANK": str(rank)}, self.folder / f"{rank}.log"
            arguments = self._words, environment, home or self.folder, log, before
            self.processes[rank] = CONTEXT.Process(target=_rank, args=arguments)
            self.processes[rank].start()

    def kill(self, rank: int) -> None:
        self.processes[rank].kill()
        self.processes[rank].join()

    def freeze(self, rank: int, frozen: bool = True) -> None:
        os.kill(self.processes[rank].pid, signal.SIGSTOP if frozen else signal.SIGCONT)

    def round(self, rank: int) -> int:
        """Of its own checkpoint. One that cannot be read raises."""
        return saved_round(self.directory / f"rank_{rank}" / "checkpoint.pt")

    def until(self, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + self._patience
        while not condition():
            if time.monotonic() > deadline or not self.is_running():
                if condition():
                    return
                raise RuntimeError(f"The job hangs, or has ended too soon:\n{self.output()}")
            time.sleep(0.05)

    def is_running(self) -> bool:
        return any(process.is_alive() for process in self.processes.values())

    def wait(self) -> list[int]:
        """Each rank's exit status."""
        self.until(lambda: not self.is_running())
        return [self.processes[rank].exitcode for rank in range(self.size)]

    def output(self) -> str:
        return "\n".join(log.read_text() for log in sorted(self.folder.glob("*.log")))


def _rank(words: list[str], environment: dict[str, str], home: Path, log: Path, before: Any) -> None:
    gc.freeze()  # Collections would look through, and so copy, all that the server has imported.
    torch.set_num_threads(1)
    with log.open("a") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    os.environ.update(environment)
    os.chdir(home)
    sys.argv = ["torchdec", *words]
    if before:
        before()
    main()
