"""A search for false certificates, against optima in rational arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from tests.helpers import objective_of, pinball_optimum
from torchdec import DecentralizedQuantileRegressor, methods, networks
from torchdec.linear.precise_product import weighted_rows
from torchdec.linear.rows import rows_of
from torchdec.linear.task import LinearTask
from torchdec.tasks.config import TrainConfig
from torchdec.trainer.trainer import Trainer

rational = np.vectorize(Fraction, otypes=[object])


def determinant(m):
    return sum(m[0][i] * (m[1][i - 2] * m[2][i - 1] - m[1][i - 1] * m[2][i - 2]) for i in range(3))


def best_vertex(x, y, quantile, weight_decay, l1):
    """The least objective of the models on two features that meet three kinks. Without decay, it is the optimum."""
    rows, targets, quantile = rational(np.c_[x, np.ones(len(x))]), rational(y), Fraction(quantile)
    kinks = [*zip(rows.tolist(), targets, strict=True), ([1, 0, 0], 0), ([0, 1, 0], 0), ([0, 0, 1], 0)]

    def objectives():
        for chosen in itertools.combinations(kinks, 3):
            if whole := Fraction(determinant([a for a, _ in chosen])):
                w = np.array([determinant([[*a[:j], b, *a[j + 1 :]] for a, b in chosen]) / whole for j in range(3)])
                loss = sum(max(quantile * e, (quantile - 1) * e) for e in targets - rows @ w) / len(y)
                yield loss + sum(Fraction(weight_decay) / 2 * v * v + Fraction(l1) * abs(v) for v in w[:2])

    return min(objectives())


@pytest.mark.parametrize("is_wide", [False, True])
def test_no_bound_is_above_the_exact_optimum_however_closely_columns_depend_on_each_other(is_wide, monkeypatch):
    monkeypatch.setattr("torchdec.linear.sums._FULL_UP_TO", 0 if is_wide else 1000)
    useful = 0
    for seed, distance in enumerate(np.geomspace(3e-15, 1, 36)):
        random = np.random.default_rng([seed, is_wide])
        size = 10.0 ** random.integers(-3, 10)
        hidden = random.normal(size=9)
        x = size * (random.choice([0, 1]) + 0.1 * random.normal(size=(9, 1)) + distance * np.outer(hidden, [0, 1]))
        y = hidden + 0.1 * random.laplace(size=9)
        penalty = {"weight_decay": 0.0, "l1": 0.0}
        penalty |= [{}, {"l1": 0.01 * size * distance}, {"weight_decay": 0.01 * (size * distance) ** 2}][seed % 3]
        quantile = random.choice([0.5, 0.9])
        objective = objective_of("pinball", quantile=quantile, penalize_bias=False, **penalty)
        task = LinearTask(objective, sparse.csr_array(x) if seed % 2 else x, y, np.arange(9) % 3, 3, 0)
        trainer = Trainer(task, networks.Complete(3), methods.Tracked(), TrainConfig(rounds=16, dtype="float64"))
        trainer.fit()
        lower = task.certificate(trainer.optimizer, task.worst_objective(trainer.optimizer)).lower_bound
        reached = best_vertex(x, y, quantile, **penalty)
        assert Fraction(lower) <= reached, seed
        useful += lower > reached / 2
    assert useful >= 10


@pytest.mark.parametrize("quantile", [0.02, 0.9])
@pytest.mark.parametrize("dependence", ["all dummies", "a rounded sum", "a repeated column"])
def test_columns_that_depend_on_each_other_do_not_stop_the_certificate(dependence, quantile):
    random = np.random.default_rng(0)
    group, numbers = random.integers(3, size=400), random.normal(size=(400, 3))
    x = np.c_[numbers, np.eye(3)[group, :2]]
    y = numbers.sum(axis=1) + group + random.normal(size=400)
    further = {"all dummies": group == 2, "a rounded sum": numbers.sum(axis=1), "a repeated column": 0.1 * x[:, 0]}
    fitted = DecentralizedQuantileRegressor(quantile=quantile, tol=1e-3, rounds=400)
    fitted.fit(np.c_[x, further[dependence]], y)
    assert fitted.objective_ / pinball_optimum(x, y, quantile, 1 - quantile) - 1 <= fitted.certified_gap_ <= 1e-3


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_the_precise_product_has_twice_the_digits(kind):
    random = np.random.default_rng(0)
    x, beta = random.normal(size=(50, 3)) * [1e9, 1, 1e-9], random.normal(size=(50, 2))
    total, error = weighted_rows(rows_of(kind(x)), 3, 1.0, beta)
    rows = np.c_[x, np.ones(50)]
    missing = rational(rows).T @ rational(beta) - rational(total) - rational(error)
    assert (np.abs(missing.astype(float)) < 1e-30 * (np.abs(rows).T @ np.abs(beta))).all()
