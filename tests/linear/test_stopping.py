"""Data on which a certificate could mislead: wild targets, and features at the edge of floating point."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor
from sklearn.svm import LinearSVC

from tests.helpers import model_of, svm_objective
from torchdec import DecentralizedQuantileRegressor, DecentralizedSVC
from torchdec.linear.global_ascent import GlobalAscent


def with_wild_targets(*wild):
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 3))
    y = 10 + x @ [3, -2, 0] + random.normal(size=200)
    y[: len(wild)] = wild
    return x, y


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wild", [[1e4], [9_999_999], [-1e8, 1e6, 1e6]])
@pytest.mark.parametrize(("l1", "quantile"), [(0.0, 0.5), (0.01, 0.5), (0.01, 0.8)])
def test_wild_targets_do_not_decide_a_quantile_regression(wild, l1, quantile):
    x, y = with_wild_targets(*wild)
    exact = QuantileRegressor(alpha=l1, quantile=quantile).fit(x, y)
    found = DecentralizedQuantileRegressor(l1=l1, quantile=quantile).fit(x, y)
    np.testing.assert_allclose(found.coef_, exact.coef_, atol=0.1)


def test_a_target_too_wild_to_certify_past_says_so():
    x, y = with_wild_targets(1e18)
    with pytest.warns(ConvergenceWarning, match="Outliers among the targets"):
        found = DecentralizedQuantileRegressor(tol=1e-3, rounds=200).fit(x, y)
    np.testing.assert_allclose(found.coef_, [3, -2, 0], atol=0.3)


@pytest.mark.parametrize("line", ["problem=lad", "problem=huber", "problem=lad method=tracked method.proximal=false"])
def test_nor_do_they_decide_the_command(command, tmp_path, line):
    np.savetxt(tmp_path / "rows.csv", np.column_stack(with_wild_targets(1e8)), delimiter=",")
    finished = command(f"data=file data.path=rows.csv data.standardize=false exact=false {line}")
    np.testing.assert_allclose(model_of(finished.directory)["weight"][0], [3, -2, 0], atol=0.3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_feature_of_unix_times_fits_as_the_centred_one(form):
    random = np.random.default_rng(0)
    x = np.column_stack([random.uniform(0, 3600, 200), random.random(200) < 0.3])
    y = x @ [1 / 720, 2] + 0.3 * random.normal(size=200)
    times = form(x + np.array([1.7e9, 0]))
    optimum = np.abs(QuantileRegressor(alpha=0).fit(x, y).predict(x) - y).mean()
    assert np.abs(DecentralizedQuantileRegressor().fit(times, y).predict(times) - y).mean() <= 1.001 * optimum


def test_a_feature_whose_square_underflows_is_refused_without_a_penalty():
    x, y = with_wild_targets()
    with pytest.raises(ValueError, match="feature 1 are about 8e-171"):
        DecentralizedQuantileRegressor().fit(x * [1, 1e-170, 1], y)
    assert DecentralizedQuantileRegressor(weight_decay=0.01).fit(x * [1, 1e-170, 1], y).certified_gap_ <= 1e-3


def test_class_weight_may_name_a_class_that_a_fold_lacks():
    x, y = with_wild_targets()
    fits = [DecentralizedSVC(class_weight=own).fit(x, 1 * (y > 10)) for own in ({0: 1, 1: 2}, {0: 1, 1: 2, 2: 5})]
    np.testing.assert_array_equal(fits[0].coef_, fits[1].coef_)
    with pytest.raises(ValueError, match="names the label 2"):
        DecentralizedSVC(class_weight={0: 1, 2: 5}).fit(x, 1 * (y > 10))


@pytest.mark.parametrize("width", [60, 3000])
def test_on_large_sparse_data_coordinate_ascent_gives_the_bound(width, monkeypatch):
    random, improve, calls = np.random.default_rng(0), GlobalAscent.improve, []
    monkeypatch.setattr(GlobalAscent, "improve", lambda *arguments: calls.append(1) or improve(*arguments))
    x = sparse.csr_matrix(sparse.random(5000, width, 25 / width, random_state=0))
    y = x @ random.normal(size=width) + random.normal(size=5000) > 0
    exact = LinearSVC(loss="hinge", C=1 / (1e-3 * 5000), tol=1e-6, max_iter=10**6).fit(x, y)
    optimum = svm_objective(np.append(exact.coef_, exact.intercept_), x.toarray(), y, 1e-3)[0]
    found = DecentralizedSVC(weight_decay=1e-3).fit(x, y)
    assert found.objective_ / optimum - 1 <= found.certified_gap_ <= 1e-3
    early = DecentralizedSVC(weight_decay=1e-3, rounds=8, tol=0).fit(x, y)  # The workers' own duals are poor then.
    assert early.objective_ / optimum - 1 <= early.certified_gap_ <= 1.1 * (early.objective_ / optimum - 1)
    assert calls
