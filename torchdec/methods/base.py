"""The shape that all methods share: T local steps, then one exchange with neighbours."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from torchdec.networks import Network
from torchdec.transport import Neighbours

Rows = int | slice | tuple[int, slice]
"""Some of a block's workers, or some columns of one."""


class Clock(NamedTuple):
    """Round k of K, each of T local steps."""

    k: int
    K: int
    T: int


@dataclass(eq=False)
class Block:
    """Parameters that share their settings. Row i of every tensor belongs to worker i."""

    x: Tensor  # [workers, d], where gradients are taken; changed only in place, as the model's parameters view it
    lr: float = 0.0
    r: float = 0.0
    l1: float = 0.0
    limit: float = math.inf  # a gradient longer than this shows that an automatic lr was too large
    started: bool = False
    state: SimpleNamespace = field(default_factory=SimpleNamespace)  # the method's tensors and floats; all is saved
    cache: Any = None  # whatever the method can rebuild from `state`
    scratch: Tensor = field(init=False)  # like x, and free during an exchange: fresh memory is slow
    step_size: float | None = None  # of the last local step, for curves
    moments: tuple[Tensor, ...] = ()  # the second moments of a user's optimizer, like x, if it has any

    def frozen(self) -> list[slice]:
        """The columns whose mean over the workers must stay where it is."""
        return [] if self.lr else [slice(None)]


class Rule(NamedTuple):
    """The local step  x ← soft_threshold(x − η (g − pull), η · l1) / (1 + η · decay),  fixed within a round."""

    eta: float
    decay: float
    l1: float = 0.0
    pull: Tensor | None = None
    pace: Tensor | None = None  # [workers, 1], multiplies η
    proximal: bool = True  # if not, l1 · sign(x) joins g instead
    drift: tuple[Tensor, Tensor] | None = None  # (total, anchor): after each step, total += x − anchor

    def apply(self, x: Tensor, g: Tensor) -> None:
        """Overwrites g. The small terms are summed first, so that x is rounded only once."""
        if self.pull is not None:
            g.sub_(self.pull)
        if self.decay:
            g.add_(x, alpha=self.decay)
        if self.l1 and not self.proximal:
            g.add_(x.sign(), alpha=self.l1)
        eta: Any = self.eta if self.pace is None else self.eta * self.pace
        eta = eta / (1 + eta * self.decay)
        if self.pace is None:
            x.sub_(g, alpha=eta)
        else:
            x.addcmul_(g, eta, value=-1)
        if self.l1 and self.proximal:
            x.sub_(x.clamp(-eta * self.l1, eta * self.l1))


@dataclass(frozen=True)
class Method:
    """Arithmetic on a `Block`. A method holds options only, so one object can serve many optimizers."""

    name: ClassVar[str]
    copies: ClassVar[int]
    """How many tensors of the parameters' size each worker keeps, the parameters included."""
    one_way: ClassVar[bool] = False
    """Whether it can use links that work in one direction only."""
    gains: ClassVar[tuple[float, float] | None] = None
    """With `lr=None`, lr = gain / scale: the gain for a linear model and for any other. None if it takes no lr."""
    derivative_free: ClassVar[bool] = False
    """Whether its gradients come from `estimate`."""
    local_optimizer: ClassVar[str] = "never"
    """Whether a torch optimizer takes the local steps, through `decentralize`: "never", "allowed", "required"."""

    @property
    def needs_lr(self) -> bool:
        """Whether its options rule out the automatic lr."""
        return False

    def with_lipschitz(self, bound: float) -> Method:
        """This method with a bound on the workers' subgradients filled in, if it uses one and was given none."""
        return self

    def prepare(self, network: Network, rounds: int) -> Method:
        """This method with what it needs to know of the network filled in."""
        return self

    def check(self, r: float) -> None:
        """Raise if the method cannot work with this weight decay."""

    def start(self, b: Block, clock: Clock) -> None:
        """Fill `b.state`, before the block's first local step."""

    def rule(self, b: Block, clock: Clock) -> Rule | None:
        """The local step, if it has the usual form; otherwise None, and `step` is called."""
        return None

    def step(self, b: Block, g: Tensor, clock: Clock) -> None:
        raise NotImplementedError

    def before_local_step(self, b: Block, g: Tensor, rows: Rows, clock: Clock) -> Tensor:
        """The gradient that a user's optimizer gets for these workers, in place of their g, which must not change."""
        return g

    def estimate(
        self, blocks: Sequence[Block], values: Callable[[list[Tensor]], Tensor], step: int, workers: range
    ) -> list[Tensor]:
        """One gradient estimate per block. `values(shifts)` is each worker's loss at x + shifts."""
        raise NotImplementedError

    def diagnostics(self, b: Block) -> dict[str, Tensor]:
        """State worth a curve: the dual variable y and the error-feedback memory m, where the method has them."""
        return {
            label: vars(b.state)[key] for label, key in (("dual", "y"), ("error_feedback", "m")) if key in vars(b.state)
        }

    def brake(self, b: Block, lengths: Tensor) -> None:
        """Called when some of the gradients' `lengths`, a column, exceed `b.limit`."""

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        """Each worker's message, after the round's local steps."""
        raise NotImplementedError

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        """Finish the round. `message` has rows for neighbours too; only `neighbours` may look at it."""
        raise NotImplementedError

    def answer(self, b: Block, clock: Clock) -> Tensor:
        return b.x

    def identity(self) -> dict[str, Any]:
        """What checkpoints and ranks compare. Defaults are left out, so a new option invalidates no checkpoint."""
        chosen = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}
        return {"name": self.name, **{key: _plain(value) for key, value in chosen.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if hasattr(value, "item") else getattr(value, "__name__", value)


def worst_contraction(method: Method, network: Network, rounds: int, merge: int, fix: str) -> float:
    """σ over the run, for a method whose constants depend on it."""
    sigma, k = network.slowest(rounds, merge)
    if sigma >= 1:
        where = f"Round {k} of {network} is" if merge == 1 else f"Rounds {k} to {k + merge - 1} of {network} are"
        raise ValueError(
            f"{where} disconnected, so χ is infinite and the method '{method.name}' has no step size. "
            f"Use a denser network, the method 'damped', or {fix}."
        )
    return sigma
