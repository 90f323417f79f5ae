"""Ranks that talk over their own encrypted connections. The loss of one is an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from torch import Tensor

from torchdec.comm import Communicator, rendezvous
from torchdec.membership.links import Lost, Operation
from torchdec.membership.meetings import Group
from torchdec.membership.messages import Blame, Fault
from torchdec.sites.channel_pool import ChannelPool
from torchdec.sites.peers import Peers
from torchdec.sites.start_up import await_start
from torchdec.support.text import capitalized, quoted

T = TypeVar("T")
_POLICIES_DIFFER = (
    "The sites disagree: some have on_lost_peer='continue', and others 'raise'. Its default follows from the method, "
    "so start every site with the same method and settings."
)


class SiteCommunicator(Communicator):
    """The founders of the job are its one group. Gathers and broadcasts follow a tree of their links."""

    def __init__(self, peers: Peers, timeout: float, peer_timeout: float, min_sites: int | None = None) -> None:
        super().__init__(None, timeout)
        self.rank = peers.rank
        self._own_rank = peers.rank
        self._in_flight: Callable[[], object] = list
        self.pool = ChannelPool(peers, peer_timeout, timeout, self.is_elastic)
        self.machine = self.pool.machine
        self.traffic = self.pool.traffic
        self._group: Group | None = None
        try:
            with self._blaming("start-up"):
                await_start(self.pool, min_sites, max(timeout, rendezvous.LEAST_START_TIMEOUT))
            self.size = self.world_size
            self._begin()
        except BaseException:
            self.close()
            raise

    @property
    def site_names(self) -> list[str] | None:  # type: ignore[override]
        return self.pool.peers.names

    @property
    def own_rank(self) -> int:
        return self._own_rank

    @property
    def world_size(self) -> int:
        return max(self.machine.own.size, self._own_rank + 1)

    def name(self, rank: int) -> str:
        return f"site {quoted(self.site_name(rank))}" if self.site_names else f"rank {rank}"

    def site_name(self, rank: int) -> str:
        """A site that this one does not list may have joined while it was away."""
        lists = (status.listed for status in list(self.machine.view.statuses.values()))
        return next((listed[rank] for listed in lists if 0 <= rank < len(listed)), str(rank))

    def can_connect(self, a: int, b: int) -> bool:
        return max(a, b) >= self.pool.peers.size or self.pool.peers.can_connect(a, b)

    def close(self) -> None:
        self.pool.close()

    def start_exchange(self, k: int, send: dict[int, Tensor], receive: dict[int, Tensor]) -> Callable[[], list[int]]:
        self._settle()
        with self.pool.locked() as machine:
            at = machine.post(k, send)

        @cache
        def wait() -> list[int]:
            arrived = self._run(self.machine.collect(at, list(receive)), f"round {k}")
            # Sizes differ if a script thaws parameters at another time there.
            missing = [peer for peer, rows in receive.items() if peer not in arrived or len(arrived[peer]) != len(rows)]
            for peer in receive.keys() - set(missing):
                receive[peer].copy_(arrived[peer])
            self._on_missing(k, list(receive), missing)
            return missing

        self._in_flight = wait
        return wait

    def gather(self, value: T, during: str) -> list[T]:
        group = self._present(during)
        values = self._run(self.machine.meetings.gather(group, value), during, settles=True)
        return [values[rank] for rank in group.members] if values else []

    def broadcast(self, value: T, during: str) -> T:
        return self._run(self.machine.meetings.broadcast(self._present(during), value), during, settles=True)

    def confirm(self) -> None:
        self._run(self.machine.meetings.confirm(self._present("consensus()")), "consensus()")

    def _begin(self) -> None:
        self._group = self.machine.founders
        # Without a first collective, a rank could also fail and leave before all have seen it.
        if self._group is None or len(self.all_reduce_object(self.is_elastic, lambda each: [*{*each}], "start-up")) > 1:
            raise ValueError(_POLICIES_DIFFER)

    def _present(self, during: str) -> Group:
        assert self._group is not None
        return self._group

    def _settle(self) -> None:
        """The messages in flight are taken before this rank moves on, or they would be dropped."""
        wait, self._in_flight = self._in_flight, list
        wait()

    def _run(self, operation: Operation[T], during: str, settles: bool = False) -> T:
        if settles:
            self._settle()
        with self._blaming(during):
            return self.pool.run(operation)

    def _on_missing(self, k: int, expected: list[int], missing: list[int]) -> None:
        if missing:
            raise self._failure(Blame(missing[0], Fault.OUT_OF_STEP), f"round {k}")

    @contextmanager
    def _blaming(self, during: str) -> Iterator[None]:
        try:
            yield
        except Lost as lost:
            raise self._failure(lost.blame, during) from None

    def _failure(self, blame: Blame, during: str) -> Exception:
        """The job cannot go on. So this rank hangs up, and tells the others who has caused that."""
        self.pool.close(blame)
        name = self.name(blame.rank)
        if blame.fault == Fault.RUNS_TWICE:
            return ConnectionError(
                f"{capitalized(name)} runs twice, and its older process takes part. End one of them."
            )
        if blame.fault == Fault.OUT_OF_STEP:
            return ConnectionError(
                f"{capitalized(name)} has done something else than {during}. Every site must resume from the same "
                "round, train the same parameters, and call consensus(), model.eval(), state_dict() and finish() at "
                "the same steps."
            )
        how = {
            Fault.SILENT: "it was silent for too long. If it is only slow, raise `timeout`",
            Fault.MALFORMED: "it has sent a malformed message",
        }.get(Fault(blame.fault) if blame.fault in list(Fault) else Fault.GONE)
        who = f"{name}, which is this one," if blame.rank == self.own_rank else name
        advice = (
            "Start all sites again."
            if self.is_elastic or during == "start-up"
            else "With on_lost_peer='raise', restart all sites from the last checkpoint."
        )
        return ConnectionError(
            f"Lost {who} during {during}: {how or 'it has ended or is cut off. Its own output may say why'}. {advice}"
        )
