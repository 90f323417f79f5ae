"""The shape that all methods share: T local steps, then one exchange with neighbours."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from torch import Tensor

from torchdec.methods.block import Block, Clock, Rows, Scale
from torchdec.methods.steps import LocalStep, mean_gradient
from torchdec.networks import Network
from torchdec.support import checks
from torchdec.transport import Neighbours
from torchdec.transport.parcel import Codecs

FIXED, SMOOTH, NO_L1 = "a fixed network", "a smooth loss", "no L1 penalty"


@dataclass(frozen=True)
class Method:
    """Arithmetic on a `Block`. Subclass it and write `receive`; everything else has a default.

    A round is T calls of `local_step`, then `send` and `receive`. A method holds options only, as the fields of a
    frozen dataclass, so one object can serve many optimizers.

    Attributes:
        name: by default, the class's.
        copies: how many tensors of the parameters' size each worker keeps, the parameters included.
        takes_lr: whether it uses `b.lr`.
        one_way: whether it can use links that work in one direction only.
        assumes: any of "a fixed network", "a smooth loss" and "no L1 penalty". A run that breaks one warns, once.
    """

    name: ClassVar[str] = "method"
    copies: ClassVar[int] = 4
    takes_lr: ClassVar[bool] = True
    one_way: ClassVar[bool] = False
    assumes: ClassVar[tuple[str, ...]] = ()
    has_horizon: ClassVar[bool] = True  # whether its steps may depend on the number of rounds
    derivative_free: ClassVar[bool] = False  # whether its gradients come from `estimate`
    local_optimizer: ClassVar[str] = "never"  # or "allowed" or "required": whether it is for `decentralize`
    for_real_links: ClassVar[bool] = False  # whether it can be compressed, and go on without a peer; not inherited

    def __init_subclass__(cls) -> None:
        if cls.name == Method.name:
            cls.name = cls.__name__
        cls.for_real_links = vars(cls).get("for_real_links", False)
        for assumption in cls.assumes:
            checks.one_of(f"Each entry of {cls.__name__}.assumes", assumption, (FIXED, SMOOTH, NO_L1))

    def start(self, b: Block, clock: Clock) -> None:
        """Fill `b.state`, before the block's first local step."""

    def exchanges(self, b: Block, iteration: int) -> int:
        """How many rounds this iteration takes. By default, one."""
        return 1

    def local_step(self, b: Block, clock: Clock) -> LocalStep | None:
        """What to do with the next gradient: one of `steps`, or a function of it. None if this round needs none.

        By default `steps.mean_gradient`, in the first round of an iteration.
        """
        return None if clock.exchange else mean_gradient(b, clock)

    def send(self, b: Block, clock: Clock) -> tuple[Tensor, ...]:
        """Each worker's message, after the round's local steps, as tensors with a row per worker. By default, x."""
        return (b.x,)

    def receive(self, b: Block, message: tuple[Tensor, ...], neighbours: Neighbours, clock: Clock) -> None:
        """Finish the round. `message` may have rows for neighbours too, so only `neighbours` may look at it."""
        raise NotImplementedError(f"{type(self).__name__} has no receive(b, message, neighbours, clock).")

    def answer(self, b: Block, clock: Clock) -> Tensor:
        """Each worker's answer so far. By default, x."""
        return b.x

    def default_lr(self, scale: Scale, network: Network) -> float:
        """The step size for `lr=None`. By default, 1 / (2L)."""
        return 0.5 / scale.smoothness

    def prepare(self, network: Network, rounds: int) -> Method:
        """This method with what it needs to know of the network filled in, as by `dataclasses.replace`."""
        return self

    def check(self, r: float) -> None:
        """Raise if the method cannot work with this weight decay."""

    def diagnostics(self, b: Block) -> dict[str, Tensor]:
        """State worth a curve, by label. By default `y` as the dual variable, and `m` as the error feedback."""
        return {
            label: vars(b.state)[key] for label, key in (("dual", "y"), ("error_feedback", "m")) if key in vars(b.state)
        }

    # What follows serves single methods of this package, and is no part of the public interface.

    @property
    def needs_lr(self) -> bool:
        """Whether its options rule out the automatic lr."""
        return False

    def with_lipschitz(self, bound: float) -> Method:
        """This method with a bound on the workers' subgradients filled in, if it uses one and was given none."""
        return self

    def before_local_step(self, b: Block, g: Tensor, rows: Rows, clock: Clock) -> Tensor:
        """The gradient that a user's optimizer gets for these workers, in place of their g, which must not change."""
        return g

    def estimate(
        self, blocks: Sequence[Block], values: Callable[[list[Tensor]], Tensor], step: int, workers: Sequence[int]
    ) -> list[Tensor]:
        """One gradient estimate per block. `values(shifts)` is each worker's loss at x + shifts."""
        raise NotImplementedError

    def brake(self, b: Block, lengths: Tensor) -> None:
        """Called when some of the gradients' `lengths`, a column, exceed `b.limit`."""

    def codecs(self, b: Block, compress: bool) -> Codecs:
        """How to pack each tensor of the message. With none, it travels as it is."""
        return ()

    def rejoin(self, b: Block, x: Tensor) -> None:
        """Between rounds: this process was away, and goes on from x, the answer of the others."""
        b.x.copy_(x)

    def identity(self) -> dict[str, Any]:
        """What checkpoints and ranks compare. Defaults are left out, so a new option invalidates no checkpoint."""
        defaults = {f.name: f.default for f in fields(self)}
        chosen = {key: value for key, value in vars(self).items() if key not in defaults or value != defaults[key]}
        return {"name": self.name, **{key: _plain(value) for key, value in chosen.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    is_plain = value is None or isinstance(value, str | int | float)
    return value if is_plain else getattr(value, "__name__", type(value).__name__)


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
