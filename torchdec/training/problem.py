"""What a training run needs to know of a problem, and setting one up."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchdec.methods import Method, Scale
from torchdec.methods.base import SMOOTH
from torchdec.networks import Network
from torchdec.optimizer import DecentralizedOptimizer, answers, engine_of, saving
from torchdec.support.memory import DEFAULT_LIMIT_GB, require_memory
from torchdec.transport.survivors import ranks_for

_SCRATCH_COPIES = 3  # the gradient, and the temporaries of an exchange or of reading the answer
_PACKING_COPIES = 10  # mostly temporaries in float64
_BYTES_PER_LINK = 100  # while a round is made


@dataclass(frozen=True)
class Plan:
    """How to train; conf/config.yaml explains the fields."""

    rounds: int = 300
    local_steps: int = 8
    lr: float | None = None
    batch_size: int | None = None
    seed: int = 0
    engine: str = "fused"
    dtype: str = "float32"
    max_memory_gb: float = DEFAULT_LIMIT_GB
    timeout: float = 300.0
    device: str = "cpu"
    compress: bool = False
    on_lost_peer: str = "raise"
    peer_timeout: float = 2.0


class Problem(ABC):
    weight_decay: float
    l1: float
    size: int  # the number of parameters
    kinks: str  # what makes the loss non-smooth; empty if it is smooth
    # Where each rank holds only its own rows: how many workers that is, and their numbers in the user's network.
    # Every rank must then make every call, with the same points.
    workers_per_rank: list[int] | None = None
    order: np.ndarray | None = None

    @abstractmethod
    def model(self, dtype: str) -> nn.Module:
        """The starting point."""

    def groups(self, method: Method, plan: Plan) -> list[dict[str, Any]] | None:
        return None

    def penalty_share(self, own: range) -> float:
        """A factor on these workers' penalties, such that any ranks that remain solve the problem of their own rows."""
        return 1.0

    def setup_bytes(self, method: Method, plan: Plan) -> int:
        """What is sent once, before the first round."""
        return 0

    @abstractmethod
    def scale(self) -> Scale | None:
        """For an automatic lr. With None, the optimizer measures it."""

    def largest_lr(self) -> float:
        """Of those that are chosen automatically."""
        return math.inf

    @abstractmethod
    def lipschitz(self) -> float: ...

    @abstractmethod
    def rounds(self, optimizer: DecentralizedOptimizer, plan: Plan) -> Callable[[], None]:
        """A function that runs the next round."""

    @abstractmethod
    def objectives(self, points: dict[str, Tensor], model: nn.Module | None = None) -> np.ndarray:
        """The objective at each of `{parameter name: [points, *shape]}`, with the buffers of `model`."""

    def objective(self, model: nn.Module) -> float:
        return float(self.objectives({name: p[None] for name, p in model.named_parameters()}, model)[0])

    def worst_objective(self, optimizer: DecentralizedOptimizer) -> float:
        """Among the workers' answers. Every rank must call it."""
        ranks, points = engine_of(optimizer).ranks, answers.of_workers(engine_of(optimizer))
        if self.workers_per_rank:
            points = ranks.combine({name: own.clone() for name, own in points.items()}, saving.join, "an objective")
        return ranks.combine(float(self.objectives(points, optimizer.model).max()), max, "an objective")

    def metrics(self, model: nn.Module) -> dict[str, float]:
        return {}

    @abstractmethod
    def optimum(self, insist: bool) -> float | None:
        """None if finding it would take long, unless `insist`."""


def default_lr(problem: Problem, network: Network, method: Method) -> float | None:
    """None if the method takes none, or if the optimizer has to measure it."""
    if method.takes_lr and not method.needs_lr and (scale := problem.scale()):
        return min(method.default_lr(scale, network), problem.largest_lr())
    return None


def _device(name: str, dtype: torch.dtype) -> torch.device:
    """Under torchrun, "cuda" is the local rank's GPU."""
    try:
        device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
        torch.zeros(1, dtype=dtype, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device={name} cannot be used in {dtype}: {str(error).splitlines()[0]}") from None
    return device


def set_up(
    problem: Problem, network: Network, method: Method, plan: Plan, group: Any = None
) -> tuple[DecentralizedOptimizer, Callable[[], None]]:
    """The optimizer, and the function that runs its next round. `group` is a process group, or `Ranks`."""
    ranks = ranks_for(group, plan.timeout, plan.on_lost_peer, plan.peer_timeout)
    workers = -(-network.num_workers // ranks.size)
    workers = max(problem.workers_per_rank or [workers])
    copies = method.copies + _SCRATCH_COPIES + _PACKING_COPIES * plan.compress
    require_memory(
        workers * problem.size * copies * (4 if plan.dtype == "float32" else 8),
        plan.max_memory_gb,
        f"{workers:,} workers × {problem.size:,} parameters × {copies} copies in {plan.dtype}",
        "Use fewer workers or features",
    )
    links = network.density() * network.num_workers**2 / 2
    require_memory(_BYTES_PER_LINK * links, plan.max_memory_gb, f"{links:,.0f} links a round", "Use a sparser network")
    model = problem.model(plan.dtype)
    optimizer = DecentralizedOptimizer(
        model,
        network,
        rounds=plan.rounds,
        local_steps=plan.local_steps,
        method=method.with_lipschitz(problem.lipschitz()),
        lr=default_lr(problem, network, method) if plan.lr is None else plan.lr,
        weight_decay=problem.weight_decay,
        l1=problem.l1,
        params=problem.groups(method, plan),
        process_group=cast(Any, ranks),
        workers_per_rank=problem.workers_per_rank,
        compress=plan.compress,
        on_lost_peer=plan.on_lost_peer,
    )
    if plan.device != "cpu":  # The model stays, as objectives are evaluated on the CPU, in float64.
        optimizer.workers.to(_device(plan.device, next(model.parameters()).dtype))
        for b in engine_of(optimizer).blocks:
            b.relink()
    if ranks.everyone:
        share = problem.penalty_share(optimizer.own_workers)
        for settings in optimizer.param_groups:
            settings.update({key: share * settings[key] for key in ("weight_decay", "l1")})
        for b in engine_of(optimizer).blocks:
            b.r, b.l1 = share * b.r, share * b.l1
    if problem.kinks:
        engine_of(optimizer).breaks(SMOOTH, f"this one has kinks ({problem.kinks})")
    return optimizer, problem.rounds(optimizer, plan)
