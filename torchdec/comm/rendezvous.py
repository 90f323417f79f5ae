"""Forming the group of the ranks that torchrun has started, also after some were started again."""

import ipaddress
import logging
import os
import secrets
import socket
import time
from collections.abc import Callable
from datetime import timedelta
from functools import cache
from typing import NamedTuple

import torch.distributed as dist

LEAST_START_TIMEOUT = 60.0  # seconds; ranks take their time to import torch
_POLL = 0.02
_QUIET_SECONDS = 10.0  # before a rank says whom it waits for
_log = logging.getLogger("torchdec.progress")


class Launch(NamedTuple):
    """One start of torchrun, with all its restarts."""

    name: str  # the same on every rank; empty without torchrun's store
    name_was_lost: bool  # whether a restart has lost the earlier name


def is_loopback(host: str) -> bool:
    """A host's own name does not count: it may resolve to loopback there, though others reach the host by it."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def rank() -> int:
    return int(os.environ.get("RANK", 0)) if size() > 1 else 0


def size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1)) if "MASTER_ADDR" in os.environ else 1


def master() -> tuple[str, int]:
    if not os.environ.get("MASTER_PORT", "").isdecimal():
        raise ValueError("MASTER_ADDR is set, but MASTER_PORT is no number. Start the ranks with torchrun, or set it.")
    return os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])


def launch() -> Launch:
    restarts = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    if not _agent_has_store():
        return Launch("", restarts != "0")
    proposed = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)} {restarts}"
    try:
        name, named_at = (
            _store(*master(), LEAST_START_TIMEOUT).compare_set("torchdec/launch", "", proposed).decode().split()
        )
    except RuntimeError as error:
        raise ConnectionError(f"torchrun's store does not answer: {str(error).splitlines()[0]}") from None
    return Launch(name, named_at != "0")


def join(timeout: float, backend: str = "gloo") -> dist.ProcessGroup | None:
    """The group of all ranks, or None for a single process."""
    if size() > 1 and not dist.is_initialized():
        seconds = max(timeout, LEAST_START_TIMEOUT)
        try:
            store = _store(*master(), seconds)
            fresh = dist.PrefixStore(_attempt(store, seconds), store)
            limit = timedelta(seconds=seconds)
            dist.init_process_group(backend, store=fresh, rank=rank(), world_size=size(), timeout=limit)
        except RuntimeError as error:
            raise ConnectionError(f"The {size()} ranks could not all connect: {str(error).splitlines()[0]}") from None
    return dist.group.WORLD if size() > 1 else None


def leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def _agent_has_store() -> bool:
    return "MASTER_ADDR" in os.environ and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


@cache
def _store(host: str, port: int, seconds: float) -> dist.Store:
    hosts = not rank() and not _agent_has_store()
    listening = _listen_on_loopback(host, port) if hosts and is_loopback(host) else None
    try:
        limit = timedelta(seconds=seconds)
        return dist.TCPStore(host, port, None, hosts, limit, wait_for_workers=False, master_listen_fd=listening)
    except RuntimeError as error:
        if hosts or _agent_has_store():
            raise
        raise RuntimeError(f"rank 0 did not answer at {host}:{port} within {seconds:g} s.") from error


def _listen_on_loopback(host: str, port: int) -> int:
    """Return the descriptor of a listening socket. The store's own would listen on every interface."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).detach()
    except OSError as error:
        raise RuntimeError(f"rank 0 cannot listen on port {port}: {error.strerror}.") from error


def _attempt(store: dist.Store, seconds: float) -> str:
    """A prefix that only the ranks now alive have used.

    torchrun's store outlives a restart, with the dead ranks' addresses in it. Its count of restarts is no help, as each
    machine keeps its own. So rank 0 draws a name, and the others believe it once it comes under theirs.
    """
    own = secrets.token_hex(8)
    began = time.monotonic()

    def absent() -> str:
        attempt = store.get("torchdec/attempt").decode() if store.check(["torchdec/attempt"]) else ""
        ranks = [peer for peer in range(1, size()) if attempt and not store.check([f"{attempt}/rank {peer}"])]
        return ", ".join(f"rank {peer}" for peer in ranks or [0])

    def until(condition: Callable[[], bool]) -> None:
        shown = ""
        while not condition():
            if time.monotonic() > began + seconds:
                raise RuntimeError(f"{absent()} did not come within {seconds:g} s.")
            if time.monotonic() > began + _QUIET_SECONDS and shown != (shown := absent()):
                _log.warning(f"Waiting for {shown}, which has not connected to MASTER_ADDR.")
            time.sleep(_POLL)

    def is_answered() -> bool:
        store.set(f"{store.get('torchdec/attempt').decode()}/rank {rank()}", own)
        return store.check([f"{own}/attempt"])

    if rank():
        until(lambda: store.check(["torchdec/attempt"]) and is_answered())
        return store.get(f"{own}/attempt").decode()
    others = [f"{own}/rank {peer}" for peer in range(1, size())]
    store.set("torchdec/attempt", own)
    until(lambda: store.check(others))
    for key in others:
        store.set(f"{store.get(key).decode()}/attempt", own)
    return own
