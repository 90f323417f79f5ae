"""What a run does between rounds when ranks may be lost, so that the answer is that of the ranks that are there.

The methods' y must sum to zero over those. So each rank keeps a ledger of what has come from each other one. When their
line fails, both take all of it back, and it no longer matters which of them applied the last exchange.

Steps that have fallen near zero could not follow such a change, nor could a long average, so both then begin again.
"""

import statistics
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdec.methods import Method
from torchdec.optimizer.flat import FlatBlock
from torchdec.transport.survivors import Survivors

_AUDIT_EVERY, _SHORTEST_SCHEDULE = 32, 100  # rounds
_PACE_ROUNDS, _SLOWER, _LONGEST_ROUND = 256, 1.25, 10  # The last two are factors on the usual round.


class Repairs:
    def __init__(self, ranks: Survivors, method: Method, rounds: int) -> None:
        self._ranks, self._method, self._rounds = ranks, method, rounds
        self._origins = {0}  # the rounds in which the schedule begins, from the present one on
        self._introduced = False
        self._audit: tuple[int, dict[int, dict[str, Tensor]]] = (0, {})
        self._durations, self._last = deque[float](maxlen=_PACE_ROUNDS), 0.0
        self._pace: float | None = None

    def loaded(self, k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> None:
        """A checkpoint's lines are all gone, and the ledger adds up to this rank's sum of y."""
        for b in blocks:
            if hasattr(b.state, "y"):
                b.state.y -= b.state.y.mean(dim=0)
        self._ranks.review(k)
        self._introduce(list(self._ranks.admitted), k, blocks, answers)

    def after_round(self, k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> int:
        """k rounds are done. Returns the round to go on with, which is a later one if this rank was away."""
        ranks, (lost, new), known = self._ranks, self._ranks.review(k), set(self._origins)
        # Alone it would be quick, and could overtake the others before they have answered.
        is_returning = bool(ranks.admitted) and not ranks.in_step and (bool(new) or not self._last)
        for b in blocks:
            for peer in lost:
                _book(b, peer, -(b.ledger or {}).get(peer, 0))
        self._introduce(new if self._introduced else list(ranks.admitted), k, blocks, answers)
        soon = k + ranks.everyone  # The news has then reached every rank.
        if (lost or new) and soon + _SHORTEST_SCHEDULE <= self._rounds:
            self._origins.add(soon)
        if k % _AUDIT_EVERY == 0:
            self._begin_audit(k, blocks)

        standing, latest = (len(ranks.in_step) + 1, k), k
        has_majority = 2 * standing[0] > ranks.everyone
        for peer, note in ranks.notes(expected=is_returning):
            self._origins.update(origin for origin in note.get("origins", ()) if origin > ranks.origin)
            if "ledger" in note:
                self._settle_audit(peer, note, blocks)
            if "standing" not in note:
                continue
            ranks.in_step.add(peer)
            latest = max(latest, note["standing"][1])
            if not has_majority and note["standing"] > standing:
                standing = note["standing"]
                for b in blocks:
                    if b.started and _name(b) in note["answer"]:
                        self._method.rejoin(b, note["answer"][_name(b)].to(b.x))
        if latest > k:
            ranks.skip_to(latest)
            self._introduce(list(ranks.admitted), latest, blocks, answers)
        if self._origins != known:
            ranks.tell(list(ranks.admitted), {"origins": list(self._origins)})
        ranks.origin = max(origin for origin in self._origins if origin <= latest)
        self._origins = {origin for origin in self._origins if origin >= ranks.origin}
        self._keep_pace(2 * len(ranks.admitted) + 2 > ranks.everyone, usual=not lost and not new)
        return latest

    def _introduce(self, peers: list[int], k: int, blocks: Sequence[FlatBlock], answers: Sequence[Tensor]) -> None:
        """Whoever is behind takes the other's round. A minority takes the answer of a larger or a later group."""
        self._introduced = True
        if peers:
            standing = len(self._ranks.in_step) + 1, k
            answer = {_name(b): own.mean(dim=0).cpu() for b, own in zip(blocks, answers, strict=True)}
            self._ranks.tell(peers, {"standing": standing, "answer": answer, "origins": list(self._origins)})

    def _begin_audit(self, k: int, blocks: Sequence[FlatBlock]) -> None:
        """Two ranks' entries for each other drift apart if their step sizes differ, and by rounding."""
        entries = {
            peer: {_name(b): b.ledger[peer].cpu() for b in blocks if b.ledger and peer in b.ledger}
            for peer in self._ranks.admitted
        }
        self._audit = k, entries
        for peer, own in entries.items():
            self._ranks.tell([peer], {"round": k, "ledger": own})

    def _settle_audit(self, peer: int, note: dict[str, Any], blocks: Sequence[FlatBlock]) -> None:
        """Each takes back half of the difference. What one of them misses, the next audit finds."""
        k, entries = self._audit
        if note["round"] == k and (own := entries.pop(peer, None)) is not None:
            for b in blocks:
                _book(b, peer, -(own.get(_name(b), 0) + note["ledger"].get(_name(b), 0)) / 2)

    def _keep_pace(self, has_majority: bool, usual: bool) -> None:
        """With nobody to wait for, a rank that is cut off would race ahead, and end before its link is back."""
        spent = time.monotonic() - self._last
        if has_majority:
            self._pace = None
            if usual and self._last:
                self._durations.append(spent)
        elif self._durations:
            if self._pace is None:
                longest = _LONGEST_ROUND * statistics.median(self._durations)
                self._pace = _SLOWER * statistics.mean(min(duration, longest) for duration in self._durations)
            time.sleep(max(self._pace - spent, 0))
        self._last = time.monotonic()


def _name(b: FlatBlock) -> str:
    return ", ".join(b.parameters)


def _book(b: FlatBlock, peer: int, amount: Tensor | float) -> None:
    """Add to this rank's sum of y, in the peer's name."""
    if isinstance(amount, Tensor) and b.ledger is not None:
        b.state.y += amount.to(b.x) / len(b.x)
        b.ledger[peer] = b.ledger.get(peer, 0) + amount.to(b.x)
