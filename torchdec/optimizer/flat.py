"""Stacked parameters as views into one `[workers, d]` buffer, so that a step is a few operations for any model."""

from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.methods import Block


class FlatBlock(Block):
    """Trainable parameters of one parameter group, with one dtype and device."""

    started = False
    position: tuple[int, int, int] | None = None  # the iteration, the round within it, and its number of rounds
    _addresses: list[int] | None

    def __init__(self, parameters: dict[str, nn.Parameter], group: int) -> None:
        self.parameters, self.group = parameters, group
        bounds = [0, *accumulate(p[0].numel() for p in parameters.values())]
        self._columns = [slice(*ends) for ends in pairwise(bounds)]
        self.idle: list[slice] = []  # the columns of the parameters that have no gradient in this step
        super().__init__(torch.empty(0))
        self._flatten()

    def __getstate__(self) -> dict[str, Any]:
        return {
            **self.__dict__,
            "cache": None,
            "basis": None,
            "scratch": None,
            "_gradient_views": None,
            "_addresses": None,
        }

    def frozen(self) -> list[slice]:
        if not self.lr:
            return [slice(None)]
        return [c for p, c in zip(self.parameters.values(), self._columns, strict=True) if not p.requires_grad]

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Views of a `[workers, d]` tensor with the parameters' names and shapes."""
        named = zip(self.parameters.items(), self._columns, strict=True)
        return {name: flat[:, columns].view(p.shape) for (name, p), columns in named}

    def relink(self) -> None:
        """Restore the views if `workers.to(...)`, a copy or an assignment has given a parameter storage of its own."""
        if self._addresses != [p.data_ptr() for p in self.parameters.values()]:
            self._flatten()

    def adopt(self, state: dict[str, Any]) -> None:
        """Take over a method's state, on this block's device. Scalars, such as Adam's step count, stay as they are."""
        vars(self.state).update(
            {key: v.to(self.x) if isinstance(v, Tensor) and v.dim() else v for key, v in state.items()}
        )
        self.cache = None

    def settle(self, x: Tensor, lent: Tensor | None = None) -> None:
        """After a call of the method, before which `self.x` was x: let its assignments mean what equations mean.

        The parameters are views of x, so a new one is copied there. A variable that was set to x, to another variable
        or to a tensor that is only lent keeps the values that it has now, as it would in a checkpoint.
        """
        state, taken = vars(self.state), {id(x), id(lent)}
        if len(taken.union(map(id, state.values()))) < len(taken) + len(state):
            for key, value in state.items():
                if id(value) in taken and isinstance(value, Tensor):
                    state[key] = value.clone()
                taken.add(id(value))
        if self.x is not x:
            new, self.x = self.x, x
            if new.shape != x.shape:
                raise ValueError(f"The method set b.x to shape {list(new.shape)}, but it must stay {list(x.shape)}.")
            x.copy_(new)

    def gradient(self, scale: float) -> Tensor:
        """scale · grad, in `scratch`. A parameter without a gradient gets zeros and is noted in `idle`."""
        self.idle = []
        for p, view, columns in zip(self.parameters.values(), self._gradient_views, self._columns, strict=True):
            if (grad := p.grad) is None:
                view.zero_()
                self.idle.append(columns)
            else:
                torch.mul(grad.detach().to_dense() if grad.requires_grad or grad.is_sparse else grad, scale, out=view)
        return self.scratch

    def _flatten(self) -> None:
        self.x = torch.cat([p.detach().reshape(len(p), -1) for p in self.parameters.values()], dim=1)
        for p, view in zip(self.parameters.values(), self.split(self.x).values(), strict=True):
            p.data = view
        self._addresses = [p.data_ptr() for p in self.parameters.values()]
        self.scratch = torch.empty_like(self.x)
        self._gradient_views = list(self.split(self.scratch).values())
        self.adopt(vars(self.state))
