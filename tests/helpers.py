"""Small problems, a plain training loop, and exact answers from solvers that share no code with torchdec."""

import json
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import linprog
from sklearn import datasets
from sklearn.svm import LinearSVC
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchdec import DecentralizedOptimizer, WorkerLoader, decentralize, losses, methods, networks
from torchdec.tasks.objective import Objective

ROOT = Path(__file__).parents[1]
METHODS = [name for name in methods.BY_NAME if name not in ("corrected", "one_vector")]
VARIANTS = {name: name for name in METHODS} | {
    "adam": methods.Gossip(optimizer=torch.optim.Adam),
    "msda": methods.Msda(inner=0.02),  # It then sends in every round.
    "merged": methods.Optimal(merge=2, restart=3),
}


def toy(n=4, rows=6, features=3, dtype=torch.float64, seed=0):
    """Rows and ±1 labels, sorted by label, for n equal shards."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n * rows, features, generator=generator, dtype=torch.float64)
    y = (x[:, 0] + 0.5 * torch.randn(n * rows, generator=generator, dtype=torch.float64)).sign()
    order = y.argsort(stable=True)
    return x[order].to(dtype), y[order].to(dtype)


def linear(features=3, dtype=torch.float64, zero=False):
    torch.manual_seed(1)
    model = torch.nn.Linear(features, 1).to(dtype)
    if zero:
        model.load_state_dict({name: 0 * value for name, value in model.state_dict().items()})
    return model


def make(variant="damped", model=None, network=None, **options):
    options = {
        "rounds": 10,
        "local_steps": 3,
        "weight_decay": 0.1,
        **({"lr": 0.02} if variant == "adam" else {}),
        **options,
    }
    method = VARIANTS[variant] if isinstance(variant, str) else variant
    return DecentralizedOptimizer(model or linear(), network or networks.Ring(4), method=method, **options)


def objective_of(loss, **keys):
    """Leaves out the options of other losses."""
    others = {"quantile": "pinball", "delta": "huber"}
    return Objective.named(loss, **{key: value for key, value in keys.items() if others.get(key, loss) == loss})


def wrapped(model, optimizer=None, network=None, **options):
    optimizer = optimizer or torch.optim.SGD(model.parameters(), 0.1)
    return decentralize(model, optimizer, network or networks.Ring(4), **{"local_steps": 3, **options})


def spread(build, stack):
    """Four workers that differ, and an ordinary model for each."""
    stacked, models = stack(build()), [build() for _ in range(4)]
    with torch.no_grad():
        for p in stacked.parameters():
            p.add_(0.3 * torch.randn_like(p))
        held = {**dict(stacked.named_parameters()), **dict(stacked.named_buffers())}
        for i, model in enumerate(models):
            for name, tensor in (*model.named_parameters(), *model.named_buffers()):
                tensor.copy_(held[name][i])
    return stacked, models


def step(optimizer, x, y, weight=None, loss=losses.hinge):
    """One step that suits every method."""

    def closure():
        optimizer.zero_grad()
        rows = loss(optimizer.workers(x), y, weight=weight, reduction="none")
        rows.mean().backward()
        return rows

    optimizer.step(closure)


def train(optimizer, x, y, steps=None, loss=losses.hinge):
    for _ in range(optimizer.rounds * optimizer.local_steps - optimizer.steps if steps is None else steps):
        step(optimizer, x, y, loss=loss)
    return optimizer


def train_sorted(optimizer, x, y, loss, batch_size=None):
    """On label-sorted shards, which differ in size."""
    parts = np.array_split(np.argsort(y.numpy(), kind="stable"), optimizer.network.num_workers)
    loader = WorkerLoader([(x[part], y[part]) for part in parts], batch_size)
    for batch in loader.batches(optimizer.rounds * optimizer.local_steps):
        step(optimizer, *batch, loss=loss)
    return optimizer


def rows_of(optimizer):
    """Each worker's answer as one vector."""
    return torch.cat([v.reshape(len(v), -1) for v in optimizer.worker_estimates().values()], dim=1)


def same(a, b, atol=0.0):
    torch.testing.assert_close(a, b, rtol=0, atol=atol)


def standardized(name):
    x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return (x - x.mean(0)) / x.std(0), y


def with_ones(x):
    return np.column_stack([np.asarray(x, dtype=float), np.ones(len(x))])


def svm_objective(points, x, y, r=0.0, l1=0.0):
    """For each row of `points`: weights, then bias."""
    w = np.atleast_2d(np.asarray(points, dtype=float))
    margins = np.where(np.asarray(y) > 0, 1, -1)[:, None] * (with_ones(x) @ w.T)
    return np.maximum(0, 1 - margins).mean(0) + r / 2 * (w * w).sum(1) + l1 * np.abs(w).sum(1)


def svm_optimum(x, y, r):
    svc = LinearSVC(loss="hinge", C=1 / (r * len(y)), tol=1e-9, max_iter=10**7).fit(np.asarray(x), np.asarray(y))
    return svm_objective(np.append(svc.coef_, svc.intercept_), x, y, r)[0]


def l1_svm_program(x, y, l1):
    """The optimum and the solution, over (w⁺, w⁻, slack) ≥ 0."""
    a = np.where(y > 0, 1, -1)[:, None] * with_ones(x)
    (rows, d), cost = a.shape, np.r_[np.full(2 * a.shape[1], l1), np.full(len(a), 1 / len(a))]
    solved = linprog(cost, np.c_[-a, a, -np.eye(rows)], -np.ones(rows))
    return solved.fun, solved.x[:d] - solved.x[d : 2 * d]


def pinball_optimum(x, y, under=1.0, over=1.0):
    a, eye = with_ones(x), np.eye(len(y))
    cost = np.r_[np.zeros(2 * a.shape[1]), np.repeat([under, over], len(y)) / len(y)]
    return linprog(cost, A_eq=np.c_[a, -a, eye, -eye], b_eq=y).fun


def result(run):
    return json.loads((run.directory / "result.json").read_text())


def model_of(directory):
    return torch.load(Path(directory) / "model.pt", weights_only=True)


def events(directory):
    return EventAccumulator(str(directory), {"scalars": 0, "images": 0}).Reload()
