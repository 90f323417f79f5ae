"""Local steps, for `Method.local_step` to return. g is a worker's gradient of its loss, without the penalties."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec.methods.block import Block, Clock

__all__ = ["mean_gradient", "plain", "proximal", "with_optimizer"]


class Rule(NamedTuple):
    """A step of a form that the compiled kernel knows. It must stay the same throughout a round."""

    eta: float
    decay: float
    l1: float = 0.0
    pull: Tensor | None = None
    pace: Tensor | None = None  # [workers, 1], multiplies η
    proximal_l1: bool = True  # if not, l1 · sign(x) joins g
    proximal_decay: bool = True  # if not, decay · x joins g
    drift: tuple[Tensor, Tensor] | None = None  # (total, anchor): after each step, total += x − anchor

    def apply(self, x: Tensor, g: Tensor) -> None:
        """Overwrites g. The small terms are summed first, so that x is rounded only once."""
        if self.pull is not None:
            g.sub_(self.pull)
        if self.decay:
            g.add_(x, alpha=self.decay)
        if self.l1 and not self.proximal_l1:
            g.add_(x.sign(), alpha=self.l1)
        eta: Any = self.eta if self.pace is None else self.eta * self.pace
        if self.proximal_decay:
            eta = eta / (1 + eta * self.decay)
        if self.pace is None:
            x.sub_(g, alpha=eta)
        else:
            x.addcmul_(g, eta, value=-1)
        if self.l1 and self.proximal_l1:
            x.sub_(x.clamp(-eta * self.l1, eta * self.l1))


LocalStep = Rule | Callable[[Tensor], object]


def proximal(b: Block, eta: float, pull: Tensor | None = None, pace: Tensor | None = None) -> Rule:
    """x ← soft_threshold(x − η (g − pull), η·l1) / (1 + ηr). A column `pace` multiplies each worker's η."""
    return Rule(eta, b.r, b.l1, pull, pace)


def plain(b: Block, eta: float, pull: Tensor | None = None) -> Rule:
    """x ← x − η (g + r·x + l1·sign(x) − pull)."""
    return Rule(eta, b.r, b.l1, pull, proximal_l1=False, proximal_decay=False)


def mean_gradient(b: Block, clock: Clock, l1: bool = True) -> LocalStep:
    """x stays, and `b.state.gradient` becomes the round's mean of g + r·x + l1·sign(x).

    Pass `l1=False` if the method applies `b.prox` itself.
    """

    def take(g: Tensor) -> None:
        g = with_penalties(b, g, l1) / clock.T
        b.state.gradient = g.add_(b.state.gradient) if clock.t and hasattr(b.state, "gradient") else g
        b.step_size = b.lr

    return take


def with_optimizer(
    b: Block, eta: float, kind: type[torch.optim.Optimizer], pull: Tensor | None = None, **options: Any
) -> LocalStep:
    """A step of an elementwise torch optimizer along g + r·x + l1·sign(x) − pull. Its state joins `b.state`."""

    def take(g: Tensor) -> None:
        if b.cache is None:
            # AdamW decays by default, which would change the objective behind the user's back.
            no_decay = {"weight_decay": 0.0} if "weight_decay" in inspect.signature(kind).parameters else {}
            b.cache = kind([b.x], **{"lr": eta, **no_decay, **options})
            b.cache.state[b.x].update(dict.fromkeys(_state_names(kind, options) & vars(b.state).keys()))
        own = b.cache.state[b.x]
        own.update({key: vars(b.state)[key] for key in own.keys() & vars(b.state).keys()})
        b.cache.param_groups[0]["lr"] = b.step_size = eta
        b.x.grad = with_penalties(b, g) if pull is None else with_penalties(b, g).sub_(pull)
        b.cache.step()
        b.x.grad = None
        vars(b.state).update(own)

    return take


def with_penalties(b: Block, g: Tensor, l1: bool = True) -> Tensor:
    """g + r·x + l1·sign(x), in the place of g."""
    g.add_(b.x, alpha=b.r)
    if l1 and b.l1:
        g.add_(b.x.sign(), alpha=b.l1)
    for columns in b.frozen() if b.lr else ():
        g[:, columns] = 0
    return g


def _state_names(kind: type[torch.optim.Optimizer], options: dict[str, Any]) -> set[str]:
    """An optimizer sets its state up only if that is empty, so it must not be given the method's own variables."""
    p = torch.zeros(1, 1)
    trial, p.grad = kind([p], **{"lr": 1.0, **options}), torch.ones(1, 1)  # type: ignore[call-arg]
    trial.step()
    return set(trial.state[p])
