"""TensorBoard curves for a run."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchdec.networks.picture import draw
from torchdec.optimizer import DecentralizedOptimizer, answers, engine_of
from torchdec.stacking.undoing import without_a_trace
from torchdec.support import checks

_SUSPECTS = 16
_PICTURES = 6


class Monitor:
    """Logs the optimizer's run to `log_dir` by itself, until it is closed or the last round ends.

    It works on a copy of the model and restores the random state, so it never changes the result. Create it after
    `load_state_dict` to continue earlier curves. With a process group, create it on every rank; rank 0 evaluates
    and writes.

    Args:
        objective: the whole objective of a plain model, penalties included. It is logged at the consensus and for
            the worst of the 16 workers farthest from it.
        optimum: the objective's least value, for curves of the gap.
        metrics: further curves, as `{tag: value}` from the consensus model.
        every: rounds between points. By default there are about 50, or in a run without a horizon, 16 each time
            its length doubles.
        hparams: shown in the HParams tab, beside the optimizer's settings.
    """

    def __init__(
        self,
        optimizer: DecentralizedOptimizer,
        log_dir: str | os.PathLike[str],
        *,
        objective: Callable[[Any], float | Tensor] | None = None,
        optimum: float | None = None,
        metrics: Callable[[Any], Mapping[str, float | Tensor]] | None = None,
        every: int | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(optimizer, DecentralizedOptimizer):
            raise TypeError(
                f"Monitor needs the optimizer that decentralize() returns, not a {type(optimizer).__name__}."
            )
        self._every = None if every is None else checks.whole("every", every)
        self._optimizer, self._objective, self._optimum, self._metrics = optimizer, objective, optimum, metrics
        self._engine = engine_of(optimizer)
        self._ranks, self._hparams = self._engine.ranks, hparams or {}
        self._model = copy.deepcopy(optimizer.model).eval()
        self._logged = optimizer.round
        self._log_dir = os.fspath(log_dir)
        self._writer: Any = None
        if not self._ranks.rank:
            self._open()
        self._described, self._pictured = False, -1
        self._hook = optimizer.register_step_post_hook(lambda *_: self._after_step())
        self._loss: Any = 0.0  # summed over the backward passes since the last point
        self._steps = optimizer.steps  # at the last point
        self._engine.listeners.append(self._hear)
        if not optimizer.steps:
            self._log()

    @property
    def every(self) -> int:
        rounds = self._horizon
        return self._every or max(1, rounds // 50 if rounds else 2 ** self._optimizer.round.bit_length() // 32)

    @every.setter
    def every(self, rounds: int) -> None:
        self._every = checks.whole("every", rounds)

    @property
    def _horizon(self) -> int | None:
        """The run's length, unless `rounds` is only a cap on it."""
        return self._optimizer.rounds if self._engine.method.has_horizon else None

    def close(self) -> None:
        self._hook.remove()
        if self._hear in self._engine.listeners:
            self._engine.listeners.remove(self._hear)
        if self._writer is not None:
            self._writer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._horizon is None and self._optimizer.round != self._logged and error[0] is None:
            self._log()
        self.close()

    def _hear(self, loss: Tensor, scale: Tensor | float) -> None:
        self._loss = self._loss + loss.detach().float().sum()

    def _after_step(self) -> None:
        k, last = self._optimizer.round, self._optimizer.rounds
        if k != self._logged and (k % self.every == 0 or k == last):
            self._log()
            if k == last:
                self.close()
            elif last is None:
                self._flush()  # The script may end at any time.

    def _flush(self) -> None:
        if self._writer is not None:
            self._writer.flush()

    def _open(self) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # Points past the checkpoint that a killed run left behind are hidden by the purge, but not another rank's.
        k = self._optimizer.round
        purge = None if self._ranks.late or self._ranks.members[0] else k + bool(k)
        self._writer = SummaryWriter(self._log_dir, purge_step=purge)

    def _log(self) -> None:
        self._logged = self._optimizer.round
        self._ranks.together(self._log_point, "logging")

    @torch.no_grad()
    def _log_point(self) -> None:
        if 2 * self._ranks.size < self._ranks.everyone:  # The others may be writing the same curves.
            return
        optimizer, k = self._optimizer, self._logged
        workers = int(np.diff(self._engine.transport.bounds)[self._ranks.members].sum())
        estimates = answers.of_workers(self._engine)
        answers.write_mean(self._engine, estimates, self._model)
        reports = self._ranks.gather(self._report(estimates, workers), "logging")
        if not reports:
            return self._assist()
        scalars = {
            f"workers/{tag}": math.sqrt(sum(report["squares"][tag] for report in reports) / workers)
            for tag in reports[0]["squares"]
        }
        scalars |= self._training([report["loss"] for report in reports], workers)
        scalars["communication/bytes_sent"] = optimizer.bytes_sent
        if len(reports) > 1:
            by_rank = zip(self._ranks.members, reports, strict=True)
            scalars |= {f"communication/wire_bytes_rank_{r}": report["wire"] for r, report in by_rank}
        if self._ranks.everyone:
            scalars["communication/ranks_present"] = len(reports)
        with without_a_trace(self._model, buffers=False):
            scalars |= self._evaluate([suspect for report in reports for suspect in report["suspects"]])
        if self._writer is None:
            self._open()
        self._write(scalars, k)
        if not self._described:
            self._describe(scalars)
        stage = k * _PICTURES // self._horizon if self._horizon else k.bit_length() // 2
        if stage < _PICTURES and stage > self._pictured:
            self._pictured = stage
            self._writer.add_image("network/graph", draw(optimizer.network, k), k, dataformats="HWC")

    def _assist(self) -> None:
        """What the other ranks do while rank 0 evaluates."""

    def _report(self, estimates: dict[str, Tensor], workers: int) -> dict[str, Any]:
        """This rank's sums of squares, and its workers that are farthest from the consensus."""
        optimizer = self._optimizer
        distance = torch.zeros(len(optimizer.own_workers), dtype=torch.float64)
        for name, mean in self._model.named_parameters():
            distance += (
                (estimates[name] - mean.to(estimates[name].device))
                .reshape(len(distance), -1)
                .norm(dim=1)
                .square()
                .cpu()
            )
        squares = {"disagreement": float(distance.sum())}
        for b in self._engine.blocks:
            for label, v in optimizer.method.diagnostics(b).items():
                if label == "error_feedback":  # W cancels what all workers share, which would swamp the rest.
                    total = self._ranks.total(v.sum(dim=0), "logging")
                    v = v - total / workers
                squares[f"{label}_norm"] = squares.get(f"{label}_norm", 0.0) + float(v.norm()) ** 2
        farthest = distance.topk(min(_SUSPECTS, len(distance)) if self._objective else 0).indices.tolist()
        # Copies, because a view would be sent with all of its storage.
        suspects = [(float(distance[i]), {name: v[i].clone() for name, v in estimates.items()}) for i in farthest]
        steps, share = optimizer.steps - self._steps, 1 if self._engine.sums else len(optimizer.own_workers)
        loss = float(self._loss) * share / steps if steps and isinstance(self._loss, Tensor) else None
        self._loss, self._steps = 0.0, optimizer.steps
        return {"squares": squares, "suspects": suspects, "loss": loss, "wire": self._engine.transport.wire_bytes}

    def _training(self, losses: list[Any], workers: int) -> dict[str, float]:
        """`losses` has each rank's sum over its workers, if the script has called `backward`."""
        sizes = {b.group: b.step_size for b in self._engine.blocks if b.step_size is not None}
        scalars = {"train/step_size" + (f"_group_{group}" if group else ""): size for group, size in sizes.items()}
        return scalars if None in losses else scalars | {"train/loss": sum(losses) / workers}

    def _evaluate(self, suspects: list[tuple[float, dict[str, Tensor]]]) -> dict[str, float]:
        scalars = {tag: float(v) for tag, v in self._metrics(self._model).items()} if self._metrics else {}
        if self._objective is None:
            return scalars
        farthest = [answer for _, answer in sorted(suspects, key=lambda suspect: -suspect[0])[:_SUSPECTS]]
        values = self._objectives([dict(self._model.named_parameters()), *farthest])
        scalars["Objective"] = values[0]  # TensorBoard opens on the first tags by name, and capitals come first.
        for who, value in (("consensus", values[0]), ("worst_worker", max(values[1:]))):
            scalars[f"objective/{who}"] = value
            if self._optimum is not None:
                scalars[f"gap/{who}"] = value - self._optimum
                # TensorBoard cannot be told to open on a log scale, and on a linear one a gap is soon a flat line.
                scalars[f"gap/{who}_log10"] = math.log10(max(value - self._optimum, 1e-16))
        return scalars

    def _objectives(self, points: list[dict[str, Tensor]]) -> list[float]:
        assert self._objective is not None
        values = []
        for point in points:
            for name, p in self._model.named_parameters():
                p.copy_(point[name])
            values.append(float(self._objective(self._model)))
        return values

    def _write(self, scalars: dict[str, float], k: int) -> None:
        """As one event: `add_scalar` would wake the writer's thread for each."""
        from tensorboard.compat.proto.summary_pb2 import Summary

        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self._writer.file_writer.add_summary(Summary(value=values), k)

    def _describe(self, scalars: dict[str, float]) -> None:
        from torch.utils.tensorboard.summary import hparams

        optimizer, self._described = self._optimizer, True
        settings: dict[str, Any] = {
            "method": optimizer.method.name,
            "network": type(optimizer.network).__name__,
            "num_workers": optimizer.network.num_workers,
            "rounds": optimizer.rounds,
            "local_steps": optimizer.local_steps,
            **{
                key: "auto" if optimizer.defaults[key] is None else optimizer.defaults[key]
                for key in ("lr", "weight_decay", "l1")
                if key in optimizer.defaults
            },
            **self._hparams,
        }
        plain = {key: v if isinstance(v, bool | int | float | str) else str(v) for key, v in settings.items()}
        # The tab opens on the first few of these.
        order = ("objective/", "accuracy/", "gap/", "train/", "")
        shown = {tag: 0 for prefix in order for tag in scalars if tag.startswith(prefix) and tag != "Objective"}
        # add_hparams would open a second run, apart from the curves.
        for summary in hparams(plain, shown):
            self._writer.file_writer.add_summary(summary, optimizer.round)
