"""The mean of the workers, as a plain model. It is kept until they move, because other ranks must help to make it."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchdec.optimizer.answers import mean
from torchdec.stacking.twins import Blueprint, Twin, is_derived, named_tensors
from torchdec.transport import Ranks

_PATIENCE = 10.0  # seconds
EVERY_RANK = (
    "The consensus is a mean over all ranks, so every rank must call model.eval() or model.state_dict(), "
    "also if only the first goes on to test or save. The same holds for optimizer.state_dict()."
)


def waiting_for_ranks() -> threading.Timer:
    """Cancel it when they have come. The time limit is far longer, and a script that hangs tells nothing."""
    timer = threading.Timer(_PATIENCE, warnings.warn, [f"Still waiting for other ranks. {EVERY_RANK}"])
    timer.daemon = True
    timer.start()
    return timer


def stamp(t: Tensor) -> tuple[Any, ...]:
    """Changes when the tensor does. An edit through `.data` shows in the sum only."""
    version = None if t.is_inference() else t._version
    return version, t.data_ptr(), repr((t.data[0] if t.dim() > 1 and len(t) else t.data).sum().item())


@dataclass
class _Mean:
    stacked: Tensor
    plain: Tensor
    stamps: tuple[Any, Any] = ((), ())
    requires_grad: bool = False

    def mark(self) -> None:
        self.stamps, self.requires_grad = (stamp(self.stacked), stamp(self.plain[None])), self.plain.requires_grad


class Consensus:
    """What a script does to the plain model before the next step, such as loading weights, is done to every worker."""

    def __init__(self, root: nn.Module, ranks: Ranks) -> None:
        self._root, self._ranks = root, ranks
        self._means: dict[int, _Mean] = {}
        self._lent: list[tuple[Twin, list[nn.Module]]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_means": {}, "_lent": []}

    def of(self, stacked: Tensor) -> Tensor:
        """Call `refresh` first."""
        return self._means[id(stacked)].plain

    def twin(self, module: nn.Module, saving: bool = False, silent: bool = False) -> Twin:
        """`module` with the consensus for its tensors. `silent` leaves out the user's hooks on `module` itself."""
        self.refresh(saving)
        blueprint = Blueprint(module, silent=lambda layer: silent and layer is module)
        derived = {
            (number, name): value.mean(dim=0)
            for number, layer in enumerate(blueprint.layers)
            for name, value in vars(layer).items()
            if isinstance(value, Tensor) and is_derived(layer, name)
        }
        return Twin(blueprint, {key: held.plain for key, held in self._means.items()}, derived)

    def lend(self, module: nn.Module) -> nn.Module:
        self._lent = [(self.twin(module), list(module.modules()))]
        return self._lent[0][0].module

    def keep(self, twin: Twin, module: nn.Module) -> None:
        """After a forward pass of `twin`. Its buffers stay with the consensus, and the workers have no part in them."""
        layers = list(module.modules())
        for (number, table, name), value in twin.new_tensors().items():
            if value is not None and (held := self._means.get(id(vars(layers[number])[table].get(name)))):
                held.plain = value
        _assign(twin, layers)
        for held in self._means.values():
            held.mark()

    def refresh(self, saving: bool = False) -> None:
        self.settle()
        stacked = list(named_tensors(self._root).values())
        known = [self._means.get(id(t)) for t in stacked]
        if not all(held and held.stamps[0] == stamp(held.stacked) for held in known):
            with torch.inference_mode(False), torch.no_grad():
                means = self._mean(dict(enumerate(stacked)), saving)
                self._means = {id(t): _Mean(t, _like(t, means[i])) for i, t in enumerate(stacked)}
                for held in self._means.values():
                    held.mark()
        for held in self._means.values():
            if isinstance(held.stacked, nn.Parameter):
                held.plain.requires_grad = held.requires_grad = held.stacked.requires_grad

    def settle(self) -> None:
        """Pass on to the workers what was changed in the plain model."""
        while self._lent:
            _assign(*self._lent.pop())
        for key, held in list(self._means.items()):
            stacked, plain = held.stacked, held.plain
            if isinstance(stacked, nn.Parameter) and plain.requires_grad != held.requires_grad:
                stacked.requires_grad = held.requires_grad = plain.requires_grad
            if stamp(plain[None]) != held.stamps[1]:
                if (plain.dtype, plain.device, plain.shape) == (stacked.dtype, stacked.device, stacked.shape[1:]):
                    stacked.data.copy_(plain.data)
                    held.mark()
                else:  # It was converted, as for export.
                    del self._means[key]

    def forget(self) -> None:
        """The workers have moved. A plain model that was handed out keeps the values it has."""
        self._means, self._lent = {}, []

    def has_gradients(self) -> bool:
        return any(
            isinstance(held.plain, nn.Parameter) and held.plain.grad is not None for held in self._means.values()
        )

    def zero_grad(self) -> None:
        for held in self._means.values():
            held.plain.grad = None

    def _mean(self, stacked: dict[int, Tensor], saving: bool) -> dict[int, Tensor]:
        if self._ranks.size == 1:
            return mean(stacked, self._ranks)
        timer = waiting_for_ranks()
        try:
            return mean(stacked, self._ranks)
        except ConnectionError as error:
            if not saving:
                raise ConnectionError(f"{error} {EVERY_RANK}") from error
            # An error at the end of a script would cost the whole run.
            warnings.warn(
                f"This state dict is the mean of this rank's workers only. {error} {EVERY_RANK}", stacklevel=5
            )
            return mean(stacked, Ranks())
        finally:
            timer.cancel()


def _like(stacked: Tensor, values: Tensor) -> Tensor:
    values = values.to(stacked.device)
    return nn.Parameter(values, stacked.requires_grad) if isinstance(stacked, nn.Parameter) else values


def _assign(twin: Twin, layers: list[nn.Module]) -> None:
    for (number, name), value in twin.new_attributes().items():
        if not is_derived(layers[number], name):
            vars(layers[number])[name] = value
