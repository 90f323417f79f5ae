from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdec import methods
from torchdec.methods.base import Method
from torchdec.networks import Network
from torchdec.optimizer import answers, original, saving, values
from torchdec.optimizer.engine import Engine
from torchdec.optimizer.flat import FlatBlock
from torchdec.optimizer.scale import Probe, Scale, poor_fit
from torchdec.optimizer.tracing import Listeners
from torchdec.optimizer.workers import Workers
from torchdec.stacking import Call
from torchdec.stacking.twins import named_tensors
from torchdec.support import checks
from torchdec.transport import Ranks, Transport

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
        method: "damped", "optimal", "gossip", "push", "adom_plus", "zo_sadom", or a `torchdec.methods` object.
        lr: the step size. With None it is measured at the first step, and a group's "lr" is a factor on it that
            starts at 1, for schedulers to change.
        loss_reduction: "mean" if the loss is the mean of the workers' losses, "sum" if it is their sum.
        params: what to train, as for any optimizer: parameters of `model` (or their names), or groups of them with
            their own "lr", "weight_decay" and "l1". By default, everything.
        process_group: divides the workers among the ranks of this `torch.distributed` group; see `own_workers`.
        workers_per_rank: how many workers each rank gets. By default, as even a split as there is.
        timeout: seconds to wait for another rank.
        batch_dim: the axis of the input that holds the rows. By default 0, or what torch's sequence layers show.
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
    ) -> None:
        check_arguments(model, network)
        method = methods.resolve(method)
        if method.local_optimizer == "required":
            raise ValueError(f"The method '{method.name}' works around a torch optimizer. Use torchdec.decentralize.")
        original.release(model)
        self.model, self.network, self.method = model, network, method
        self._setup: dict[str, Any] = {
            "parameters": {
                name: list(t.shape) for name, t in named_tensors(model).items() if not nn.parameter.is_lazy(t)
            },
            "network": network.identity(),
            "method": method.identity(),
            "rounds": (rounds := checks.whole("rounds", rounds)),
            "local_steps": (local_steps := checks.whole("local_steps", local_steps)),
        }
        self._sums = checks.one_of("loss_reduction", loss_reduction, ("mean", "sum")) == "sum"
        ranks = Ranks(process_group, timeout)
        split = None if workers_per_rank is None else [int(count) for count in workers_per_rank]
        ranks.agree({**self._setup, "loss_reduction": loss_reduction, "workers_per_rank": split})

        self._engine = Engine(method, Transport(network, ranks, workers_per_rank), rounds, local_steps)
        self.workers = Workers(model, len(self.own_workers), batch_dim)
        self._original = original.Original(model, self.workers)
        self._scale: Scale | None = None
        self._probe = Probe()
        self._waiting: list[tuple[str, nn.Parameter, int]] = []  # in a group, but frozen so far
        self._warned = False
        defaults = {"lr": lr, "weight_decay": weight_decay, "l1": l1}
        super().__init__(model.parameters() if params is None else params, defaults)
        if ranks.size > 1:
            self._agree_on_start(ranks)

    @property
    def round(self) -> int:
        """The number of finished rounds."""
        return self._engine.steps // self._engine.local_steps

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

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One local step on every worker. Every `local_steps` calls end in one communication round."""
        engine = self._engine
        derivative_free, loss = engine.method.derivative_free, None
        if closure is not None and not (derivative_free and self.round < self.rounds):
            with torch.enable_grad():
                loss = closure()
        if self._is_over():
            return loss
        if engine.steps % engine.local_steps == 0:
            self._original.check_changes()
        self._refresh()
        if derivative_free:
            gradients, loss = values.estimate(engine, closure, self._factor)
        else:
            gradients = [b.gradient(self._factor) for b in engine.blocks]
            idle = all(len(b.idle) == len(b.parameters) for b in engine.blocks)
            if idle or not engine.steps:
                self._original.check_gradients(idle)
            if self.workers._observer is not None:
                self._measure_scale()
        engine.step(gradients)
        self._original.stepped()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._probe.batches.clear()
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
        return each.sum() / (1 if self._sums else len(each))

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
        return {name: v.clone(memory_format=torch.contiguous_format) for name, v in answers.of_workers(self).items()}

    def consensus(self) -> nn.Module:
        """Write the mean of the workers' answers and buffers into the model, and return it. Every rank must call it."""
        answers.write_mean(self, answers.of_workers(self), self.model)
        self._original.up_to_date()
        return self.model

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """As in torch. Parameters may be the model's, the stacked ones, or names."""
        stacked = dict(self.workers.named_parameters(remove_duplicate=False))
        names = {id(p): name for module in (self.model, self.workers) for name, p in module.named_parameters()}
        chosen = []
        for p in [listed] if isinstance(listed := param_group["params"], Tensor | str) else listed:
            name = p if isinstance(p, str) else names.get(id(p[1] if isinstance(p, tuple) else p))
            if name not in stacked:
                what = repr(p) if isinstance(p, str) else "a tensor"
                raise ValueError(f"A parameter group holds {what}, which is not a parameter of the model.")
            chosen.append((names[id(stacked[name])], stacked[name]))
        group = self._checked({**self.defaults, **param_group, "params": list(dict(chosen).values())})
        _add_param_group(self, group)
        self._waiting += [(name, p, len(self.param_groups) - 1) for name, p in dict(chosen).items()]
        if group["auto_lr"] and self._scale is None:
            self.workers._observer = self._probe
        self._refresh()

    def state_dict(self) -> dict[str, Any]:
        """A snapshot of all that this process needs to go on, the workers' parameters and buffers included."""
        return saving.with_save_hooks(self, lambda: saving.pack(self))

    def full_state_dict(self) -> dict[str, Any] | None:
        """All ranks' workers in one state dict, on rank 0, which any number of ranks can load. All must call it."""
        parts = self._engine.transport.ranks.gather(self.state_dict(), "a checkpoint")
        return saving.merge(parts) if parts else None

    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on exactly where the state dict was taken. One from another set-up is refused, and nothing changes."""
        saving.with_load_hooks(self, state_dict, lambda saved: saving.unpack(self, saved))
        self._original.forget()

    def __getstate__(self) -> dict[str, Any]:
        # The base class would keep only its own three attributes. Hooks and a scheduler's wrapper stay behind.
        return {key: v for key, v in vars(self).items() if not key.startswith("_optimizer_") and key != "step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_original" not in state:  # a pickle of format 1
            self._original = original.Original(self.model, self.workers)

    @property
    def _listeners(self) -> Listeners:
        return self.workers._listeners

    def _of_each_worker(self, function: Callable[[Any], Any]) -> Any:
        return self.workers._runner.stacked(Call(self.workers._model, function), ((), {}))

    def _is_over(self) -> bool:
        if (over := self.round >= self._engine.rounds) and not self._warned:
            self._warned = True
            warnings.warn(f"All {self.rounds} rounds are done; further steps change nothing.", stacklevel=4)
        return over

    @property
    def _factor(self) -> int:
        """Turns the gradient of the user's loss into the gradient of a worker's own."""
        return 1 if self._sums else len(self.own_workers)

    def _checked(self, group: dict[str, Any]) -> dict[str, Any]:
        for key in ("weight_decay", "l1"):
            group[key] = checks.non_negative(key, group[key])
        self.method.check(group["weight_decay"])
        given = group["lr"] is not None
        group["lr"] = checks.non_negative("lr", group["lr"]) if given else 1.0
        group["auto_lr"] = not given and self.method.gains is not None
        if given and self.method.gains is None:
            warnings.warn(f"The method '{self.method.name}' sets its own step sizes and ignores lr.", stacklevel=2)
        if not given and self.method.needs_lr:
            raise ValueError("Give an lr for the method's own optimizer: the automatic one is for plain steps.")
        return group

    def _refresh(self) -> None:
        """Bring the blocks up to date with the parameter groups, which the user may change at any time."""
        if self._waiting:
            thawed: dict[Any, dict[str, nn.Parameter]] = {}
            for name, p, group in self._waiting:
                if p.requires_grad and p.numel():
                    thawed.setdefault((group, p.dtype, p.device), {})[name] = p
            self._engine.blocks += [FlatBlock(parameters, key[0]) for key, parameters in thawed.items()]
            self._waiting = [entry for entry in self._waiting if not entry[1].requires_grad]
        for b in self._engine.blocks:
            b.relink()
            settings = self.param_groups[b.group]
            b.lr, b.r, b.l1 = float(settings["lr"]), settings["weight_decay"], settings["l1"]
            if settings["auto_lr"] and self._scale is None:
                b.lr = 0.0
            elif settings["auto_lr"] and self._scale and self.method.gains:
                b.lr *= self.method.gains[0 if self._scale.linear else 1] / self._scale.value
                b.limit = self._scale.limit

    @torch.no_grad()
    def _measure_scale(self) -> None:
        trained = [p for b in self._engine.blocks for p in b.parameters.values() if p.requires_grad]
        if trained:
            self._scale = self._probe.measure(self.workers, trained, self._factor, self._engine.transport.ranks)
        if self._scale is not None:
            self.workers._observer = None
            self._refresh()
            if not self._scale.linear and (reason := poor_fit(self.workers)):
                warnings.warn(
                    f"The automatic lr is made for linear and shallow models, and this one {reason}, so it may train "
                    "badly. Use torchdec.decentralize with an optimizer such as Adam, or give lr.",
                    stacklevel=5,
                )

    @torch.no_grad()
    def _agree_on_start(self, ranks: Ranks) -> None:
        blocks = {
            ", ".join(b.parameters): {"dtype": str(b.x.dtype)}
            | {key: self.param_groups[b.group][key] for key in ("lr", "auto_lr", "weight_decay", "l1")}
            for b in self._engine.blocks
        }
        ranks.agree({"trained": blocks})
        start = ranks.broadcast({name: t.detach() for name, t in named_tensors(self.model).items()}, "start-up")
        for name, tensor in named_tensors(self.workers).items():
            tensor.copy_(start[name])


def check_arguments(model: Any, network: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"Pass the model itself, not a {type(model).__name__}. Parameter groups go in params=.")
    if not isinstance(network, Network):
        raise TypeError(
            f"network must come from torchdec.networks, got a {type(network).__name__}. "
            "For a graph of your own, use networks.Cycle([graph], num_workers)."
        )
