"""Waiting until a site can start, and saying who is missing and why."""

import logging
import math
import time

from torchdec.membership.founding import NotStarted
from torchdec.membership.messages import Phase, Status
from torchdec.sites.channel_pool import ChannelPool
from torchdec.support.text import capitalized

_QUIET_SECONDS = 2.0  # A reason is shown once it has lasted so long.
_LOOK_EVERY = 0.1  # seconds
_log = logging.getLogger("torchdec.progress")


def await_start(pool: ChannelPool, min_sites: int | None, seconds: float) -> None:
    """Wait until this site has founded a job with others, or has the record of one that is running.

    Raises:
        ConnectionError: if neither happens within `seconds`, or a running job refuses this site.
    """
    first_seen: dict[tuple[int, str], float] = {}  # infinite once the reason was shown
    looked_at = 0.0

    def report() -> None:
        nonlocal looked_at
        if (now := time.monotonic()) < looked_at + _LOOK_EVERY:
            return
        looked_at = now
        if pool.conflict and not pool.machine.links.open:
            me = capitalized(pool.peers.name(pool.peers.rank))
            raise ConnectionError(f"{me} cannot join the job that is running: {pool.conflict}.")
        for rank, why in _obstacles(pool).items():
            if now > first_seen.setdefault((rank, why), now) + _QUIET_SECONDS:
                first_seen[rank, why] = math.inf
                _log.warning(f"Waiting for {pool.peers.name(rank)}: {why}.")

    try:
        pool.run(pool.machine.start(min_sites, seconds), report)
    except NotStarted:
        peers = pool.peers
        with pool.locked():
            reasons = [f" {capitalized(peers.name(rank))} is missing: {why}." for rank, why in _obstacles(pool).items()]
        advice = "To wait longer, raise `timeout`."
        if min_sites is None and pool.machine.own.admits and peers.size > 2:
            advice += " To start with fewer, set min_sites."
        raise ConnectionError(
            f"{capitalized(peers.name(peers.rank))} has waited {seconds:g} s, and a job needs "
            f"{min_sites or 'everyone'}{' sites' * bool(min_sites)} to start.{''.join(reasons)} {advice}"
        ) from None


def _obstacles(pool: ChannelPool) -> dict[int, str]:
    """Return the reason for each site that keeps this one from starting. Others may reach one that this one cannot."""
    own = pool.machine.own
    reached = {status.rank: status for status in pool.machine.view.reachable()}
    undialled = pool.missing()
    found = {}
    for rank in range(len(own.listed)):
        if rank not in reached:
            found[rank] = undialled.get(rank, "it has not reached any site that this one has")
        elif why := _reason(own, reached[rank]):
            found[rank] = why
    return found


def _reason(own: Status, other: Status) -> str:
    if other.phase == Phase.ENDED or (other.job and not other.admits):
        return "it is still ending an earlier run"
    if len(other.listed) <= own.rank:
        return "its peers file does not list this site"
    if not other.job and len(other.listed) != len(own.listed):
        return f"its peers file lists {len(other.listed)} sites, and this one {len(own.listed)}"
    return ""
