import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.helpers import pinball_optimum, standardized, svm_optimum
from torchdec import (
    DecentralizedLogisticRegression,
    DecentralizedQuantileRegressor,
    DecentralizedSVC,
    methods,
    networks,
)


@parametrize_with_checks([DecentralizedSVC(), DecentralizedLogisticRegression(), DecentralizedQuantileRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weighted", [False, True])
def test_the_svc_matches_liblinear_on_unscaled_data(weighted):
    x, y = load_wine(return_X_y=True)
    x, y, weights = x[:, :-1], y == 1, np.arange(len(y)) % 4 * 0.7 if weighted else np.ones(len(y))
    theirs = LinearSVC(loss="hinge", C=100 / weights.sum(), tol=1e-5, max_iter=10**8, random_state=0)

    def objective(svc):
        w, b = svc.fit(x, y, sample_weight=weights).coef_[0], svc.intercept_[0]
        return np.average(np.maximum(0, 1 - (2 * y - 1) * (x @ w + b)), weights=weights) + 0.005 * (w @ w + b * b)

    ours = DecentralizedSVC()
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-3)
    assert ours.objective_ == pytest.approx(objective(ours))
    assert ours.certified_gap_ <= 1e-3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("quantile", "l1"), [(0.5, 0), (0.9, 0), (0.25, 0.3)])
def test_the_regressor_matches_scikit_learn_on_unscaled_data(quantile, l1):
    x, y = load_diabetes(return_X_y=True, scaled=False)
    weights = 1.0 + np.arange(len(y)) % 3

    def objective(model):
        predicted = model.fit(x, y, sample_weight=weights).predict(x)
        return mean_pinball_loss(y, predicted, sample_weight=weights, alpha=quantile) + l1 * np.abs(model.coef_).sum()

    ours, theirs = (
        DecentralizedQuantileRegressor(quantile=quantile, l1=l1),
        QuantileRegressor(quantile=quantile, alpha=l1),
    )
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-3)
    assert (ours.coef_[theirs.coef_ == 0] == 0).all()
    assert (theirs.coef_ == 0).any() == bool(l1)


@pytest.mark.filterwarnings("error")
def test_an_income_beside_a_flag():
    random = np.random.default_rng(0)
    x = np.column_stack([random.normal(50_000, 15_000, 200), random.integers(2, size=200)])
    y = x[:, 0] / 15_000 + 10 * x[:, 1] + random.normal(size=200)
    assert DecentralizedQuantileRegressor().fit(x, y).objective_ < 1.001 * pinball_optimum(x, y, 0.5, 0.5)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("estimator", "targets"),
    [
        (DecentralizedQuantileRegressor(), lambda x: 3 * x[:, 0] - 1),
        (DecentralizedQuantileRegressor(), lambda x: 0 * x[:, 0] + 5),
        (DecentralizedSVC(weight_decay=0), lambda x: x[:, 0] > 0),
    ],
    ids=["an exact fit", "a constant", "separable classes"],
)
def test_a_run_ends_where_the_optimum_is_zero(estimator, targets):
    x = np.random.default_rng(0).normal(size=(60, 3))
    assert estimator.fit(x, targets(x)).objective_ < 1e-5
    assert estimator.n_iter_ < 2000


def test_what_is_named_chooses_the_method():
    x, y = standardized("breast_cancer")

    def fit(**named):
        return DecentralizedSVC(**named).fit(x, y)

    by_gradients = fit(method=methods.Tracked(proximal=False))
    assert by_gradients.n_iter_ == fit(rounds=300).n_iter_ == fit(method="damped").n_iter_ == 300
    np.testing.assert_array_equal(fit(batch_size=1000).coef_, by_gradients.coef_)
    np.testing.assert_array_equal(fit(method="tracked").coef_, fit(local_steps=8).coef_)
    loose, usual, tight = (fit(tol=tol) for tol in (0.05, None, 1e-6))
    assert loose.n_iter_ < usual.n_iter_ < tight.n_iter_
    assert tight.objective_ / svm_optimum(x, y, 0.01) - 1 <= tight.certified_gap_ <= 1e-6
    assert fit(method="damped", tol=0.05).n_iter_ < 300
    with pytest.warns(ConvergenceWarning, match="0.1% was not reached in 10 rounds"):
        assert fit(tol=1e-3, rounds=10).certified_gap_ > 1e-3


@pytest.mark.parametrize(("weights", "message"), [([-1, 1, 1, 1], "negative"), ([1, 1, 0, 0], "Only one class")])
def test_bad_sample_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        DecentralizedSVC().fit(np.eye(4), [0, 0, 1, 1], sample_weight=weights)


def test_more_workers_than_kinds_of_rows():
    x = np.tile(np.eye(2), (20, 1))
    assert DecentralizedSVC(network=networks.Ring(8)).fit(x, x[:, 0]).score(x, x[:, 0]) == 1


def test_svc_on_sparse_rows_from_named_sites():
    x, y = standardized("breast_cancer")
    sites, labels = np.array(["north", "south", "east"])[y + (x[:, 0] > 1)], np.array(["no", "yes"])[y]
    svc = DecentralizedSVC().fit(sparse.csr_matrix(x), labels, workers=sites)
    assert svc.objective_ == pytest.approx(svm_optimum(x, y, 0.01), rel=0.01)
    assert svc.score(x, labels) > 0.97
    with pytest.raises(ValueError, match="names 3 workers, but the network has 4"):
        DecentralizedSVC(network=networks.Ring(4)).fit(x, y, workers=sites)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e4, 1e8)])
def test_quantile_regression_at_any_scale_of_the_targets(scale, shift):
    x, y = standardized("diabetes")
    best = mean_pinball_loss(y, QuantileRegressor(quantile=0.25, alpha=0).fit(x, y).predict(x), alpha=0.25)
    assert DecentralizedQuantileRegressor(quantile=0.25).fit(x, scale * y + shift).objective_ < 1.01 * scale * best


def test_l1_selects_the_features_that_matter():
    x = np.random.default_rng(0).normal(size=(600, 20))
    svc = DecentralizedSVC(weight_decay=0, l1=0.05).fit(x, x[:, 2] - x[:, 7] + x[:, 11] > 0)
    assert svc.selected_features_.tolist() == [2, 7, 11]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_logistic_regression_matches_scikit_learn(classes, fit_intercept):
    x, y = standardized("wine")
    x, y = x[:, :5] + 1, np.array(["c", "a", "b"])[np.minimum(y, classes - 1)]
    ours = DecentralizedLogisticRegression(fit_intercept=fit_intercept, tol=1e-7, network=networks.Ring(4)).fit(x, y)
    theirs = LogisticRegression(C=100 / len(y), fit_intercept=fit_intercept, tol=1e-10, max_iter=1000).fit(x, y)
    np.testing.assert_allclose(ours.predict_proba(x), theirs.predict_proba(x), atol=2e-3)
    assert ours.intercept_.any() == fit_intercept


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"method": "damped", "rounds": 1500}], ids=["proximal", "gradients"])
@pytest.mark.parametrize("width", [6, 1200])
def test_without_an_intercept_the_svc_matches_liblinear(form, options, width):
    x, y = standardized("breast_cancer")
    x, y = np.c_[x[:200, :6] + 1, np.zeros((200, width - 6))], 2 * y[:200] - 1
    x[3] = 0

    def objective(svc):
        w = svc.fit(form(x), y).coef_[0]
        return np.maximum(0, 1 - y * (x @ w)).mean() + 0.005 * w @ w

    ours = DecentralizedSVC(fit_intercept=False, network=networks.Ring(4), **options)
    theirs = LinearSVC(loss="hinge", C=100 / len(y), fit_intercept=False, tol=1e-7, max_iter=10**7)
    gap = objective(ours) / objective(theirs) - 1
    assert -1e-6 < gap <= ours.certified_gap_ + 1e-6 < 0.002
    assert ours.intercept_ == 0


@pytest.mark.parametrize("l1", [0.0, 0.01])
def test_without_an_intercept_quantile_regression_matches_a_linear_program(l1):
    x, y = load_diabetes(return_X_y=True)
    x = 20 * x[:, :4] + 2
    ours = DecentralizedQuantileRegressor(quantile=0.3, l1=l1, fit_intercept=False).fit(x, y)
    theirs = QuantileRegressor(quantile=0.3, alpha=l1, fit_intercept=False).fit(x, y)
    found, best = (mean_pinball_loss(y, x @ w, alpha=0.3) + l1 * abs(w).sum() for w in (ours.coef_, theirs.coef_))
    assert 0 <= found / best - 1 <= ours.certified_gap_ <= 0.001


@pytest.mark.parametrize("workers", [[1, 2, None], [1, 2, np.nan], ["hill", "lake", None]])
def test_a_row_without_a_worker_is_refused(workers):
    x = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.raises(ValueError, match="no name for row 2"):
        DecentralizedSVC().fit(x, x[:, 0] > 0, workers=workers * 10)


@pytest.mark.parametrize(
    ("options", "scale", "is_single"),
    [
        ({}, 1, True),
        ({"dtype": "float64"}, 1, False),
        ({"tol": 5e-5}, 1, False),
        ({"method": "adaptive"}, 1, False),
        ({"weight_decay": 1e6}, 1e4, False),
    ],
)
def test_a_large_classifier_trains_in_float32_and_is_certified_in_float64(options, scale, is_single):
    x = scale * sparse.random_array((60, 100_000), density=2e-4, format="csr", rng=np.random.default_rng(0))
    y = np.arange(60) % 2
    fitted = DecentralizedSVC(network=networks.Ring(3), **options).fit(x, y)
    assert fitted.coef_.dtype == np.float64
    assert np.array_equal(fitted.coef_, fitted.coef_.astype(np.float32)) == is_single
    optimum = svm_optimum(x[:, np.unique(x.indices)].toarray() / scale, y, 0.01)
    assert scale > 1 or fitted.objective_ / optimum - 1 <= fitted.certified_gap_ <= 1e-3
