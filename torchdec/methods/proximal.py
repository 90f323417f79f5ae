"""Methods that take an exact proximal step, where a solver has a linear model's rows at hand."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torchdec.methods.base import Method
from torchdec.methods.block import Block, Clock


class RowSolver(NamedTuple):
    """What the solver offers in one round. All lengths are in its metric H."""

    # It takes the step, from the column η, the gain γ, who is active, and a limit on the passes below `local_steps`.
    solve: Callable[[Tensor, float, np.ndarray, int | None], None]
    gradient: Callable[[], Tensor]  # H⁻¹ times each worker's gradient, as the last step has found it
    squares: Callable[[Tensor], Tensor]  # each row's ‖·‖²_H, as a column in float64
    # It moves each row of the first tensor toward the second by a share, and returns their squared distances before.
    close_in: Callable[[Tensor, Tensor, np.ndarray], np.ndarray]
    distance: float  # the size of a typical output
    unit: float  # the η with which a step along a typical row moves its output that far
    mean_size: float  # of the shards
    stiffness: float  # the largest curvature of the weight decay
    lr: float | None  # the run's, as a multiple of `unit`
    is_wide: bool  # whether H is only diagonal
    is_active: np.ndarray  # whether each worker has a link in this round, or is the only worker

    def largest_eta(self, most_swing: float, most_decay: float) -> float:
        """Return the largest η within these bounds on how far a row's β moves its output, and on η · stiffness."""
        return min(most_swing * self.unit * self.mean_size, most_decay / (self.stiffness or 1e-300))

    def lengths(self, rows: Tensor) -> np.ndarray:
        return self.squares(rows).numpy()[:, 0] ** 0.5


class ProximalMethod(Method):
    trims_targets: ClassVar[bool] = True  # whether `distance` leaves outlying targets out
    undoes_correlations: ClassVar[bool] = True  # whether H has almost no ridge in a problem without a penalty

    def proximal_step(self, block: Block, clock: Clock, solver: RowSolver) -> None:
        """Take all of the round's local steps."""
        raise NotImplementedError


def takes_proximal_step(method: Method) -> bool:
    """Return whether it has a proximal step, and no subclass has replaced the local step that this stands for."""
    for kind in type(method).__mro__:
        if "proximal_step" in vars(kind) or "local_step" in vars(kind):
            return "proximal_step" in vars(kind)
    return False
