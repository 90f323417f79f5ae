"""The paper's hard instance as a task."""

import numpy as np
from torch import Tensor, nn

from torchdec.methods import Scale
from torchdec.optim import DecentralizedOptimizer
from torchdec.optim.autograd_solver import AutogradSolver
from torchdec.tasks.base import Task
from torchdec.tasks.config import TrainConfig
from torchdec.theory import HardInstance


class HardTask(Task):
    """It always runs in float64 and through autograd: it is tiny, and its gaps get small."""

    l1 = 0.0
    kinks = "the hard instance"

    def __init__(self, instance: HardInstance) -> None:
        self.instance = instance
        self.weight_decay = instance.weight_decay
        self.size = instance.dimension + instance.max_dimension

    def model(self, dtype: str) -> nn.Module:
        return self.instance.model()

    def scale(self) -> Scale:
        """A method with a gain of 30 then has the classical lr, R/M."""
        value = 30.0 * self.instance.lipschitz / float(self.instance.solution.norm())
        return Scale(value, linear=True, smoothness=value + self.weight_decay)

    def lipschitz(self) -> float:
        return self.instance.lipschitz

    def solver(self, optimizer: DecentralizedOptimizer, config: TrainConfig) -> AutogradSolver:
        if config.device != "cpu":
            raise ValueError("problem=hard runs on the CPU. Leave device= out.")
        x = optimizer.workers.get_parameter("x")
        return AutogradSolver(optimizer, lambda: self.instance.losses(x, optimizer.own_workers))

    def evaluate_points(self, points: dict[str, Tensor], model: nn.Module | None = None) -> np.ndarray:
        return np.array([float(self.instance.objective(x)) for x in points["x"].detach()])

    def optimum(self, insist: bool) -> float:
        return self.instance.optimum
