"""What `tracked` measures of a network, against dense matrices; and what that does for its rounds."""

import numpy as np
import pytest
from sklearn.datasets import make_classification

from experiments import cases
from tests.helpers import make, rows_of, same, standardized, svm_optimum, toy, train
from torchdec import DecentralizedQuantileRegressor, DecentralizedSVC, methods, networks
from torchdec.linear.proximal_solver import MetricState
from torchdec.linear.task import LinearTask
from torchdec.methods.mixing_speed import GraphHistory, MixingRate
from torchdec.tasks.config import TrainConfig
from torchdec.tasks.objective import Objective
from torchdec.trainer.trainer import Trainer


def rate_at(network, k):
    mixing = MixingRate(network)
    mixing.advance_to(k)
    return mixing.rate


def test_a_ring_has_the_momentum_and_rate_of_its_closed_form():
    eigenvalue = 0.7 * (1 - np.cos(2 * np.pi / 64))
    momentum = 1 - 1.6 * eigenvalue**0.5
    assert GraphHistory(networks.Ring(64)).held(0) == pytest.approx((eigenvalue, momentum), rel=1e-3)
    assert rate_at(networks.Ring(64), 0) == pytest.approx(-np.log(momentum) / 2, rel=1e-3)
    assert GraphHistory(networks.Star(64)).held(0).momentum == 0.5


def test_the_probes_find_the_rate_of_a_periods_product():
    network, product = cases.network("one_link", 8), np.eye(8) - 1 / 8
    for k in range(8):
        product -= 1.4 * network.gossip_matrix(k).to_dense().numpy() @ product
    assert rate_at(network, 600) == pytest.approx(-np.log(np.abs(np.linalg.eigvals(product)).max()) / 8, rel=0.1)


@pytest.mark.parametrize("pull", [0.02, 0.2])
def test_the_pulled_probes_find_whether_a_pull_is_stable(pull):
    """On these graphs, a slowest mode steps seven times for each time that it is mixed."""
    period = np.array([[1 - 1.4, 0], [1.4 * pull, 1 - 1.4]]) @ np.array([[1, -7], [0, 1]])
    mixing = MixingRate(networks.OnePeerExponential(128), pull_of=lambda rate, activity: pull)
    mixing.advance_to(400)
    assert (mixing.pulled_rate > 0) == (np.abs(np.linalg.eigvals(period)).max() < 1) == (pull == 0.02)


def test_it_converges_where_the_pull_would_be_unstable():
    x, y = standardized("breast_cancer")
    fitted = DecentralizedSVC(weight_decay=0.01, network=networks.OnePeerExponential(128), partition="label_sorted")
    assert fitted.set_params(rounds=1000, tol=1e-3).fit(x, y).certified_gap_ <= 1e-3


def test_the_rate_follows_a_change_and_leaves_out_workers_that_are_gone():
    matchings = networks.RandomMatching(16)
    split = networks.Partition(matchings, 200, 500)
    assert rate_at(split, 499) < 0.02 < 0.25 < min(rate_at(split, 199), rate_at(split, 700))
    assert rate_at(networks.Leave(matchings, [3], at=5), 400) > 0.2


def test_it_finds_the_same_whichever_rounds_it_was_asked_for_before():
    ring, star = networks.Ring(24).edge_index(0), networks.Star(24).edge_index(0)
    network = networks.Cycle([ring] * 12 + [star] * 3, 24)
    mixing, history = MixingRate(network), GraphHistory(network)
    for k in [*range(20), 41, 9, 23, 22, 24]:
        mixing.advance_to(k)
        assert mixing.rate == rate_at(network, k)
        assert (history.held(k) is not None) == (8 <= k % 15 < 12)


def test_a_run_resumes_exactly_while_a_graph_is_held():
    network = networks.Cycle([networks.Ring(16).edge_index(0)] * 11 + [networks.Star(16).edge_index(0)], 16)
    resumed = make("tracked", network=network, rounds=14)
    resumed.load_state_dict(train(make("tracked", network=network, rounds=14), *toy(16), steps=28).state_dict())
    same(rows_of(train(resumed, *toy(16))), rows_of(train(make("tracked", network=network, rounds=14), *toy(16))))


def test_rounds_grow_with_the_diameter_of_a_ring():
    x, y = make_classification(1024, 8, n_informative=5, n_redundant=0, flip_y=0.05, random_state=1)
    fits = [DecentralizedSVC(network=networks.Ring(n), partition="label_sorted").fit(x, y) for n in (16, 64)]
    assert max(fit.certified_gap_ for fit in fits) <= 1e-3
    assert fits[1].n_iter_ <= min(6 * fits[0].n_iter_, 500)


@pytest.mark.parametrize(
    "network", [networks.Partition(networks.Complete(16), 0, 40), cases.network("two_moving_stars", 16)]
)
def test_it_certifies_after_a_split_start_and_on_moving_hubs(network):
    x, y = standardized("breast_cancer")
    fitted = DecentralizedSVC(weight_decay=0.01, network=network, partition="label_sorted", rounds=1500, tol=1e-3)
    assert fitted.fit(x, y).objective_ / svm_optimum(x, y, 0.01) - 1 <= fitted.certified_gap_ <= 1e-3


def test_compression_leaves_no_floor_under_the_gap():
    x, y = standardized("breast_cancer")
    task = LinearTask(Objective.named("hinge", weight_decay=0.1), x, y, np.argsort(np.argsort(y)) * 16 // len(y), 16)
    plain, packed = (
        cases.train(task, networks.RandomMatching(16), methods.Tracked(), TrainConfig(rounds=500, compress=compress))
        for compress in (False, True)
    )
    optimum = svm_optimum(x, y, 0.1)
    assert task.worst_objective(packed) / optimum - 1 < max(3 * (task.worst_objective(plain) / optimum - 1), 1e-6)


def correlated(share):
    random = np.random.default_rng(0)
    z = random.normal(size=(200, 3))
    return np.c_[z[:, :2], z[:, 0] + share * z[:, 2]], z.sum(axis=1) + 0.3 * random.laplace(size=200)


def test_without_a_penalty_correlations_hardly_change_the_rounds():
    plain, close = (DecentralizedQuantileRegressor().fit(*correlated(share)) for share in (1, 0.003))
    assert close.certified_gap_ <= 1e-3
    assert close.n_iter_ <= 2 * plain.n_iter_


def test_a_state_from_the_metric_with_the_usual_ridge_goes_on_to_the_optimum(monkeypatch):
    def trainer():
        task = LinearTask(Objective.named("absolute"), *correlated(0.05), np.arange(200) // 50, 4)
        return Trainer(task, networks.Ring(4), methods.Tracked(), TrainConfig(rounds=400, tolerance=1e-4))

    with monkeypatch.context() as earlier:
        earlier.setattr("torchdec.linear.preconditioner.LEAST_RIDGE", 0.05)
        (saved := trainer()).fit(until=12)
    assert saved.engine.blocks[0].part(MetricState) is None
    resumed = trainer()
    resumed.optimizer.load_state_dict(saved.optimizer.state_dict())
    resumed.fit()
    assert resumed.task.worst_objective(resumed.optimizer) / resumed.task.optimum(True) - 1 < 1e-4


def test_a_worker_without_a_link_stays_where_it_is():
    x, y = standardized("breast_cancer")
    task = LinearTask(Objective.named("hinge", weight_decay=0.01), x, y, np.argsort(np.argsort(y)) * 16 // len(y), 16)
    trainer = Trainer(task, cases.network("one_link", 16), methods.Tracked(), TrainConfig(rounds=3000))
    trainer.fit(until=402)
    before = trainer.engine.blocks[0].x[0].clone()
    trainer.fit(until=415)
    same(trainer.engine.blocks[0].x[0], before)


@pytest.mark.parametrize(("name", "rounds"), [("held_matching", 1000), ("one_link", 3000)])
def test_it_certifies_where_workers_step_many_times_between_two_mixings(name, rounds):
    x, y = make_classification(640, 6, n_informative=4, n_redundant=0, flip_y=0.1, random_state=2)
    fitted = DecentralizedSVC(network=cases.network(name, 16), partition="label_sorted", rounds=rounds, tol=1e-3)
    assert fitted.fit(x, y).objective_ / svm_optimum(x, y, 0.01) - 1 <= fitted.certified_gap_ <= 1e-3


@pytest.mark.parametrize("name", ["rotating_star", "moving_hub"])
def test_the_pulled_probes_extrapolate_as_a_stars_leaves_do(name):
    mixing = MixingRate(cases.network(name, 16), pull_of=lambda rate, activity: 0.2)
    mixing.advance_to(300)
    assert mixing.pulled_rate > 0
