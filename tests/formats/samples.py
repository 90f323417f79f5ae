"""Samples of what a release can pickle, and a list of its interface. Only public names are used here.

`python -m tests.formats.samples FOLDER` stores those of the installed release. Run it once for each release, and never
again for an earlier one.
"""

import copy
import importlib
import inspect
import io
import json
import pickle
import sys
import tempfile
import warnings
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import torch
import yaml
from torch import nn

import torchdec
from torchdec import losses, methods, networks, theory

MODULES = ("", ".compressors", ".methods", ".methods.steps", ".networks", ".losses", ".theory", ".estimators")
AROUND_OPTIMIZERS = ("Corrected", "OneVector")
STOP, END = 7, 30  # local steps
X = torch.randn(24, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
Y = (X[:, 0] + 0.5 * X[:, 1] ** 3).sign()

if "Method" in methods.__all__:

    @dataclass(frozen=True)
    class Own(methods.Method):
        """A user's method, whose state has names that the library uses too."""

        gain: float = 0.5

        def start(self, b, clock):
            b.state.seen = torch.zeros_like(b.x)
            b.state.beta = 0.0

        def receive(self, b, message, neighbours, clock):
            b.state.seen = b.state.seen + self.gain * neighbours.gossip(message[0])
            b.state.beta += b.r / clock.K
            b.x = b.x - neighbours.gossip(message[0]) - b.state.seen - b.lr * b.state.gradient * (1 - b.state.beta)

    class Heavier(methods.Damped):
        """A user's variant of a built-in method, with a variable of its own."""

        def start(self, b, clock):
            super().start(b, clock)
            b.state.calls = 0

        def receive(self, b, message, neighbours, clock):
            super().receive(b, message, neighbours, clock)
            b.state.calls += 1
            b.state.y *= 1 - 0.1 / b.state.calls


def ring_of_round(k):
    workers = torch.arange(6)
    pairs = torch.stack([workers, workers.roll(1 + k % 2)])
    return torch.cat([pairs, pairs.flip(0)], dim=1)


def linear():
    torch.manual_seed(1)
    return nn.Linear(3, 1).double()


def mlp():
    torch.manual_seed(1)
    return nn.Sequential(nn.Linear(3, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).double()


def train(optimizer, until=END, model=None):
    """Return the workers' answers after so many steps."""

    def closure():
        optimizer.zero_grad()
        rows = losses.hinge((model or optimizer.workers)(X), Y, reduction="none")
        rows.mean().backward()
        return rows

    while optimizer.steps < until:
        optimizer.step(closure)
    return optimizer.worker_estimates()


def optimizer_with(method="damped", model=None, **options):
    options = {"rounds": 10, "local_steps": 3, "weight_decay": 0.1} | options
    return torchdec.DecentralizedOptimizer(model or linear(), networks.Ring(4), method=method, **options)


def built_in_methods():
    named = {name: getattr(methods, name) for name in methods.__all__}
    return {name: kind() for name, kind in named.items() if hasattr(kind, "receive") and name != "Method"}


def optimizers():
    """Functions that build an optimizer, by name."""

    def with_a_frozen_bias():
        model = linear()
        model.bias.requires_grad = False
        return optimizer_with(model=model)

    found = {
        name: lambda m=m: optimizer_with(m) for name, m in built_in_methods().items() if name not in AROUND_OPTIMIZERS
    }
    groups = [{"params": "weight", "l1": 0.01}, {"params": "bias", "weight_decay": 0.0, "lr": 0.1}]
    found |= {
        "groups": lambda: optimizer_with(params=copy.deepcopy(groups)),
        "frozen": with_a_frozen_bias,
        "mlp": lambda: optimizer_with(model=mlp()),
        "sum": lambda: optimizer_with(loss_reduction="sum"),
        "adam": lambda: optimizer_with(methods.Gossip(optimizer=torch.optim.Adam), lr=0.02),
        "merged": lambda: optimizer_with(methods.Optimal(merge=2, restart=3)),
    }
    if "Method" in methods.__all__:
        found |= {
            "compressed": lambda: optimizer_with(compress=True),
            "compressed gossip": lambda: optimizer_with("gossip", compress=True, params=copy.deepcopy(groups)),
            "own": lambda: optimizer_with(Own()),
            "subclass": lambda: optimizer_with(Heavier()),
        }
    return found


SCRIPTS = {"corrected": {}, "compressed": {"compress": True}, "gossip": {"method": "gossip", "rounds": 10}}


def script(name):
    model = mlp()
    optimizer = torch.optim.AdamW(model.parameters(), 0.02)
    return torchdec.decentralize(model, optimizer, networks.Ring(4), local_steps=3, **SCRIPTS[name])


def all_networks():
    trace = Path(tempfile.mkdtemp()) / "trace"
    trace.write_text("".join(f"{100 * t} {t % 6} {(t + 1 + t // 6) % 6}\n" for t in range(24)))
    special = {
        "Cycle": lambda: networks.Cycle([ring_of_round(0), ring_of_round(1)], 6),
        "Delay": lambda: networks.Delay(networks.OnePeerExponential(6), 2),
        "Leave": lambda: networks.Leave(networks.Ring(6), [1], 3),
        "ErdosRenyi": lambda: networks.ErdosRenyi(6, 0.5, seed=3),
        "FromMatrix": lambda: networks.FromMatrix(0.4 * torch.eye(6) + 0.1),
        "FromFunction": lambda: networks.FromFunction(ring_of_round, 6),
        "LinkLoss": lambda: networks.LinkLoss(networks.Ring(6), 0.3, burst=2),
        "Offline": lambda: networks.Offline(networks.Complete(6), 0.3, duration=2),
        "Partition": lambda: networks.Partition(networks.Ring(6), 2, 4),
        "Replay": lambda: networks.Replay(networks.Ring(6), [{"workers": [[0, 1], [2, 3]], "rounds": [1, 3]}]),
        "Trace": lambda: networks.Trace(trace, 200),
    }
    names = [name for name in networks.__all__ if name != "Network"]
    return {name: special[name]() if name in special else getattr(networks, name)(6) for name in names}


def graphs(network):
    return [network.gossip_matrix(k).to_dense() for k in range(6)]


def estimators():
    return {
        "svc": torchdec.DecentralizedSVC(),
        "svc with parts": torchdec.DecentralizedSVC(network=networks.Ring(4), method=methods.Gossip(), rounds=20),
        "quantile": torchdec.DecentralizedQuantileRegressor(quantile=0.7, l1=0.01),
        "logistic": torchdec.DecentralizedLogisticRegression(fit_intercept=False),
    }


def scores(estimator):
    function = getattr(estimator, "decision_function", estimator.predict)
    return torch.from_numpy(function(X.numpy()))


def stored_objects():
    """For each kind and name: the pickle, and what the object gave from then on."""
    stored = {kind: {} for kind in ("optimizers", "scripts", "methods", "networks", "estimators", "others")}
    for name, build in optimizers().items():
        optimizer = build()
        fresh = pickle.dumps(optimizer)
        train(optimizer, STOP)
        entry = {"fresh": fresh, "pickle": pickle.dumps(optimizer), "state_dict": optimizer.state_dict()}
        stored["optimizers"][name] = entry | {"end": train(optimizer)}
    for name in SCRIPTS if hasattr(torchdec, "decentralize") else ():
        model, optimizer = script(name)
        train(optimizer, STOP, model)
        stored["scripts"][name] = {"state_dict": optimizer.state_dict(), "end": train(optimizer, END, model)}
    for name, method in built_in_methods().items():
        stored["methods"][name] = {"pickle": pickle.dumps(method)}
    for name, network in all_networks().items():
        stored["networks"][name] = {"graphs": graphs(network), "pickle": pickle.dumps(network), "repr": repr(network)}
    for name, estimator in estimators().items():
        estimator.fit(X.numpy(), Y.numpy())
        stored["estimators"][name] = {"pickle": pickle.dumps(estimator), "scores": scores(estimator)}
    loader = torchdec.WorkerLoader(list(zip(X.chunk(4), Y.chunk(4), strict=True)), 4)
    instance = theory.HardInstance(6, 3)
    optimizer = optimizer_with(model=mlp())
    stored["others"] = {
        "loader": {"pickle": pickle.dumps(loader), "batches": list(loader.batches(3))},
        "instance": {"pickle": pickle.dumps(instance), "optimum": instance.optimum},
        "workers": {"pickle": pickle.dumps(optimizer.workers), "output": optimizer.workers(X).detach()},
    }
    return stored


def parameters_of(function):
    """Each parameter as [name, kind, the repr of its default or None]."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def members_of(kind):
    """Its public members, with the parameters of the functions. Those of `Method` and `Network` are listed there."""
    listed_apart = {"Method", "Network"} - {kind.__name__}
    bases = [base for base in kind.__mro__ if base.__name__ not in listed_apart]
    own = [base for base in bases if base.__module__.startswith("torchdec")]
    names = sorted({name for base in own for name in vars(base) if not name.startswith("_")})
    members = {name: getattr(kind, name) for name in names}
    return {name: parameters_of(member) if inspect.isfunction(member) else None for name, member in members.items()}


def interface():
    """Each public name with its parameters, and each public member of a class as `Class.member`."""
    found = {}
    for suffix in MODULES:
        if suffix == ".methods.steps" and not hasattr(methods, "steps"):
            continue
        module = importlib.import_module(f"torchdec{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}:{name}"] = parameters_of(value) if callable(value) else None
            if inspect.isclass(value):
                found |= {f"{module.__name__}:{name}.{key}": listed for key, listed in members_of(value).items()}
    return found


def config_keys():
    """The keys of each choice in each config group, and those of the two main configs."""
    folder = Path(torchdec.__file__).parents[1] / "conf"
    choices = [f"{path.parent.name}={path.stem}" for path in sorted(folder.glob("*/*.yaml"))]
    lines = ["", *choices, *(["compare"] if (folder / "compare.yaml").exists() else [])]
    found = {}
    for line in lines:
        printed = io.StringIO()
        words = ["torchdec", *line.split(), "--cfg", "job"]
        with mock.patch.object(sys, "argv", words), redirect_stdout(printed), suppress(SystemExit):
            importlib.import_module("torchdec.command.main").main()
        config = yaml.safe_load(printed.getvalue())
        found[line] = list(config[line.partition("=")[0]] if "=" in line else config)
    return found


def module_names():
    package = Path(torchdec.__file__).parent
    paths = [path.relative_to(package.parent).with_suffix("") for path in sorted(package.rglob("*.py"))]
    return [".".join(path.parts).removesuffix(".__init__") for path in paths]


def store(folder):
    warnings.simplefilter("ignore")
    torch.save(stored_objects(), folder / "objects.pt")
    for name, table in (("interface.json", interface()), ("config_keys.json", config_keys())):
        entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items()]
        (folder / name).write_text("{\n" + ",\n".join(entries) + "\n}\n")
    (folder / "modules.txt").write_text("\n".join(module_names()) + "\n")


if __name__ == "__main__":
    importlib.import_module("tests.formats.samples").store(Path(sys.argv[1]))  # Pickles must not name __main__.
