"""The compiled kernel against autograd, and the exact solver against others."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.svm import LinearSVC

from tests import helpers
from tests.helpers import VARIANTS, rows_of, same
from torchdec import methods, networks
from torchdec.linear import threads
from torchdec.linear.task import LinearTask
from torchdec.tasks.config import TrainConfig
from torchdec.trainer.trainer import Trainer


def problem(loss="hinge", classes=2, csr=False, **settings):
    random = np.random.default_rng(0)
    x = random.normal(size=(41, 6)) * (random.random((41, 6)) < 0.4)
    y = random.integers(classes, size=41) if loss in ("hinge", "logistic") else random.normal(size=41)
    workers = random.choice([0, 1, 1, 3, 4], size=41)  # Shards differ in size, and one is empty.
    objective = helpers.objective_of(
        loss, **{"weight_decay": 0.1, "l1": 0.01, "quantile": 0.7, "delta": 0.4, **settings}
    )
    return LinearTask(objective, sparse.csr_array(x) if csr else x, y, workers, 5, classes)


def fit(task, method="damped", **config):
    lr = 0.02 if method == "adam" else None
    config = TrainConfig(**{"rounds": 6, "local_steps": 3, "dtype": "float64", "lr": lr, **config})
    trainer = Trainer(task, networks.RotatingStar(5), methods.resolve(VARIANTS[method]), config)
    optimizer = trainer.optimizer
    torch.manual_seed(0)  # From zero there are ties, which rounding may break either way.
    for p in optimizer.workers.parameters():
        p.detach().copy_(0.1 * torch.randn(p.shape))
    trainer.fit()
    return rows_of(optimizer)


LOSSES = [
    ("hinge", 2),
    ("hinge", 4),
    ("absolute", 0),
    ("pinball", 0),
    ("logistic", 2),
    ("logistic", 4),
    ("squared", 0),
    ("huber", 0),
]


@pytest.mark.parametrize(
    ("method", "loss", "classes"),
    [(method, *loss) for method in VARIANTS for loss in (LOSSES if method in ("damped", "zo_sadom") else LOSSES[:1])],
)
@pytest.mark.parametrize(("csr", "batch_size"), [(False, None), (True, 4)])
def test_the_kernel_agrees_with_autograd(method, loss, classes, csr, batch_size):
    task, batch_size = (
        problem(loss, classes, csr),
        batch_size or (99 if method in ("adaptive", "tracked") else None),
    )  # no prox
    same(fit(task, method, batch_size=batch_size), fit(task, method, batch_size=batch_size, engine="autograd"), 1e-9)


@pytest.mark.parametrize("method", ["damped", "gossip", "push", "proxskip", "apm_c"])
def test_the_kernel_with_a_free_bias(method):
    task = problem("hinge", 3, penalize_bias=False)
    same(fit(task, method), fit(task, method, engine="autograd"), 1e-9)


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("method", ["damped", "adom_plus"])
def test_threads_change_nothing(monkeypatch, method, openmp):
    alone = fit(problem(), method)
    monkeypatch.setattr(threads, "num_threads_for", lambda multiplications, workers: 3)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda process: None)
    same(fit(problem(), method), alone)
    trainer = Trainer(problem("absolute"), networks.Ring(5), methods.Damped(), TrainConfig(dtype="float64"))
    optimizer = trainer.optimizer
    trainer.solver.shards.values[-1] = np.nan
    with pytest.raises(FloatingPointError, match="worker 4 "):
        trainer.run_round()
    assert optimizer.round == 0


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_threaded_fits_side_by_side_and_after_a_fork_beside_a_users_parallel_code():
    code = """
import ctypes, multiprocessing.pool, numba, numpy as np, torch
from torchdec import DecentralizedSVC

x = np.random.default_rng(0).normal(size=(40000, 30))
def fit(_):
    return DecentralizedSVC(rounds=5).fit(x, x[:, 0] > 0).coef_.tobytes()

@numba.njit(parallel=True)
def total(a):
    return a.sum()
def mine():
    if not can_pause:  # With such a torch, any large operation on a tensor is enough to hang Numba's threads here.
        numba.set_num_threads(1)
    return total(np.ones(10))

torch.set_num_threads(3)
fits = [fit(0), *multiprocessing.pool.ThreadPool(2).map(fit, range(4))]
print(torch.get_num_threads())
can_pause = hasattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all")
with multiprocessing.get_context("fork").Pool(1) as pool:
    fits.append(pool.apply_async(fit, [0]).get(60))
    print(len(set(fits)), pool.apply_async(mine).get(60))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["3", "1", "10.0"]


@pytest.mark.parametrize(("loss", "classes"), [("hinge", 2), ("hinge", 3), ("pinball", 0)])
@pytest.mark.parametrize("csr", [False, True])
@pytest.mark.parametrize("spread", [0, 0.02, 1], ids=["no row meets a kink", "some do", "all do"])
@pytest.mark.parametrize("compiled_from", [0, 2**25])
def test_objectives_of_many_points(loss, classes, csr, spread, compiled_from, monkeypatch):
    monkeypatch.setattr("torchdec.linear.evaluator._MANY_SCORES", compiled_from)
    monkeypatch.setattr("torchdec.linear.piecewise_linear._POINTS_AT_ONCE", 32)
    monkeypatch.setattr("torchdec.linear.evaluator._FEW_SCORES", 0)
    task = problem(loss, classes, csr, penalize_bias=csr)
    weight, bias = (
        torch.randn(shape) + spread * torch.randn(70, *shape) for shape in ([task.outputs, 6], [task.outputs])
    )
    rows, y = sparse.csr_array(task.features).toarray(), task.targets
    expected = []
    for w, b in zip(weight.double().numpy(), bias.double().numpy(), strict=True):
        scores, x = rows @ w.T + b, np.append(w, b if csr else [])
        if classes == 3:
            each = (scores + 1 - np.eye(3)[y]).max(axis=1) - scores[np.arange(41), y]
        elif classes == 2:
            each = np.maximum(0, 1 - (2 * y - 1) * scores[:, 0])
        else:
            each = np.maximum(0.7 * (y - scores[:, 0]), 0.3 * (scores[:, 0] - y))
        expected.append(each.mean() + 0.05 * x @ x + 0.01 * np.abs(x).sum())
    assert task.evaluate_points({"weight": weight, "bias": bias}) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("dense", [networks.Complete(5), networks.LinkLoss(networks.RandomGeometric(5, 1.0), 0.5)])
def test_too_many_links_are_refused(dense, monkeypatch):
    monkeypatch.setattr("torchdec.trainer.trainer._BYTES_PER_LINK", 1e9)
    Trainer(problem(), networks.Ring(5), methods.Damped(), TrainConfig())
    with pytest.raises(ValueError, match=r"12 links a round .* sparser"):
        Trainer(problem(), dense, methods.Damped(), TrainConfig())


def test_the_kernel_stops_a_worker_that_is_not_finite():
    trainer = Trainer(problem("absolute"), networks.Ring(5), methods.Damped(), TrainConfig(dtype="float64"))
    optimizer = trainer.optimizer
    trainer.solver.shards.values[-1] = np.nan
    with pytest.raises(FloatingPointError, match="worker 4 "):
        trainer.run_round()
    assert rows_of(optimizer)[:4].isfinite().all()


def test_exact_optima_against_other_solvers():
    task = problem(l1=0)
    assert task.optimum(True) == pytest.approx(helpers.svm_optimum(task.features, task.targets, 0.1))
    assert problem(weight_decay=0).optimum(True) == pytest.approx(
        helpers.l1_svm_program(task.features, task.targets, 0.01)[0]
    )
    task = problem("pinball", weight_decay=0, l1=0)
    assert task.optimum(True) == pytest.approx(helpers.pinball_optimum(task.features, task.targets, 0.7, 0.3))
    task = problem(classes=3, l1=0)
    svc = LinearSVC(multi_class="crammer_singer", C=1 / 4.1, tol=1e-9).fit(task.features, task.targets)
    model = task.model("float64")
    model.load_state_dict({"weight": torch.tensor(svc.coef_), "bias": torch.tensor(svc.intercept_)})
    assert task.optimum(True) == pytest.approx(task.evaluate(model))


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("logistic", 4), ("squared", 0)])
def test_smooth_losses_against_scikit_learn(loss, classes):
    task = problem(loss, classes, l1=0)
    rows, y = helpers.with_ones(task.features), task.targets
    if classes:
        solved = LogisticRegression(C=1 / 4.1, fit_intercept=False, tol=1e-10).fit(rows, y)
        value = log_loss(y, solved.predict_proba(rows))
    else:
        solved = Ridge(4.1, fit_intercept=False).fit(rows, y)
        value = np.mean((solved.predict(rows) - y) ** 2) / 2
    x = torch.tensor(solved.coef_).view(task.outputs, -1)
    optimum = value + 0.05 * float(x.square().sum())
    assert task.optimum(True) == pytest.approx(optimum)
    assert task.evaluate_points({"weight": x[None, :, :-1], "bias": x[None, :, -1]}) == pytest.approx(
        [optimum], rel=1e-12
    )
    same(fit(task, "nids", rounds=600, local_steps=1)[0], torch.cat([x[:, :-1].flatten(), x[:, -1]]), 1e-4)
