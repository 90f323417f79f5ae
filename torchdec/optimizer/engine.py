"""Running a method: local steps, counted into rounds, each ending in one exchange."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.methods import Clock, Method, steps
from torchdec.methods.base import FIXED
from torchdec.optimizer.flat import FlatBlock
from torchdec.optimizer.repairs import Repairs
from torchdec.optimizer.tracing import Listeners
from torchdec.support import checks
from torchdec.support.text import some
from torchdec.transport import Neighbours, Ranks, Transport
from torchdec.transport.exchange import Message
from torchdec.transport.parcel import Parcel
from torchdec.transport.survivors import Survivors

ENDLESS = 2**62
"""As `rounds`, for a run without an end."""


class Engine:
    """A run's state and its clock, without torch's interface. `setup` is what a checkpoint must share with it."""

    workers: nn.Module  # stacked
    listeners: Listeners  # of the workers' losses
    sums = False  # whether the script's loss is the sum of the workers' losses, not their mean
    skipped = 0  # steps in which the method needed no gradient
    repairs: Repairs | None = None  # if ranks may be lost
    _broken: frozenset[str] = frozenset()

    def __init__(self, method: Method, transport: Transport, setup: dict[str, Any]) -> None:
        self.transport, self.setup = transport, setup
        self.rounds, self.local_steps = setup["rounds"] or ENDLESS, setup["local_steps"]
        self.blocks: list[FlatBlock] = []
        self.steps = 0
        self.method = method
        for k in range(min(transport.network.period or 1, self.rounds, 256)):
            self._check_links(k)
        self.method = method.prepare(transport.network, self.rounds)
        if isinstance(transport.ranks, Survivors):
            self.repairs = Repairs(transport.ranks, self.method, self.rounds)
        if transport.network.period != 1:
            self.breaks(FIXED, f"{type(transport.network).__name__} changes")

    @property
    def ranks(self) -> Ranks:
        return self.transport.ranks

    @property
    def round(self) -> int:
        return self.steps // self.local_steps

    def clock(self, b: FlatBlock, t: int | None = None) -> Clock:
        (k, step), origin = divmod(self.steps, self.local_steps), self.transport.ranks.origin
        position = b.position or (k, 0, 1)
        return Clock(k - origin, self.rounds - origin, self.local_steps, step if t is None else t, *position)

    def begin(self) -> None:
        """Make ready for a local step. A bad graph raises here, while nothing has changed yet."""
        if self.steps % self.local_steps == 0 and self.transport.network.period != 1:
            self._check_links(self.round)
        for b in self.blocks:
            if not b.started:
                b.position, x = (0, 0, self._exchanges(b, 0)), b.x
                self.method.start(b, self.clock(b))
                b.settle(x)
                b.started = True

    def local_steps_due(self) -> list[steps.LocalStep | None]:
        """What the method would do with each block's next gradient."""
        self.begin()
        return [self.method.local_step(b, self.clock(b)) for b in self.blocks]

    def step(self, gradients: Sequence[Tensor]) -> None:
        """One local step from the workers' own gradients, one `[workers, d]` tensor per block, which it overwrites."""
        lengths = [torch.linalg.vector_norm(g, dim=1, keepdim=True) for g in gradients]
        longest = [length.max().item() for length in lengths]
        if not math.isfinite(sum(longest)):
            self.refuse(torch.cat(lengths, dim=1).isfinite().all(dim=1))
        self.begin()
        used = False
        for b, g, length, top in zip(self.blocks, gradients, lengths, longest, strict=True):
            if top > b.limit:
                self.method.brake(b, length)
            if (local := self.method.local_step(b, self.clock(b))) is not None:
                used = True
                _take(local, b, g)
        self.count(1, used)

    def count(self, steps: int, used: bool = True, finite: bool = False) -> None:
        """Note that local steps were taken, and communicate if they complete the round.

        `used` is whether they needed gradients, and `finite` whether the caller knows the parameters to be.
        """
        if (self.steps + steps) % self.local_steps == 0:
            if not finite:
                self.require_finite([b.x for b in self.blocks], "parameter vector")
            self._exchange()
        self.steps += steps
        self.skipped += 0 if used else steps
        if self.repairs and self.steps % self.local_steps == 0:
            ahead = self.repairs.after_round(self.round, self.blocks, list(map(self.answer, self.blocks))) - self.round
            self.steps, self.skipped = (count + ahead * self.local_steps for count in (self.steps, self.skipped))

    def answer(self, b: FlatBlock) -> Tensor:
        return self.method.answer(b, self.clock(b)) if b.started else b.x

    def breaks(self, assumption: str, how: str) -> None:
        """The run breaks this assumption. Say so if the method makes it."""
        if assumption in self.method.assumes and assumption not in self._broken:
            self._broken |= {assumption}
            warnings.warn(f"The method '{self.method.name}' assumes {assumption}, but {how}.", stacklevel=4)

    def require_finite(self, tensors: Sequence[Tensor], what: str) -> None:
        """A sum is the quickest test, but may overflow by itself."""
        if not math.isfinite(sum(t.sum().item() for t in tensors)):
            healthy = torch.stack([t.isfinite().reshape(len(t), -1).all(dim=1).cpu() for t in tensors]).all(dim=0)
            if not healthy.all():
                self.refuse(healthy, what)

    def refuse(self, healthy: Tensor, what: str = "gradient") -> None:
        sick = [self.transport.own[i] for i in (~healthy).nonzero().flatten().tolist()]
        names = some(sick, most=8)
        raise FloatingPointError(
            f"The {what} of worker{'s' * (len(sick) > 1)} {names} is not finite in round {self.round}; nothing was "
            "passed on to other workers. Look for NaN or infinite values in the data there, or lower lr."
        )

    def _exchange(self) -> None:
        for b in self.blocks if self.repairs else ():
            b.ledger = b.ledger or {}
        sending = [(b, b.x, self.clock(b, self.local_steps)) for b in self.blocks]
        sent = [_checked(self.method.send(b, clock), len(self.transport.own)) for b, _, clock in sending]
        for (b, x, clock), (message, neighbours) in zip(sending, self._deliver(sent), strict=True):
            self.method.receive(b, message, neighbours, clock)
            b.settle(x, b.scratch)
            if clock.last:
                b.position = clock.iteration + 1, 0, self._exchanges(b, clock.iteration + 1)
            else:
                b.position = clock.iteration, clock.exchange + 1, clock.exchanges

    def _deliver(self, sent: list[Message]) -> Iterator[tuple[Message, Neighbours]]:
        """Each block's message with its neighbours' rows, and its links."""
        k, codecs = self.round, [self.method.codecs(b, "compress" in self.setup) for b in self.blocks]
        if not any(codecs):
            messages, neighbours = self.transport.exchange(k, sent)
            return ((message, neighbours) for message in messages)
        parcels = [Parcel(sent[at], codecs[at], b.state, b.basis, (k, at)) for at, b in enumerate(self.blocks)]
        messages, neighbours = self.transport.exchange(k, [(parcel.packed,) for parcel in parcels])
        return (parcel.open(arrived, neighbours) for parcel, (arrived,) in zip(parcels, messages, strict=True))

    def _exchanges(self, b: FlatBlock, iteration: int) -> int:
        count = self.method.exchanges(b, iteration)
        return count if type(count) is int and count > 0 else checks.whole("The method's exchanges()", count)

    def _check_links(self, k: int) -> None:
        links = self.transport.network.links(k)
        if links.directed and not self.method.one_way:
            links.require_two_way(k, f"the method '{self.method.name}'")


def _take(local: steps.LocalStep, b: FlatBlock, g: Tensor) -> None:
    x, idle = b.x, [(columns, b.x[:, columns].clone()) for columns in b.idle]
    if isinstance(local, steps.Rule):
        local.apply(x, g)
        b.step_size = local.eta
    else:
        local(g)
        b.settle(x, g)
    for columns, values in idle:
        x[:, columns] = values
    if isinstance(local, steps.Rule) and local.drift is not None:
        total, anchor = local.drift
        total.add_(torch.sub(x, anchor, out=g))


def _checked(message: Any, workers: int) -> tuple[Tensor, ...]:
    for part in message if isinstance(message, tuple) else [None]:
        if not isinstance(part, Tensor) or part.ndim != 2 or part.shape[0] != workers:
            raise TypeError("send() must return a tuple of tensors, each of shape [workers, anything].")
    return message
