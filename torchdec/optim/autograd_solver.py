"""The training loop's part of a step, for callers that drive the engine themselves."""

from collections.abc import Callable

from torch import Tensor

from torchdec.engine.solver import Context, LocalSolver, Steps, local_steps_due
from torchdec.optim.optimizer import DecentralizedOptimizer


class AutogradSolver(LocalSolver):
    """Steps on the mean of `losses()`, as a user's loop would. It has equally many entries for each worker."""

    def __init__(self, optimizer: DecentralizedOptimizer, losses: Callable[[], Tensor]) -> None:
        self._optimizer = optimizer
        self._losses = losses
        self._solver: LocalSolver | None = None  # None in a round that needs no gradient

    def prepare(self, context: Context) -> None:
        starts_later_round = context.steps and context.steps % context.local_steps == 0 and not context.workload.waiting
        if starts_later_round and all(due is None for due in local_steps_due(context)):
            self._solver = None
            return
        if not context.method.derivative_free:
            self._optimizer.zero_grad()
            self._losses().mean().backward()
        self._solver = self._optimizer._next_solver(self._losses)
        self._solver.prepare(context)

    def take_steps(self, context: Context) -> Steps:
        if self._solver is None:
            return Steps(context.local_steps, used_gradients=False)
        return self._solver.take_steps(context)
