"""The modules of earlier releases, as views of today's. They are made when they are first imported."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _same_names(former: str, now: str, names: str) -> dict[str, str]:
    return {f"{former}.{name}".lstrip("."): f"{now}.{name}" for name in names.split()}


MOVED = {
    **_same_names("", "support", "checks compiling memory randomness sampling text"),
    "aliases": "_compat.modules",
    "command": "cli",
    **_same_names("command", "cli", "build compare custom launch main overrides predict schema train"),
    "command.closing": "trainer.result",
    **_same_names("comm", "sites", "channel_manager channel_pool connect dialling elastic keys peers"),
    **dict.fromkeys(["comm.channel", "sites.channel"], "membership.links"),
    **_same_names("comm", "sites", "protocol sockets start_up"),
    **_same_names("comm", "compressors", "codecs factored four_bits modulo"),
    **_same_names("comm", "mixing", "neighbours product"),
    "comm.compression": "compressors.modulo",
    **dict.fromkeys(["comm.link_delivery", "comm.rows"], "comm.delivery"),
    **dict.fromkeys(["comm.link_memory", "comm.link_messages"], "mixing.link_state"),
    **dict.fromkeys(["engine.exchange", "engine.joint_exchange"], "engine.pipeline"),
    **_same_names("methods", "methods.baselines", "acc_gt adom_plus apm_c choco dcs diging extra gossip k_gt mspd"),
    **_same_names("methods", "methods.baselines", "nids opapc proxskip push qg_momentum sonata spectral zo_sadom"),
    **_same_names("methods", "methods.superseded", "adaptive corrected damped"),
    "methods.dual": "methods.block",
    **dict.fromkeys(["optim.state_dict", "optim.wrapper_state"], "optim.state"),
    "optim.usage": "optim.misuse",
    "optim.usage_checks": "optim.converted_model",
    "optim.weight_averaging": "optim.torch_changes",
    "comparing": "tuning",
    "comparing.results": "tuning.tables",
    "comparing.search": "tuning.search",
    **_same_names("data", "readers", "libsvm numbers table"),
    "data.peers": "data.statistics",
    "data.readers": "readers.api",
    "data.suspects": "data.column_checks",
    "linear.ascent": "linear.dual_ascent",
    "linear.duals": "tasks.loss",
    "linear.exact": "linear.reference",
    "linear.fused": "linear.subgradient_solver",
    "linear.goal": "linear.stopping",
    "linear.kernel": "linear.subgradient",
    "linear.metric": "linear.preconditioner",
    "linear.problem": "linear.task",
    "linear.proximal": "linear.proximal_solver",
    "networks.contacts": "readers.traces",
    "networks.reading": "networks.convert",
    "optimizer": "optim",
    **_same_names("optimizer", "optim", "groups optimizer"),
    "optimizer.answers": "comm.mean",
    "optimizer.batched": "replicas.bmm",
    "optimizer.engine": "engine.engine",
    "optimizer.flat": "engine.buffer",
    "optimizer.kinks": "_torch.kinks",
    "optimizer.original": "optim.source_model",
    "optimizer.repairs": "engine.recovery",
    "optimizer.saving": "engine.checkpoint",
    "optimizer.scale": "optim.auto_lr",
    "optimizer.start": "engine.setup",
    "optimizer.tracing": "_torch.loss_capture",
    "optimizer.values": "optim.solvers",
    "optimizer.workers": "replicas.copied",
    "problems": "tasks",
    **_same_names("problems", "tasks", "hard module objective"),
    "problems.holding": "tasks.sharding",
    "problems.rows": "tasks.supervised",
    "reading": "readers",
    **_same_names("reading", "readers", "dates decoding delimited header layouts libraries libsvm limits numbers"),
    **_same_names("reading", "readers", "options table workbook"),
    "reading.contacts": "readers.traces",
    "reading.files": "readers.api",
    "reading.grid": "readers.structure",
    "reading.typed": "readers.formats",
    "reading.unpack": "readers.containers",
    "stacking": "replicas",
    **_same_names("stacking", "replicas", "calls gradients lists loop outputs"),
    "stacking.batches": "replicas.scatter",
    "stacking.graphs": "replicas.scatter_graphs",
    "stacking.joining": "replicas.gather",
    "stacking.products": "replicas.bmm",
    "stacking.runner": "replicas.dispatch",
    "stacking.trees": "support.pytree",
    "stacking.trials": "replicas.shape_inference",
    "stacking.twins": "replicas.view",
    "stacking.undoing": "replicas.rng",
    "stacking.vectorized": "replicas.vmap",
    "training": "trainer",
    **_same_names("training", "tasks", "autograd hard objective"),
    "training.defaults": "trainer.defaults",
    "training.exact": "linear.reference",
    "training.files": "trainer.run_dir",
    "training.fused": "linear.subgradient_solver",
    "training.kernel": "linear.subgradient",
    "training.linear": "linear.task",
    "training.problem": "tasks.base",
    "training.run": "trainer.recording",
    "training.threads": "linear.threads",
    "transport": "comm",
    **_same_names("transport", "comm", "codecs modulo neighbours product"),
    "comm.discovery": "comm.sockets",
    "transport.door": "comm.sockets",
    "transport.exchange": "comm.transport",
    "transport.joining": "comm.rendezvous",
    "transport.line": "comm.channel",
    "transport.mesh": "comm.channel_pool",
    "transport.parcel": "comm.compression",
    "transport.ranks": "comm.communicator",
    "transport.survivors": "comm.elastic",
    "wrapping": "optim",
    "wrapping.clipping": "_torch.clipping",
    "wrapping.consensus": "replicas.average",
    "wrapping.convert": "optim.drop_in",
    "wrapping.habits": "optim.usage_checks",
    "wrapping.layers": "replicas.layers",
    "wrapping.local": "optim.torch_solver",
    "wrapping.saving": "optim.wrapper_state",
    "wrapping.team": "replicas.in_place",
    "wrapping.wrapper": "optim.wrapper",
}
"""Today's module for each former one, both without the prefix `torchdec.`."""

PICKLED = {
    "comm.link_memory": {"LinkMemory": "Attributes"},
    "comm.link_messages": {"LocalLinks": "ReleasedLinks"},
    "engine.joint_exchange": {"JointExchanges": "Attributes"},
    "optimizer.batched": {"Linear": "Linear"},
    "optimizer.engine": {"Engine": "ReleasedEngine"},
    "optimizer.flat": {"FlatBlock": "Attributes"},
    "optimizer.groups": {"Groups": "Attributes"},
    "optimizer.original": {"Original": "Attributes"},
    "optimizer.scale": {"Probe": "StepSizeEstimator"},
    "optimizer.workers": {"Workers": "ReleasedWorkers", "_Caller": "Module"},
    "sampling": {"Sampler": "ReleasedSampler"},
    "stacking.runner": {"Runner": "Dispatcher"},
    "transport.exchange": {"Transport": "Attributes"},
    "transport.ranks": {"Ranks": "Attributes"},
}
"""For the classes that pickles name in a former module: the class in `pickles` that opens them."""


class _FormerModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        former = name.removeprefix("torchdec.")
        if former == name or former not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=any(other.startswith(f"{former}.") for other in MOVED))

    def exec_module(self, module: ModuleType) -> None:
        former = module.__name__.removeprefix("torchdec.")
        target = MOVED[former]
        now = import_module(f"torchdec.{MOVED.get(target, target)}")  # It may have moved twice.

        def find(name: str) -> Any:
            if name in PICKLED.get(former, ()):
                return getattr(import_module("torchdec._compat.pickles"), PICKLED[former][name])
            if f"{former}.{name}" in MOVED:
                return import_module(f"{module.__name__}.{name}")
            if name.startswith("__") and name != "__all__":
                raise AttributeError(name)
            return getattr(now, name)

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.append(_FormerModules())
