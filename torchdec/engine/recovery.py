"""What a run does between rounds when ranks may come and go, so that the answer is that of the ranks that are there.

The methods' dual variable y must sum to zero over those ranks. So each rank keeps the dual flow of each peer, which is
how much of its sum of y has come from that peer. When their link fails, both take all of it back, and it no longer
matters which of them applied the last exchange.

Steps that have fallen near zero could not follow such a change, nor could a long average, so both then begin again.
"""

import logging
import math
import statistics
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.engine.buffer import FlatBlock
from torchdec.engine.setup import Setup, is_cut
from torchdec.membership.messages import Standing
from torchdec.membership.training import Change
from torchdec.mixing import link_state
from torchdec.sites.elastic import ElasticCommunicator
from torchdec.support.text import capitalized

_RECONCILE_EVERY = 32  # rounds
_SHORTEST_SCHEDULE = 100  # rounds
_TIMED_ROUNDS = 256
_SLOWER = 1.25  # A minority's round lasts this many usual rounds.
_LONGEST_ROUND = 10  # A timed round counts as at most this many usual ones.
_log = logging.getLogger("torchdec")

Vectors = dict[str, Tensor]


def last_restart(rounds: int | None) -> float:
    """Return the last round in which the schedule of the step sizes may begin again."""
    return math.inf if rounds is None else rounds - _SHORTEST_SCHEDULE


class FaultRecovery:
    """`estimates` returns the answers of this rank's workers, by the names of the parameters of `module`."""

    def __init__(
        self, comm: ElasticCommunicator, setup: Setup, module: nn.Module, estimates: Callable[[], Vectors]
    ) -> None:
        self.has_entered = False
        self._loaded_group: tuple[int, ...] = ()
        self._comm = comm
        self._setup = setup
        self._module = module
        self._estimates = estimates
        self._trained: set[str] = set()  # the parameters that may differ between the ranks
        self._reported: dict[int, tuple[int, Vectors]] = {}  # by peer, until its own report has come
        self._checked_links: Any = None
        self._durations = deque[float](maxlen=_TIMED_ROUNDS)
        self._last_round_ended = 0.0
        self._minority_round: float | None = None  # seconds

    @property
    def trained_by(self) -> tuple[int, ...]:
        """The ranks that have trained this rank's model together in its last rounds."""
        return self._comm.machine.standing.group if self.has_entered else self._loaded_group

    def track_dual_flow(self, blocks: Sequence[FlatBlock]) -> None:
        for block in blocks:
            block.dual_flow_by_peer = block.dual_flow_by_peer or {}

    def loaded(self, blocks: Sequence[FlatBlock], group: Sequence[int]) -> None:
        """Go on from a checkpoint. Its links are all gone, so all flows, which make up the sum of y, go back."""
        self.has_entered = False
        self._loaded_group = tuple(group)
        for block in blocks:
            link_state.forget(block.link_state)
            block.references.clear()
            if hasattr(block.state, "y"):
                block.state.y -= block.state.y.mean(dim=0)

    def enter(self, k: int, blocks: Sequence[FlatBlock]) -> Change:
        """Find out with which round and which model this rank begins, after k rounds of its own."""
        self._note_trained(blocks)
        self._comm.end_start_up()
        change = self._comm.enter(Standing(self.trained_by, k), self._answer, last_restart(self._setup.options.rounds))
        self.has_entered = True
        self._follow(change, blocks)
        return change

    def after_round(self, k: int, blocks: Sequence[FlatBlock]) -> Change:
        """Let ranks go and come after k rounds."""
        comm = self._comm
        self._note_trained(blocks)
        change = comm.between_rounds(k, last_restart(self._setup.options.rounds))
        for block in blocks if change.lost else ():
            link_state.forget(block.link_state, change.lost)
            for peer in change.lost:
                _add_flow(block, peer, -(block.dual_flow_by_peer or {}).get(peer, 0))
        self._follow(change, blocks)
        if change.round % (_RECONCILE_EVERY * self._setup.transport.network.rounds_per_exchange) == 0:
            self._report_flows(change.round, blocks)
            self._warn_if_cut()
        for peer, report in change.notes:
            self._reconcile(peer, report, blocks)
        self._throttle(2 * len(comm.machine.group) > len(comm.joined), is_usual=not change.lost and not change.new)
        return change

    def note_round(self, k: int) -> None:
        self._comm.round = k

    def _follow(self, change: Change, blocks: Sequence[FlatBlock]) -> None:
        transport = self._setup.transport
        if self._comm.world_size >= len(transport.bounds):
            transport.grow(self._comm.world_size)
            for block in blocks:
                link_state.forget(block.link_state)
        if change.answer is not None:
            self._take(change.answer, blocks)

    def _note_trained(self, blocks: Sequence[FlatBlock]) -> None:
        self._trained.update(name for block in blocks for name in block.parameters)

    def _answer(self) -> Vectors:
        return {name: rows.mean(dim=0).cpu() for name, rows in self._estimates().items() if name in self._trained}

    @torch.no_grad()
    def _take(self, answer: Any, blocks: Sequence[FlatBlock]) -> None:
        """Go on from another rank's answer. One that does not fit, or is not finite, is not taken."""
        held = dict(self._module.named_parameters())
        if not _are_vectors(answer, {name: p.shape[1:] for name, p in held.items()}):
            return
        others = {name: values for name, values in answer.items() if name in held}
        for block in blocks:
            if block.started and block.parameters.keys() <= others.keys():
                x = torch.cat([others.pop(name).flatten() for name in block.parameters])
                self._setup.method.rejoin(block, x.to(block.x))
        for name, values in others.items():
            held[name].copy_(values)

    def _report_flows(self, k: int, blocks: Sequence[FlatBlock]) -> None:
        """Two ranks' flows from each other drift apart if their step sizes differ, and by rounding."""
        self._reported = {}
        for peer in self._comm.machine.partners:
            known = [block for block in blocks if peer in (block.dual_flow_by_peer or {})]
            self._reported[peer] = k, {_name(block): block.dual_flow_by_peer[peer].cpu() for block in known}
            self._comm.notify(peer, self._reported[peer])

    def _reconcile(self, peer: int, report: Any, blocks: Sequence[FlatBlock]) -> None:
        """Take back half of the difference, as the peer does. What one of them misses, the next report finds."""
        shapes = {_name(block): block.x.shape[1:] for block in blocks}
        if not (isinstance(report, tuple) and len(report) == 2 and _are_vectors(report[1], shapes)):
            return self._comm.drop(peer)
        k, ours = self._reported.get(peer, (None, {}))
        if type(report[0]) is int and k == report[0]:
            del self._reported[peer]
            for block in blocks:
                _add_flow(block, peer, -(ours.get(_name(block), 0) + report[1].get(_name(block), 0)) / 2)

    def _warn_if_cut(self) -> None:
        """Sites can be in touch, and yet have no link of the network between them."""
        pairs = self._comm.linked_pairs()
        if pairs != self._checked_links and is_cut(self._setup.transport, pairs):
            _log.warning(
                f"{capitalized(self._comm.name(self._comm.own_rank))} cannot agree with all the sites that are there: "
                "without the missing sites and connections, the network falls apart. Use the complete network."
            )
        self._checked_links = pairs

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


def _are_vectors(named: Any, shapes: dict[str, torch.Size]) -> bool:
    """A tensor of another shape could broadcast."""
    return isinstance(named, dict) and all(
        isinstance(v, Tensor)
        and v.layout == torch.strided
        and v.shape == shapes.get(name, v.shape)
        and v.isfinite().all()
        for name, v in named.items()
    )


def _name(block: FlatBlock) -> str:
    return ", ".join(block.parameters)


def _add_flow(block: FlatBlock, peer: int, amount: Tensor | float) -> None:
    """Add to this rank's sum of y, and to the flow from this peer."""
    flows = block.dual_flow_by_peer
    if isinstance(amount, Tensor) and flows is not None:
        block.state.y += amount.to(block.x) / len(block.x)
        flows[peer] = flows.get(peer, 0) + amount.to(block.x)
