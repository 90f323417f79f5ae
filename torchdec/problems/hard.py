"""The paper's hard instance as a problem to train."""

from collections.abc import Callable

import numpy as np
from torch import Tensor, nn

from torchdec.methods import Damped, Scale
from torchdec.optimizer import DecentralizedOptimizer
from torchdec.theory import HardInstance
from torchdec.training.autograd import run_round
from torchdec.training.problem import Plan, Problem


class HardProblem(Problem):
    """Always in float64 and through autograd: it is tiny, and its gaps get small."""

    l1, kinks = 0.0, "the hard instance"

    def __init__(self, instance: HardInstance) -> None:
        self.instance, self.weight_decay = instance, instance.weight_decay
        self.size = instance.dimension + instance.max_dimension

    def model(self, dtype: str) -> nn.Module:
        return self.instance.model()

    def scale(self) -> Scale:
        """Makes the default's lr the classical R/M."""
        value = Damped.gains[0] * self.instance.lipschitz / float(self.instance.solution.norm())
        return Scale(value, linear=True, smoothness=value + self.weight_decay)

    def lipschitz(self) -> float:
        return self.instance.lipschitz

    def rounds(self, optimizer: DecentralizedOptimizer, plan: Plan) -> Callable[[], None]:
        if plan.device != "cpu":
            raise ValueError("problem=hard runs on the CPU. Leave device= out.")
        x = optimizer.workers.get_parameter("x")
        return lambda: run_round(optimizer, lambda: self.instance.losses(x, optimizer.own_workers))

    def objectives(self, points: dict[str, Tensor], model: nn.Module | None = None) -> np.ndarray:
        return np.array([float(self.instance.objective(x)) for x in points["x"].detach()])

    def optimum(self, insist: bool) -> float:
        return self.instance.optimum
