"""Waiting until a job can start, and saying who is missing and why."""

import logging
import math
import time

from torch import Tensor

from torchdec.comm.serialization import to_bytes
from torchdec.sites.channel_pool import ChannelPool
from torchdec.sites.peers import Peers
from torchdec.sites.protocol import Kind, Stage
from torchdec.support.text import capitalized

_QUIET_SECONDS = 2.0  # A reason is shown once it has lasted so long.
_LOOK_EVERY = 0.1  # seconds
_log = logging.getLogger("torchdec.progress")


def await_start(pool: ChannelPool, peers: Peers, seconds: float) -> Tensor | None:
    """Wait for all ranks, or for one of a job that is running. Return that job's record of start-up, or else None.

    Raises:
        ConnectionError: if neither happens within `seconds`, or a running job refuses this rank.
    """
    began = time.monotonic()
    first_seen: dict[tuple[int, str], float] = {}  # infinite once the reason was shown
    announced: dict[object, list[int]] = {}
    me = capitalized(peers.name(peers.rank))
    while (record := _record(pool)) is None:
        missing = _missing(pool, peers)
        channels = [channel for channel in pool.channels.values() if channel.alive]
        is_running = any(channel.stage != Stage.STARTING for channel in channels)  # Then its record is on the way.
        for channel in channels if peers.rank == peers.hub and not is_running else ():
            if announced.get(channel) != list(missing):
                announced[channel] = list(missing)
                pool.send(channel, Kind.ABSENT, to_bytes(announced[channel]))
        if not missing and not is_running:
            return None
        if pool.conflict and not is_running:
            raise ConnectionError(f"{me} cannot join the job that is running: {pool.conflict}.")
        waited = time.monotonic() - began
        if waited > seconds:
            reasons = "".join(f" {capitalized(peers.name(rank))} is missing: {why}." for rank, why in missing.items())
            raise ConnectionError(
                f"{me} has waited {seconds:g} s, and a job needs everyone to start.{reasons} To wait longer, raise "
                "`timeout`."
            )
        for rank, why in missing.items():
            if waited > first_seen.setdefault((rank, why), waited) + _QUIET_SECONDS:
                first_seen[rank, why] = math.inf
                _log.warning(f"Waiting for {peers.name(rank)}: {why}.")
        pool.wait(lambda: _record(pool) is not None or _missing(pool, peers) != missing, _LOOK_EVERY)  # noqa: B023
    return record


def _record(pool: ChannelPool) -> Tensor | None:
    boxes = (channel.inboxes[Kind.RECORD] for channel in pool.channels.values())
    return next((box[0][1] for box in boxes if box), None)


def _missing(pool: ChannelPool, peers: Peers) -> dict[int, str]:
    """Two sites without an address cannot see each other, so the hub tells whom it still waits for."""
    missing = pool.missing()
    if peers.hub != peers.rank and peers.hub not in missing:
        absent = pool.channels[peers.hub].absent
        if absent is None:
            return missing | {peers.hub: "it has connected, but has not answered yet"}
        return {rank: f"it has not reached {peers.name(peers.hub)}" for rank in absent if rank != peers.rank} | missing
    return missing
