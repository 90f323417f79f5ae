from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdec import methods
from torchdec.methods import Method
from torchdec.networks import Network
from torchdec.optimizer import answers, kinks, original, saving, start, values
from torchdec.optimizer.engine import Engine
from torchdec.optimizer.groups import Groups
from torchdec.optimizer.workers import Workers
from torchdec.stacking import Call
from torchdec.stacking.twins import named_tensors
from torchdec.support import checks
from torchdec.transport import Transport
from torchdec.transport.survivors import ranks_for

# Without the wrapper that hides it from torch.compile, whose first call spends seconds importing the compiler.
_add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)


class DecentralizedOptimizer(torch.optim.Optimizer):
    """Trains one copy of `model` per worker; the copies meet only over the links of `network`.

    It minimises (1/n) Σ f_i(x) + weight_decay/2 · ‖x‖² + l1 · ‖x‖₁. Run batches through `optimizer.workers` in place
    of the model, call `step` rounds · local_steps times, and read the result with `consensus()`.

    For a script that has a model and a torch optimizer already, use `torchdec.decentralize`.

    Args:
        model: gives every worker its starting values, device and dtype. Only `consensus()` changes it.
        network: who can talk to whom in each round, and so the number of workers.
        rounds: the length of the run. A step beyond it warns and changes nothing.
        local_steps: calls of `step` per communication round.
        method: a name, such as "damped", "optimal" or "proxskip", or a `torchdec.methods.Method`.
        lr: the step size. With None it is measured at the first step, and a group's "lr" is a factor on it that
            starts at 1, for schedulers to change.
        loss_reduction: "mean" if the loss is the mean of the workers' losses, "sum" if it is their sum.
        params: what to train, as for any optimizer: parameters of `model` (or their names), or groups of them with
            their own "lr", "weight_decay" and "l1". By default, everything.
        process_group: divides the workers among the ranks of this `torch.distributed` group; see `own_workers`.
        workers_per_rank: how many workers each rank gets. By default, as even a split as there is.
        timeout: seconds to wait for another rank.
        batch_dim: the axis of the input that holds the rows. By default 0, or what torch's sequence layers show.
        compress: packs the messages into a quarter of their size in float32, or less.
        on_lost_peer: "raise", or "continue" to train on without a rank that is dead, frozen or cut off.
        peer_timeout: with "continue", the seconds without a sign of life after which a rank counts as missing.
    """

    def __init__(
        self,
        model: nn.Module,
        network: Network,
        *,
        rounds: int,
        local_steps: int = 8,
        method: str | Method = "damped",
        lr: float | None = None,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        loss_reduction: str = "mean",
        params: Iterable[Any] | None = None,
        process_group: dist.ProcessGroup | None = None,
        workers_per_rank: Sequence[int] | None = None,
        timeout: float = 300.0,
        batch_dim: int | None = None,
        compress: bool = False,
        on_lost_peer: str = "raise",
        peer_timeout: float = 2.0,
    ) -> None:
        start.check_arguments(model, network)
        method = methods.resolve(method)
        if method.local_optimizer == "required":
            raise ValueError(f"The method '{method.name}' works around a torch optimizer. Use torchdec.decentralize.")
        start.check_real_links(method, compress, on_lost_peer)
        original.release(model)
        self.model, self.network, self.method = model, network, method
        shapes = {name: list(t.shape) for name, t in named_tensors(model).items() if not nn.parameter.is_lazy(t)}
        setup = start.describe(shapes, network, method, checks.whole("rounds", rounds), local_steps, compress)
        checks.one_of("loss_reduction", loss_reduction, ("mean", "sum"))
        ranks = ranks_for(process_group, timeout, on_lost_peer, peer_timeout)
        split = None if workers_per_rank is None else [int(count) for count in workers_per_rank]
        ranks.agree({**setup, "loss_reduction": loss_reduction, "workers_per_rank": split})

        engine = self._engine = Engine(method, Transport(network, ranks, workers_per_rank), setup)
        engine.workers = self.workers = Workers(model, len(self.own_workers), batch_dim)
        engine.listeners, engine.sums = self.workers._listeners, loss_reduction == "sum"
        kinks.watch(engine)
        self._original = original.Original(model, self.workers)
        self._groups = Groups(engine, self.workers)
        self._warned = False
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(model.parameters() if params is None else params, defaults)
        if ranks.size > 1:
            self._step_supports_amp_scaling = True  # See `_unscale`.
            start.agree_on_groups(engine, self.param_groups)
            start.take_first_ranks(model, self.workers, ranks)

    @property
    def round(self) -> int:
        """The number of finished rounds."""
        return self._engine.round

    @property
    def rounds(self) -> int:
        return self._engine.rounds

    @property
    def local_steps(self) -> int:
        return self._engine.local_steps

    @property
    def steps(self) -> int:
        """The number of local steps taken: after loading a checkpoint, the number of batches to skip."""
        return self._engine.steps

    @property
    def own_workers(self) -> range:
        """The workers of this process, which are the rows of `workers`: all, unless there is a process group."""
        return self._engine.transport.own

    @property
    def bytes_sent(self) -> int:
        """The size of all messages so far, over all links, as if each worker were a machine."""
        return self._engine.transport.bytes_sent

    @property
    def outages(self) -> list[dict[str, Any]]:
        """With on_lost_peer="continue", when this rank was without another. `networks.Replay` takes such a list.

        Each entry has the two "ranks", their "workers", and the "rounds" as [first, last + 1], or [first, None].
        """
        return self._engine.transport.outages()

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One local step on every worker. Every `local_steps` calls end in one communication round."""
        engine = self._engine
        derivative_free, loss = engine.method.derivative_free, None
        if closure is not None and not (derivative_free and self.round < self.rounds):
            with torch.enable_grad():
                loss = closure()
        if self._is_over():
            return loss
        if engine.steps % original.STEPS_BETWEEN_LOOKS == 0:
            self._original.check_changes()
        self._current_groups().refresh()
        if derivative_free:
            gradients, loss = values.estimate(engine, closure, self._factor)
        else:
            overflow = self._unscale([p for b in engine.blocks for p in b.parameters.values()])
            gradients = [b.gradient(self._factor) for b in engine.blocks]
            idle = all(len(b.idle) == len(b.parameters) for b in engine.blocks)
            if idle or not engine.steps:
                self._original.check_gradients(idle)
            if self.workers._observer is not None:
                self._groups.measure_scale(self._factor)
            for b, g in zip(engine.blocks, gradients, strict=True) if overflow else ():
                b.idle = [slice(None)]
                g.zero_()
        engine.step(gradients)
        self._original.stepped()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._groups.probe.batches.clear()
        if not set_to_none:
            return super().zero_grad(set_to_none)
        for group in self.param_groups:
            for p in group["params"]:
                p.grad = None

    def penalty(self, function: Callable[[Any], Tensor]) -> Tensor:
        """The term to add to the loss so that each worker's objective gains `function(its model)`, once."""
        each = self._of_each_worker(function)
        if not isinstance(each, Tensor) or each.numel() != len(self.own_workers):
            raise ValueError("A penalty must return one number for a model. Sum over the parameters inside it.")
        return each.sum() / (1 if self._engine.sums else len(each))

    @torch.no_grad()
    def clip_grad_norm_(self, max_norm: float) -> Tensor:
        """Clip each worker's own gradient, the one its local step uses. Returns the workers' norms before clipping."""
        checks.positive("max_norm", max_norm)
        grads = [p.grad for group in self.param_groups for p in group["params"] if p.grad is not None]
        if not grads:
            return torch.zeros(len(self.own_workers))
        norms = self._factor * torch.stack([g.reshape(len(g), -1).norm(dim=1) for g in grads]).norm(dim=0)
        shrink = (max_norm / norms).clamp(max=1)
        for g in grads:
            g.mul_(shrink.view(-1, *[1] * (g.dim() - 1)))
        return norms

    @torch.no_grad()
    def worker_estimates(self) -> dict[str, Tensor]:
        """Each own worker's answer so far, as `{parameter name: [workers, *shape]}`."""
        return {
            name: v.clone(memory_format=torch.contiguous_format) for name, v in answers.of_workers(self._engine).items()
        }

    def consensus(self) -> nn.Module:
        """Write the mean of the workers' answers and buffers into the model, and return it. Every rank must call it."""
        answers.write_mean(self._engine, answers.of_workers(self._engine), self.model)
        self._original.up_to_date()
        return self.model

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in torch. Parameters may be the model's, the stacked ones, or names."""
        _add_param_group(self, self._groups.checked({**self.defaults, **param_group}, self.model))
        self._current_groups().resume(self._groups.scale)

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of all that this process needs to go on, the workers' parameters and buffers included."""
        return saving.with_save_hooks(self, lambda: saving.pack(self._engine, self._current_groups()))

    def full_state_dict(self) -> dict[str, Any] | None:
        """All ranks' workers in one state dict, on rank 0, which any number of ranks can load. All must call it."""
        self._require_every_rank()
        parts = self._engine.ranks.gather(self.state_dict(), "a checkpoint")
        return saving.merge(parts) if parts else None

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly where the state dict was taken. One from another set-up is refused, and nothing changes."""
        saving.with_load_hooks(
            self, state_dict, lambda saved: saving.unpack(self._engine, self._current_groups(), saved)
        )
        self._original.forget()

    def __getstate__(self) -> dict[str, Any]:
        # The base class would keep only its own three attributes. Hooks and a scheduler's wrapper stay behind.
        return {key: v for key, v in vars(self).items() if not key.startswith("_optimizer_") and key != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_groups" not in state:
            self._upgrade()

    def _upgrade(self) -> None:
        """A pickle of format 1 has these parts' values on the optimizer itself."""
        old, engine = vars(self), self._engine
        engine.setup, engine.sums = old.pop("_setup"), old.pop("_sums")
        engine.workers, engine.listeners = self.workers, self.workers._listeners
        self._original, self._groups = original.Original(self.model, self.workers), Groups(engine, self.workers)
        self._groups.probe = old.pop("_probe")
        self._current_groups().resume(old.pop("_scale"))

    def _current_groups(self) -> Groups:
        self._groups.listed = self.param_groups  # Wrappers of optimizers assign a list of their own.
        return self._groups

    def _of_each_worker(self, function: Callable[[Any], Any]) -> Any:
        return self.workers._runner.stacked(Call(self.workers._model, function), ((), {}))

    def _unscale(self, parameters: Iterable[Any]) -> bool:
        """Do what a GradScaler has left to `step`. Returns whether it found an overflow.

        On several ranks it must not skip the step, or the others would wait for this one's message.
        """
        scale, overflow = vars(self).get("grad_scale"), vars(self).get("found_inf")
        for p in parameters if scale is not None else ():
            if p.grad is not None:
                p.grad.div_(scale.to(p.device))  # type: ignore[union-attr]
        return bool(overflow)

    def _require_every_rank(self) -> None:
        if self._engine.repairs:
            raise ValueError("With on_lost_peer='continue', ranks may be missing. Let each save its own state_dict().")

    def _is_over(self) -> bool:
        if (over := self.round >= self._engine.rounds) and not self._warned:
            self._warned = True
            warnings.warn(f"All {self.rounds} rounds are done; further steps change nothing.", stacklevel=4)
        return over

    @property
    def _factor(self) -> int:
        """Turns the gradient of the user's loss into the gradient of a worker's own."""
        return 1 if self._engine.sums else len(self.own_workers)


def engine_of(optimizer: DecentralizedOptimizer) -> Engine:
    """For the package's other folders. A function, so that the engine is no part of the optimizer's own interface."""
    return optimizer._engine
