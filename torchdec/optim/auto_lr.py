"""The scale of a problem, measured once on the first batch, from which `lr=None` takes its step size.

    scale = (slope of the loss in the outputs) · (mean squared norm of the outputs' gradient in the parameters)

For a linear model under the hinge or absolute loss, that is mean ‖row‖². A step of 1 / scale along one row's
gradient moves that row's output by about 1.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdec._torch import private
from torchdec.comm import Communicator
from torchdec.engine.buffer import FlatBlock
from torchdec.engine.setup import Setup
from torchdec.methods import Scale
from torchdec.optim.groups import Group
from torchdec.replicas.copied import CopiedReplicas
from torchdec.replicas.outputs import Outputs
from torchdec.replicas.rng import preserve_state
from torchdec.replicas.scatter import is_shared, shared
from torchdec.support import pytree
from torchdec.support.randomness import uniform

_MOST_LAYERS = 3
_DEEP_LAYERS = (private.CONVOLUTION, private.BATCH_NORM, nn.RNNBase, nn.MultiheadAttention)
_PROBES = 64
_CURVATURE = 2.0  # of the squared error. A steeper loss is taken to be more curved too.
_HEADROOM = {True: 4.0, False: 16.0}  # by `linear`: in a deep model, gradients grow as it learns


class AutoStepSize:
    """Gives the blocks of the groups without an lr their step size. Such a group's "lr" is a factor on it."""

    def __init__(self, setup: Setup, replicas: CopiedReplicas, estimator: "StepSizeEstimator") -> None:
        self._setup = setup
        self._replicas = replicas
        self._estimator = estimator
        self._by_weight_decay: dict[float, float] = {}
        self.scale: Scale | None = None
        self.is_measuring = False

    def set_scale(self, scale: Scale | None) -> None:
        self.scale = scale
        self._by_weight_decay = {}

    def forget_batches(self) -> None:
        self._estimator.batches.clear()

    def apply(self, blocks: Sequence[FlatBlock], param_groups: list[Group]) -> None:
        """Multiply each block's lr by the automatic one, which is 0 until the scale is measured."""
        must_measure = self.scale is None and any(group["auto_lr"] for group in param_groups)
        if must_measure != self.is_measuring:
            self.is_measuring = must_measure
            self._replicas.observe(self._estimator if must_measure else None)
        for block in blocks:
            if not param_groups[block.group]["auto_lr"]:
                continue
            if self.scale is None:
                block.lr = 0.0
            else:
                block.lr *= self._default_lr(self.scale, block.r)
                block.limit = self.scale.limit

    @torch.no_grad()
    def measure(self, parameters: list[nn.Parameter]) -> None:
        """Measure the scale after a backward pass. It stays unknown while every gradient is zero."""
        trained = [p for p in parameters if p.requires_grad]
        if not trained:
            return
        scale = self._estimator.measure(self._replicas, trained, self._setup.transport.comm)
        self.set_scale(scale)
        if scale and not scale.linear and (reason := _unsupported_reason(self._replicas.module)):
            warnings.warn(
                f"The automatic lr is made for linear and shallow models, and this one {reason}, so it may train "
                "badly. Use torchdec.decentralize with an optimizer such as Adam, or give lr.",
                stacklevel=6,
            )

    def _default_lr(self, scale: Scale, weight_decay: float) -> float:
        if weight_decay not in self._by_weight_decay:
            scale = replace(scale, smoothness=scale.smoothness + weight_decay)
            self._by_weight_decay[weight_decay] = self._setup.method.default_lr(scale, self._setup.transport.network)
        return self._by_weight_decay[weight_decay]


class StepSizeEstimator:
    """Notes each batch that goes through `workers`, with the loss's gradient in the outputs, until the first step."""

    loss_scale = 1.0  # by which the loss was multiplied, as a GradScaler does
    autocast: dict[str, Any] | None = None

    def __init__(self) -> None:
        self.batches: list[tuple[Any, dict[int, Tensor]]] = []

    def __call__(self, inputs: Any, outputs: Outputs) -> None:
        slopes: dict[int, Tensor] = {}

        def note(place: int, stacked: bool, slope: Tensor | None) -> None:
            if slope is None:
                return
            if not any(slopes is noted for _, noted in self.batches):
                self.batches.append((pytree.map_tensors(_kept, inputs), slopes))
            slopes[place] = slopes.get(place, 0) + (slope if stacked else slope[None]).detach()

        for place, (out, stacked) in enumerate(outputs.tensors()):
            if out.requires_grad:
                out.register_hook(partial(note, place, stacked))
                kind = out.device.type
                low = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
                self.autocast = {"device_type": kind, "dtype": torch.get_autocast_dtype(kind)} if low else None

    def on_backward(self, loss: Tensor, scale: Tensor | float) -> None:
        self.loss_scale = float(scale)

    def measure(self, replicas: CopiedReplicas, trained: list[nn.Parameter], comm: Communicator) -> Scale | None:
        """Return the scale, or None while every gradient is zero."""
        factor: float = replicas.gradient_factor
        batches = self.batches
        self.batches = []
        gradient = _squared([p.grad for p in trained])
        sums = torch.zeros(7, dtype=torch.float64)
        sums[0] = len(trained[0])
        sums[1] = factor**2 * gradient
        for inputs, slopes in batches:
            sums[2:] += _probe(partial(self._replay, replicas, inputs, slopes), trained, slopes)
        # A GradScaler divides its factor out of .grad only. Clipping shrinks .grad too, but is no such factor.
        if self.loss_scale > 1 and 2 * sums[6] * len(batches) > gradient * self.loss_scale**2:
            factor /= self.loss_scale
        sums[2:5] *= torch.tensor([factor**2, factor**2, factor])

        def overall() -> list[float] | None:
            totals = comm.all_reduce_sum(sums, "start-up").tolist()
            return totals if 0 < totals[1] < math.inf else None

        if (totals := comm.once("scale", overall)) is None:
            return None
        n, gradient, moved, squares, slope, nonlinear, _ = totals
        if not moved:  # The loss was built from the parameters directly, so there are no outputs to look at.
            return Scale(gradient / n, True, _HEADROOM[True] * math.sqrt(gradient / n), gradient / n)
        slope = slope / n
        reach = moved / squares
        limit = _HEADROOM[not nonlinear] * max(slope * math.sqrt(reach), math.sqrt(gradient / n))
        return Scale(slope * reach, not nonlinear, limit, reach * max(slope, _CURVATURE))

    def _replay(self, replicas: CopiedReplicas, inputs: Any, slopes: dict[int, Tensor]) -> list[Tensor]:
        """Return the outputs once more, leaving BatchNorm's statistics and the random state as they were."""
        args, kwargs, scattered = inputs
        seen: list[Outputs] = []
        precision = nullcontext() if self.autocast is None else torch.autocast(**self.autocast, cache_enabled=False)
        with torch.enable_grad(), precision, preserve_state(replicas.module):
            replicas.replay((args, kwargs), scattered, seen.append)
        outputs = seen[0].tensors()
        return [outputs[place][0] for place in slopes]


def _unsupported_reason(model: nn.Module) -> str:
    """Return why the automatic step size is known to do badly on this non-linear model, or "" if it is not."""
    if kinds := [type(layer).__name__ for layer in model.modules() if isinstance(layer, _DEEP_LAYERS)]:
        return f"has a {kinds[0]} layer"
    depth = sum(p.dim() > 2 and p.requires_grad for p in model.parameters())  # They are stacked.
    return f"has {depth} layers" if depth > _MOST_LAYERS else ""


def _probe(replay: Callable[[], list[Tensor]], trained: list[nn.Parameter], slopes: dict[int, Tensor]) -> Tensor:
    """Return Σ‖Jᵀδ‖², Σ‖δ‖², Σ‖δ‖, whether J varies, and ‖ΣJᵀδ‖², with δ a row's slope and J its Jacobian."""
    by_row = [slope.reshape(len(slope), slope.shape[1] if slope.dim() > 1 else 1, -1) for slope in slopes.values()]
    outputs = replay()

    def pull_back(outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        shaped = [c.reshape(out.shape) for c, out in zip(cotangents, outputs, strict=True)]
        return list(torch.autograd.grad(outputs, trained, shaped, retain_graph=True, materialize_grads=True))

    # One backward pass per row is exact. Beyond 64 rows, rows share a pass, and random signs cancel the cross terms.
    moved = 0.0
    for probe in range(min(_PROBES, max(slope.shape[1] for slope in by_row))):
        moved += _squared(pull_back(outputs, [slope * _signs(slope, probe) for slope in by_row]))
    here = pull_back(outputs, by_row)

    originals = [p.data for p in trained]
    try:
        for p in trained:
            p.data = 0.1 - p.data
        there = pull_back(replay(), by_row)
    finally:
        for p, original in zip(trained, originals, strict=True):
            p.data = original
    nonlinear = not _squared([a - b for a, b in zip(here, there, strict=True)]) <= 1e-6 * _squared(here)

    lengths = torch.cat([slope.cpu().double().norm(dim=2).flatten() for slope in by_row])
    sums = [moved, float(lengths.square().sum()), float(lengths.sum()), nonlinear, _squared(here)]
    return torch.tensor(sums, dtype=torch.float64)


def _kept(t: Tensor) -> Tensor:
    return shared(t.detach().clone()) if is_shared(t) else t.detach().clone()


def _signs(slope: Tensor, probe: int) -> Tensor:
    rows = np.arange(slope.shape[1])
    signs = np.sign(uniform(0, "probe", rows) - 0.5) * (rows % _PROBES == probe)
    return torch.from_numpy(signs[:, None]).to(slope)


def _squared(tensors: list[Any]) -> float:
    return sum(float(torch.linalg.vector_norm(t.to_dense())) ** 2 for t in tensors if t is not None)
