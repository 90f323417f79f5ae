"""The base of the classes in which the built-in methods declare their variables."""

from torch import Tensor


class MethodState:
    """A method's variables, declared as annotations. `Method.start` assigns them.

    Checkpoints hold each variable under its name, so a released name must not change. A tensor is `[workers, d]`
    unless its comment says that it is a column, which is `[workers, 1]`.
    """

    def __repr__(self) -> str:
        return f"{type(self).__qualname__}({', '.join(vars(self))})"


class GradientState(MethodState):
    """The state of a method whose local step is `steps.mean_gradient`."""

    gradient: Tensor  # the mean of ∇F over the iteration's local steps


class DualState(MethodState):
    """The state of a method that moves its dual variable with `Block.shift_dual`."""

    y: Tensor  # the dual variable, which sums to zero over the workers
