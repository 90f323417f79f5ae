"""Opening the pickles of earlier releases. `modules.PICKLED` leads their class names here."""

from collections import namedtuple
from typing import Any

from torch.nn import Linear, Module

from torchdec._torch.loss_capture import Listeners
from torchdec.comm import Communicator, Transport
from torchdec.engine.engine import Engine
from torchdec.engine.options import RunOptions
from torchdec.engine.setup import Setup
from torchdec.optim.auto_lr import AutoStepSize, StepSizeEstimator
from torchdec.optim.source_model import SourceModelCheck
from torchdec.replicas import Dispatcher
from torchdec.replicas.copied import CopiedReplicas, Workers
from torchdec.support.sampling import Sampler

__all__ = ["Dispatcher", "Linear", "Module", "StepSizeEstimator"]


class Attributes:
    """Holds the attributes of an object that is rebuilt from them."""


ReleasedLinks = namedtuple("ReleasedLinks", "workers ends degrees num_workers num_links")


class ReleasedSampler(Sampler):
    """The first release had neither weights nor keys."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"keys": state["own"], "_weights": None, **state})
        self.__class__ = Sampler  # type: ignore[assignment]


class ReleasedWorkers(Workers):
    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_caller", None)
        dispatcher = state.pop("_runner", None) or Dispatcher(state["_count"])
        super().__setstate__({"_dispatcher": dispatcher, "_traceable": True, "_listeners": Listeners(), **state})
        self.__class__ = Workers  # type: ignore[assignment]


class ReleasedEngine:
    def upgrade(self, optimizer: Any) -> None:
        """Rebuild the parts of the optimizer whose pickle held this engine."""
        old = vars(self)
        attributes = vars(optimizer)
        if "_groups" in attributes:
            old |= vars(attributes["_groups"])
        else:  # The first release kept these on the optimizer itself.
            old |= {name: attributes[f"_{name}"] for name in ("setup", "sums", "probe", "scale")}
        for name in ("_setup", "_sums", "_probe", "_scale", "_waiting", "_stale", "_original", "_warned"):
            attributes.pop(name, None)

        setup = _setup(old)
        replicas = CopiedReplicas(optimizer.model, optimizer.workers, old["sums"])
        engine = Engine(setup, replicas)
        engine.steps = old["steps"]
        engine.skipped = old.get("skipped", 0)
        for saved in map(vars, old["blocks"]):
            block = engine.new_block(saved["parameters"], saved["group"])
            block.load_variables(vars(saved["state"]))
            block.started = saved.get("started", False)
            block.position = saved.get("position")
            engine.pipeline.link(block, max(engine.round - 1, 0))
            engine.blocks.append(block)

        estimator = old["probe"]
        # The first release did not note whether a batch was scattered, as all were stacked by then.
        estimator.batches = [((*inputs, False)[:3], slopes) for inputs, slopes in estimator.batches]
        auto_lr = AutoStepSize(setup, replicas, estimator)
        auto_lr.set_scale(old["scale"])
        optimizer._auto_lr = auto_lr
        optimizer._initialize(engine, SourceModelCheck(optimizer.model, optimizer.workers), own_step=True)
        optimizer._refresh()


def _setup(old: dict[str, Any]) -> Setup:
    options = RunOptions(
        rounds=old["rounds"],
        local_steps=old["local_steps"],
        compress="compress" in old["setup"],
        loss_reduction="sum" if old["sums"] else "mean",
    )
    transport = Transport(old["transport"].network, Communicator())
    transport.bytes_sent = old["transport"].bytes_sent
    return Setup(old["method"], options, transport, old["setup"], old["rounds"], set(old.get("_broken", ())))
