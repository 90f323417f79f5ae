"""Running a method: local steps, counted into rounds, each ending in one exchange."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdec.methods.base import Clock, Method
from torchdec.optimizer.flat import FlatBlock
from torchdec.support.text import some
from torchdec.transport import Transport

ENDLESS = 2**62
"""As `rounds`, for a run without an end."""


class Engine:
    def __init__(self, method: Method, transport: Transport, rounds: int, local_steps: int) -> None:
        self.transport, self.rounds, self.local_steps = transport, rounds, local_steps
        self.blocks: list[FlatBlock] = []
        self.steps = 0
        self.method = method
        for k in range(min(transport.network.period or 1, rounds, 256)):
            self._check_links(k)
        self.method = method.prepare(transport.network, rounds)

    @property
    def clock(self) -> Clock:
        return Clock(self.steps // self.local_steps, self.rounds, self.local_steps)

    def begin(self) -> Clock:
        """Make ready for a local step. A bad graph raises here, while nothing has changed yet."""
        clock = self.clock
        if self.steps % self.local_steps == 0:
            self._check_links(clock.k)
        for b in self.blocks:
            if not b.started:
                self.method.start(b, clock)
                b.started = True
        return clock

    def step(self, gradients: Sequence[Tensor]) -> None:
        """One local step from the workers' own gradients, one `[workers, d]` tensor per block, which it overwrites."""
        lengths = [torch.linalg.vector_norm(g, dim=1, keepdim=True) for g in gradients]
        longest = [length.max().item() for length in lengths]
        if not math.isfinite(sum(longest)):
            self.refuse(torch.cat(lengths, dim=1).isfinite().all(dim=1))
        clock = self.begin()
        for b, g, length, top in zip(self.blocks, gradients, lengths, longest, strict=True):
            if top > b.limit:
                self.method.brake(b, length)
            idle = [(columns, b.x[:, columns].clone()) for columns in b.idle]
            rule = self.method.rule(b, clock)
            if rule is None:
                self.method.step(b, g, clock)
            else:
                rule.apply(b.x, g)
                b.step_size = rule.eta
            for columns, values in idle:
                b.x[:, columns] = values
            if rule is not None and rule.drift is not None:
                total, anchor = rule.drift
                total.add_(torch.sub(b.x, anchor, out=g))
        self.count(1)

    def count(self, steps: int) -> None:
        """Note that local steps were taken, and communicate if they complete the round."""
        if (self.steps + steps) % self.local_steps == 0:
            clock = self.clock
            self.require_finite([b.x for b in self.blocks], "parameter vector")
            messages, neighbours = self.transport.exchange(clock.k, [self.method.send(b, clock) for b in self.blocks])
            for b, message in zip(self.blocks, messages, strict=True):
                self.method.receive(b, message, neighbours, clock)
        self.steps += steps

    def answer(self, b: FlatBlock) -> Tensor:
        return self.method.answer(b, self.clock) if b.started else b.x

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
            f"The {what} of worker{'s' * (len(sick) > 1)} {names} is not finite in round {self.clock.k}; nothing was "
            "passed on to other workers. Look for NaN or infinite values in the data there, or lower lr."
        )

    def _check_links(self, k: int) -> None:
        links = self.transport.network.links(k)
        if links.directed and not self.method.one_way:
            links.require_two_way(k, f"the method '{self.method.name}'")
