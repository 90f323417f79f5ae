"""What a run does between rounds when ranks may be lost, so that the answer is that of the ranks that are there.

The methods' dual variable y must sum to zero over those ranks. So each rank keeps the dual flow of each peer, which is
how much of its sum of y has come from that peer. When their channel fails, both take all of it back, and it no longer
matters which of them applied the last exchange.

Steps that have fallen near zero could not follow such a change, nor could a long average, so both then begin again.
"""

import statistics
import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec.engine.buffer import FlatBlock
from torchdec.methods import Method
from torchdec.mixing import link_state
from torchdec.sites.elastic import ElasticCommunicator

_RECONCILE_EVERY = 32  # rounds
_SHORTEST_SCHEDULE = 100  # rounds
_LAST_ROUND = 2**60  # Twice as much still fits a position.
_TIMED_ROUNDS = 256
_SLOWER = 1.25  # A minority's round lasts this many usual rounds.
_LONGEST_ROUND = 10  # A timed round counts as at most this many usual ones.


class Introduction(NamedTuple):
    """Whoever is behind takes the other's round. A minority takes the answer of a larger or a later group."""

    group_size: int
    round: int
    answers: dict[str, Tensor]  # the mean of the sender's workers, by block
    schedule_starts: list[int]


class ScheduleChange(NamedTuple):
    schedule_starts: list[int]


class FlowReport(NamedTuple):
    round: int
    flows: dict[str, Tensor]  # what the sender has had from the receiver, by block


Notification = Introduction | ScheduleChange | FlowReport
_KINDS = {kind.__name__: kind for kind in (Introduction, ScheduleChange, FlowReport)}


class FaultRecovery:
    def __init__(self, comm: ElasticCommunicator, method: Method, rounds: int) -> None:
        self._comm = comm
        self.method = method
        self._rounds = rounds
        self._schedule_starts = {0}  # the rounds in which the schedule begins, from the present one on
        self._introduced = False
        self._reported: dict[int, FlowReport] = {}  # by peer, until its own report has come
        self._durations = deque[float](maxlen=_TIMED_ROUNDS)
        self._last_round_ended = 0.0
        self._minority_round: float | None = None  # seconds

    def track_dual_flow(self, blocks: Sequence[FlatBlock]) -> None:
        for block in blocks:
            block.dual_flow_by_peer = block.dual_flow_by_peer or {}

    def loaded(self, k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> None:
        """Go on from a checkpoint. Its channels are all gone, so all flows, which make up the sum of y, go back."""
        for block in blocks:
            link_state.forget(block.link_state)
            block.references.clear()
            if hasattr(block.state, "y"):
                block.state.y -= block.state.y.mean(dim=0)
        self._comm.update_peers(k)
        self._introduce(list(self._comm.channels), k, blocks, answers)

    def after_round(self, k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> int:
        """Return the round to go on with after k rounds, which is a later one if this rank was away."""
        comm = self._comm
        lost, new = comm.update_peers(k)
        known_starts = set(self._schedule_starts)
        # Alone it would be quick, and could overtake the others before they have answered.
        is_returning = bool(comm.channels) and not comm.synchronized and (bool(new) or not self._last_round_ended)
        for block in blocks if lost else ():
            link_state.forget(block.link_state, lost)
            for peer in lost:
                _add_flow(block, peer, -(block.dual_flow_by_peer or {}).get(peer, 0))
        self._introduce(new if self._introduced else list(comm.channels), k, blocks, answers)
        soon = k + comm.world_size  # The news has then reached every rank.
        if (lost or new) and soon + _SHORTEST_SCHEDULE <= self._rounds:
            self._schedule_starts.add(soon)
        if k % _RECONCILE_EVERY == 0:
            self._report_flows(k, blocks)

        latest = self._read_notifications(k, blocks, is_returning)
        if latest > k:
            comm.skip_to(latest)
            self._introduce(list(comm.channels), latest, blocks, answers)
        if self._schedule_starts != known_starts:
            self._notify(list(comm.channels), ScheduleChange(list(self._schedule_starts)))
        comm.schedule_start = max(start for start in self._schedule_starts if start <= latest)
        self._schedule_starts = {start for start in self._schedule_starts if start >= comm.schedule_start}
        if latest >= self._rounds:
            comm.stop_admitting()
        self._throttle(self._is_majority(len(comm.channels) + 1), is_usual=not lost and not new)
        return latest

    def _is_majority(self, group_size: int) -> bool:
        """A site without an address counts only the sites that it can dial."""
        return 2 * group_size > len(self._comm.reachable) + 1

    def _read_notifications(self, k: int, blocks: Sequence[FlatBlock], expected: bool) -> int:
        """Act on what the peers have sent. Return the latest round that any of them is in."""
        comm = self._comm
        best = (len(comm.synchronized) + 1, k)
        has_majority = self._is_majority(best[0])
        latest = k
        for peer, (kind, values) in comm.notifications(expected, partial(_is_notification, blocks)):
            notification = _KINDS[kind](*values)
            if isinstance(notification, FlowReport):
                self._reconcile(peer, notification, blocks)
                continue
            assert isinstance(notification, Introduction | ScheduleChange)
            self._schedule_starts.update(start for start in notification.schedule_starts if start > comm.schedule_start)
            if isinstance(notification, Introduction):
                comm.synchronized.add(peer)
                latest = max(latest, notification.round)
                if not has_majority and (notification.group_size, notification.round) > best:
                    best = (notification.group_size, notification.round)
                    self._rejoin(blocks, notification.answers)
        return latest

    def _notify(self, peers: list[int], notification: Notification) -> None:
        """Only plain data may travel."""
        self._comm.notify(peers, (type(notification).__name__, tuple(notification)))

    def _introduce(self, peers: list[int], k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> None:
        self._introduced = True
        if peers:
            means = {_name(block): own.mean(dim=0).cpu() for block, own in zip(blocks, answers, strict=True)}
            self._notify(peers, Introduction(len(self._comm.synchronized) + 1, k, means, list(self._schedule_starts)))

    def _rejoin(self, blocks: Sequence[FlatBlock], answers: dict[str, Tensor]) -> None:
        for block in blocks:
            if block.started and _name(block) in answers:
                self.method.rejoin(block, answers[_name(block)].to(block.x))

    def _report_flows(self, k: int, blocks: Sequence[FlatBlock]) -> None:
        """Two ranks' flows from each other drift apart if their step sizes differ, and by rounding."""
        self._reported = {}
        for peer in self._comm.channels:
            known = [block for block in blocks if peer in (block.dual_flow_by_peer or {})]
            flows = {_name(block): block.dual_flow_by_peer[peer].cpu() for block in known}
            self._reported[peer] = FlowReport(k, flows)
            self._notify([peer], self._reported[peer])

    def _reconcile(self, peer: int, theirs: FlowReport, blocks: Sequence[FlatBlock]) -> None:
        """Take back half of the difference, as the peer does. What one of them misses, the next report finds."""
        ours = self._reported.get(peer)
        if ours is None or ours.round != theirs.round:
            return
        del self._reported[peer]
        for block in blocks:
            _add_flow(block, peer, -(ours.flows.get(_name(block), 0) + theirs.flows.get(_name(block), 0)) / 2)

    def _throttle(self, has_majority: bool, is_usual: bool) -> None:
        """With nobody to wait for, a rank that is cut off would race ahead, and end before its link is back."""
        spent = time.monotonic() - self._last_round_ended
        if has_majority:
            self._minority_round = None
            if is_usual and self._last_round_ended:
                self._durations.append(spent)
        elif self._durations:
            if self._minority_round is None:
                longest = _LONGEST_ROUND * statistics.median(self._durations)
                self._minority_round = _SLOWER * statistics.mean(min(each, longest) for each in self._durations)
            time.sleep(max(self._minority_round - spent, 0))
        self._last_round_ended = time.monotonic()


def _is_notification(blocks: Sequence[FlatBlock], content: Any) -> bool:
    """Return whether what a peer has sent has the fields of its kind. A tensor of another shape could broadcast."""
    shapes = {_name(block): block.x.shape[1:] for block in blocks}

    def is_round(value: Any) -> bool:
        return type(value) is int and 0 <= value < _LAST_ROUND

    def are_rounds(values: Any) -> bool:
        return isinstance(values, list) and all(map(is_round, values))

    def are_vectors(named: Any) -> bool:
        return isinstance(named, dict) and all(
            isinstance(v, Tensor) and v.layout == torch.strided and v.shape == shapes.get(name, v.shape)
            for name, v in named.items()
        )

    match content:
        case ("Introduction", (group_size, k, answers, starts)):
            return are_rounds([group_size, k]) and are_vectors(answers) and are_rounds(starts)
        case ("ScheduleChange", (starts,)):
            return are_rounds(starts)
        case ("FlowReport", (k, flows)):
            return is_round(k) and are_vectors(flows)
    return False


def _name(block: FlatBlock) -> str:
    return ", ".join(block.parameters)


def _add_flow(block: FlatBlock, peer: int, amount: Tensor | float) -> None:
    """Add to this rank's sum of y, and to the flow from this peer."""
    flows = block.dual_flow_by_peer
    if isinstance(amount, Tensor) and flows is not None:
        block.state.y += amount.to(block.x) / len(block.x)
        flows[peer] = flows.get(peer, 0) + amount.to(block.x)
