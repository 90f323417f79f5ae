"""Both forms of `tracked`: against a transcription of its page, and against the inequalities of its proof."""

import copy

import numpy as np
import pytest
import torch

from experiments import cases, divergence
from tests.helpers import linear, make, rows_of, same, standardized, svm_objective, svm_optimum, toy, train, with_ones
from tests.linear.test_proximal_solver import metric_of
from torchdec import DecentralizedOptimizer, DecentralizedSVC, methods, networks
from torchdec.linear import threads
from torchdec.linear.task import LinearTask
from torchdec.methods import link_mixing, tracked_proximal
from torchdec.methods.mixing_speed import MixingRate
from torchdec.mixing import link_state
from torchdec.tasks.config import TrainConfig
from torchdec.tasks.objective import Objective
from torchdec.trainer.trainer import Trainer

N = 6
PATH = torch.tensor([[*range(N - 1), *range(1, N)], [*range(1, N), *range(N - 1)]])
NETWORKS = {
    "periodic": lambda: divergence.network_of(divergence.KNOWN["six workers"]),
    "lossy": lambda: networks.LinkLoss(networks.Ring(N), 0.4),
    "star": lambda: networks.RotatingStar(N),
    "ring": lambda: networks.Ring(N),
    "path": lambda: networks.Cycle([PATH], N),
    "complete": lambda: networks.Complete(N),
    "one link": lambda: cases.network("one_link", N),
    "held": lambda: networks.Cycle([PATH] * 14 + [networks.Ring(N).edge_index(0)] * 3, N),
}
every_network = pytest.mark.parametrize("name", NETWORKS)
with_momentum = pytest.mark.parametrize("name", [name for name in NETWORKS if name != "complete"])
CANCER = {"data": "breast_cancer", "weight_decay": 0.01}


class Exchange:
    """The exchange, link by link."""

    def __init__(self, network):
        self.mu, self.weight, self.age, self.lasted, self.is_fixed = {}, {}, {}, 0, network.period == 1

    def follow(self, links):
        """Finds the weights and the momentum of the round that begins."""
        arcs = [(i, j) for a, b in zip(links.first, links.second, strict=True) for i, j in ((a, b), (b, a))]
        self.degree = d = np.bincount([i for i, _ in arcs], minlength=N)
        self.w = {(i, j): 1.4 / (d[i] + d[j]) for i, j in arcs}
        self.lasted = self.lasted + 1 if self.w == self.weight else 0
        laplacian = np.zeros((N, N))
        for (i, j), w in self.w.items():
            laplacian[i, [i, j]] += w, -w
        second = float(f"{np.linalg.eigvalsh(laplacian)[1]:.4g}")
        self.momentum = 0.5
        if (self.is_fixed or self.lasted >= 8) and second > 1e-9:
            self.momentum = max(0.5, 1 - float(f"{1.6 * (second * 0.7 * N / np.trace(laplacian)) ** 0.5:.4g}"))

    def __call__(self, links, x, g, y, eta):
        """Changes x and y, and returns how far x has moved and each worker's total weight."""
        self.follow(links)
        w, arcs = self.w, list(self.w)
        momentum = 0 if len(arcs) > 4 * N and self.degree.min() >= 0.75 * (N - 1) else self.momentum
        theta = {arc: momentum * min(1, self.weight.get(arc, 0) / w[arc]) ** 0.5 for arc in arcs}
        self.sent = o = {(i, j): np.array([x[i], g[i] - y[i]]) + theta[i, j] * self.mu.get((i, j), 0) for i, j in arcs}
        moved, total = np.zeros_like(x), np.zeros(N)
        for i, j in arcs:
            moved[i] += eta[i] * w[i, j] * (o[j, i][0] - o[i, j][0]) / max(eta[i], eta[j])
            y[i] += w[i, j] * (o[i, j][1] - o[j, i][1])
            total[i] += w[i, j]
        x += moved
        self.mu = {(i, j): np.array([x[i], g[i] - y[i]]) - o[j, i] for i, j in arcs}
        self.weight, self.age = w, {arc: self.age.get(arc, 0) + 1 for arc in arcs}
        return moved, total


def shortened(v, longest, h=None):
    length = np.sqrt(v @ (v if h is None else h @ v))
    return v * min(1, longest / length) if length else v


@every_network
def test_the_gradient_form_against_a_transcription(name):
    network, (rows, labels), K, T, lr, r, l1 = NETWORKS[name](), toy(N), 40, 3, 2.0, 0.02, 0.01
    optimizer = make("tracked", linear(zero=True), network, rounds=K, local_steps=T, lr=lr, weight_decay=r, l1=l1)
    a = (labels.numpy()[:, None] * with_ones(rows)).reshape(N, -1, 4)
    (x, y, s), size, exchange = np.zeros((3, N, 4)), np.zeros(N), Exchange(network)
    for k in range(K):
        eta = lr * (1 - k / K) ** 2 / ((1 + k / 150) ** 0.5 + 6 * k / K + lr * T * r * k / 4)
        mean = 0
        for _ in range(T):
            gradient = -(a * (a @ x[:, :, None] < 1)).mean(axis=1)
            v = x - eta * (0.2 * gradient + 0.8 * s - y)
            x, mean = np.sign(v) * np.maximum(abs(v) - eta * l1, 0) / (1 + eta * r), mean + gradient / T
        s = s + 0.15 * (mean - s)
        if k < 20:
            size = np.maximum(size, np.linalg.norm(s, axis=1) / (1 - 0.85 ** (k + 1)))
        moved, total = exchange(network.links(k), x, s, y, np.ones(N))
        for i in np.flatnonzero(total):
            x[i] += shortened(max(0, 0.7 / total[i] - 1) * moved[i], 30 * T * size[i] * eta**2 / lr)
        heard = size.copy()
        for (i, j), w in exchange.weight.items():
            low, high = sorted(exchange.degree[[i, j]])
            heard[i] = max(heard[i], size[j])
            if exchange.age[i, j] >= 3 and low >= 2 and exchange.momentum == 0.5:
                pull = 0.2 * low / high * (exchange.sent[i, j][0] - exchange.sent[j, i][0]) / (eta * T)
                y[i] -= w * shortened(pull, 0.1 * max(size[i], size[j]))
        size = heard
    same(rows_of(train(optimizer, rows, labels)), torch.from_numpy(x), 1e-9)


def proximal_run(name, loss="hinge", r=0.05):
    x, y = (t.numpy() for t in toy(N))
    targets = (y > 0) * 1 if loss == "hinge" else y + x[:, 1]
    task = LinearTask(Objective.named(loss, weight_decay=r), x * [1, 5, 0.3], targets, np.arange(6 * N) // 6, N)
    return Trainer(task, NETWORKS[name](), methods.Tracked(), TrainConfig(rounds=60, local_steps=1, dtype="float64"))


@every_network
@pytest.mark.parametrize("budget", [1.0, 1e-3])
def test_the_proximal_form_against_a_transcription(name, budget, monkeypatch):
    trainer = proximal_run(name)
    trainer.solver._distance = budget  # With a small one, the limits on the extra moves bind.
    trainer.fit()
    task, r, network = trainer.task, 0.05, trainer.optimizer.network
    h = metric_of(trainer.solver.shards)
    inverse, a, t = np.linalg.inv(h), with_ones(task.features).reshape(N, 6, 4), 2.0 * task.targets.reshape(N, 6) - 1
    unit = 1 / np.mean([row @ inverse @ row for row in a.reshape(-1, 4)])
    largest = min(1000 * unit * 6, 0.25 / (r * np.linalg.eigvalsh(inverse).max()))
    x, y, g, answer, answer_trail, y_trail = np.zeros((6, N, 4))
    beta, contacts, exchange = np.zeros((N, 6)), np.zeros(N), Exchange(network)

    def pull_of(rate, gamma, product=0.2):
        return np.clip((0.25 - rate) / 0.08, 0, 1) * min(0.3, product / gamma)

    def probed(rate, activity):
        gamma = 1.6 * min(1, rate / (0.16 * activity)) ** 0.7
        return gamma * pull_of(rate, gamma)

    mixing = MixingRate(network, pull_of=probed)

    def settings(last, k):
        mixing.advance_to(last)
        activity, damping = mixing.activity, 1 - exchange.momentum
        quickness = min(1, mixing.rate / (0.16 * activity))
        usual, safe = 1.6 * quickness**0.7, max(1.6 * min(1, mixing.rate / 0.16) ** 2, 0.15)
        drift = np.clip(-mixing.pulled_rate / 0.02, 0, 1)
        gamma = min(
            usual ** (1 - drift) * min(safe, usual) ** drift, 1.6 / (1 + activity * k / 150) ** 0.5, 3.5 * damping
        )
        return gamma, quickness**0.5 if damping == 0.5 else (0.5 / damping) ** 0.6, activity

    exchange.follow(network.links(0))
    gamma, speed, _ = settings(0, 0)
    eta, mixed = np.full((2, N), min(24 * max(speed, 1) * unit, largest))
    for k in range(60):
        links = network.links(k)
        active = np.isin(np.arange(N), [links.first, links.second])
        change_of_eta, epsilon = 1 - 0.12 / (1 + k / 150) ** 2, budget / (1 + k / 200)
        for i in range(N):
            if active[i]:
                p, q = 0.24 * speed**0.5 * (answer - answer_trail)[i], eta[i] * (y - y_trail)[i]
                lead = (p @ h @ p - q @ h @ q) / ((p @ h @ p + q @ h @ q) or 1)
                most = min(largest, eta[i] / change_of_eta ** (4 if speed == 1 else 1))
                eta[i] = min(most, max(mixed[i] * (1 + 0.12 * lead), eta[i] * change_of_eta))
                answer_trail[i] += (answer - answer_trail)[i] / (1 + (0.6 if speed == 1 else 1) * contacts[i])
                y_trail[i] += (y - y_trail)[i] / (1 + (0.6 if speed == 1 else 1) * contacts[i])
            step = -gamma * eta[i] * (g[i] - y[i] + r * inverse @ x[i])
            x[i] += step if active[i] else step - shortened(step, 16 * epsilon, h)
            for j in range(6 * active[i]):
                direction = inverse @ a[i, j] / 6
                wanted = beta[i, j] + (a[i, j] @ x[i] - t[i, j]) / (eta[i] * a[i, j] @ direction)
                change = np.clip(wanted, min(-t[i, j], 0), max(-t[i, j], 0)) - beta[i, j]
                beta[i, j], x[i], g[i] = (
                    beta[i, j] + change,
                    x[i] - eta[i] * change * direction,
                    g[i] + change * direction,
                )
        moved, total = exchange(links, x, g, y, eta)
        mixed = eta.copy()
        gamma, speed, activity = settings(k, k + 1)
        pull = pull_of(mixing.rate, gamma, 0.2 if mixing.pulled_rate > 0 else 0.04) * (exchange.momentum == 0.5)
        for (i, j), w in exchange.weight.items():
            difference = exchange.sent[i, j][0] - exchange.sent[j, i][0]
            y[i] -= w * pull * shortened(difference, epsilon, h) / max(eta[i], eta[j])
            mixed[i] += w / 1.4 * (eta[j] - eta[i])
        for i in np.flatnonzero(active):
            x[i] += shortened((2 - activity) * max(0, 0.7 / total[i] - 1) * moved[i], epsilon / 2, h)
            answer[i] += (x[i] - answer[i]) / (1 + contacts[i] / 12)
            contacts[i] += 1
    same(rows_of(trainer.optimizer), torch.from_numpy(answer), 1e-8)


def link_energy(stored, table, eta, h):
    """B of the proof, from what a checkpoint would hold."""
    if not stored or not len(stored["worker"]):
        return 0.0
    arcs = list(zip(stored["worker"].tolist(), stored["neighbour"].tolist(), strict=True))
    mu, weight = (dict(zip(arcs, stored[name].numpy(), strict=True)) for name in (f"vector {table}", "weight"))
    links = [(i, j) for i, j in arcs if i < j]
    roots = np.array([[weight[i, j] / max(eta[i], eta[j])] for i, j in links]) ** 0.5
    differences = roots * [np.eye(N)[i] - np.eye(N)[j] for i, j in links]
    psi = roots * [mu[i, j] - mu[j, i] for i, j in links]
    return np.vdot(psi @ h, np.linalg.solve(2 * np.eye(len(links)) - differences * eta @ differences.T, psi))


def assert_the_exchange_dissipates(monkeypatch, h):
    """Checks inequality (3), for x and for the tracker, in every later exchange. Returns a list of those checked."""
    mix, checked, last = link_mixing.LinkMixing._mix, [], {}

    def square(v):
        return np.einsum("...i,ij,...j->...", v, h, v)

    def watched(self, block, message, neighbours, gradient, **shares):
        etas = (block.state.eta.numpy()[:, 0] if shares else np.ones(N), np.ones(N))

        def measure(stored):
            values = (block.x.numpy(), (gradient - block.state.y).numpy())
            links = [link_energy(stored, table, eta, h) for table, eta in enumerate(etas)]
            return np.array([(square(v) / eta).sum() / 2 for v, eta in zip(values, etas, strict=True)]), np.array(links)

        workers, links = measure(last.get(block))
        moved = mix(self, block, message, neighbours, gradient, **shares)
        last[block] = link_state.stored(block.link_state)
        new_workers, new_links = measure(last[block])
        change, theta = new_workers - workers + (new_links - links) / 2, self._momentum(block)
        assert (change <= -(1 / 6 if theta == 0.5 else 1 - theta**2) * links / 2 + 1e-12).all()
        assert block.state.y.sum(dim=0).abs().max() < 1e-12
        checked.append(change)
        return moved

    monkeypatch.setattr(link_mixing.LinkMixing, "_mix", watched)
    return checked


@with_momentum
@pytest.mark.parametrize(("loss", "r"), [("hinge", 0.05), ("absolute", 0.0)])
def test_the_proximal_forms_inequalities_hold_in_every_round(name, loss, r, monkeypatch):
    trainer, run, etas = proximal_run(name, loss, r), threads.run, []
    shards = trainer.solver.shards
    h, a, t = metric_of(shards), with_ones(trainer.task.features).reshape(N, 6, 4), shards.targets.reshape(N, 6)
    low, high = shards.dual_bounds.T.reshape(2, N, 6)
    z = np.random.default_rng(0).normal(size=(1, 4)).repeat(N, axis=0)  # They hold for any point in the place of x*.

    def inner(u, v):
        return np.einsum("ni,ij,nj->n", u, h, v)

    def model(beta, x):
        return (beta * ((a @ x[:, :, None])[:, :, 0] - t)).mean(axis=1).sum()

    def f(x):
        return model(np.where((a @ x[:, :, None])[:, :, 0] > t, high, low), x)

    def watched(kernel, count, shards, passes, seed, gamma, is_active, *arrays):
        eta, x, y, g, beta, _ = copy.deepcopy(arrays)
        moved = copy.deepcopy(arrays)
        run(kernel, count, shards, 0, seed, gamma, is_active, *moved)
        run(kernel, count, shards, passes, seed, gamma, is_active, *arrays)
        eta, u, new, new_beta = eta[:, 0], moved[1], arrays[1], arrays[4]

        def half_square(v):
            return (inner(v, v) / eta).sum() / 2

        at_z = g - y + r * z @ np.linalg.inv(h)
        gap = f(x) + r / 2 * (x * x).sum() - f(z) - r / 2 * (z * z).sum()
        slack = f(x) - model(beta, x) + inner(x - x.mean(axis=0), y).sum()
        bound = gamma * (slack - gap) - half_square(u - x) / 4 + 1.25 * gamma**2 * eta @ inner(at_z, at_z)
        assert half_square(u - z) - half_square(x - z) <= bound + 1e-10  # (1)
        change = half_square(new - z) - model(new_beta, z) - half_square(u - z) + model(beta, z)
        assert change <= -half_square(new - u) / 6 + 1e-10  # (2), for six moves
        etas.append(eta)

    monkeypatch.setattr(threads, "run", watched)
    checked = assert_the_exchange_dissipates(monkeypatch, h)
    trainer.fit()
    assert len(checked) == len(etas) == 60
    least = 1 - tracked_proximal.ADAPTATION / (1 + np.arange(1, 60) / tracked_proximal.ADAPTATION_ROUNDS) ** 2
    changes = np.array(etas[1:]) / etas[:-1]
    assert ((least[:, None] - 1e-12 <= changes) & (changes <= least[:, None] ** -4 + 1e-12)).all()


@with_momentum
def test_the_gradient_forms_exchange_dissipates(name, monkeypatch):
    checked = assert_the_exchange_dissipates(monkeypatch, np.eye(4))
    train(make("tracked", network=NETWORKS[name](), rounds=40), *toy(N))
    assert len(checked) == 40
    assert (np.min(checked, axis=0) < -1e-3).all()


def test_without_link_momentum_it_keeps_no_vector_for_a_link_and_converges():
    x, y = toy(N)
    optimizer = train(make(methods.Tracked(link_momentum=False), network=networks.Ring(N), rounds=300), x, y)
    assert set(optimizer.state_dict()["links"][0]) == {"worker", "neighbour", "weight", "age"}
    assert svm_objective(rows_of(optimizer), x, y, 0.1).max() < 1.001 * svm_optimum(x, y, 0.1)


def schedules():
    random = np.random.default_rng(0)
    drawn = [divergence.random_schedule(8, random) for _ in range(2)]
    return [*divergence.KNOWN.values(), *drawn, divergence.mutated(divergence.KNOWN["eight workers"], random)]


@pytest.mark.parametrize("schedule", schedules())
@pytest.mark.parametrize("run", ["tracked, proximal", "tracked, gradients"])
def test_it_converges_on_periodic_networks(run, schedule):
    assert divergence.final_gap(run, CANCER, schedule, 1200) < 1e-3


@pytest.mark.parametrize(
    ("method", "network", "r"), [("adaptive", "six workers", 0.01), ("damped", "eight workers", 0.1)]
)
def test_a_method_that_diverges_stops_early_and_names_tracked(method, network, r):
    network = divergence.network_of(divergence.KNOWN[network])
    svc = DecentralizedSVC(weight_decay=r, network=network, partition="label_sorted", method=method, rounds=8000, tol=0)
    with pytest.raises(FloatingPointError, match=r"Training diverges.*use the method 'tracked'"):
        svc.fit(*standardized("breast_cancer"))


def test_it_converges_where_workers_are_mostly_idle():
    matchings = networks.RandomMatching(8)
    network = networks.FromFunction(
        lambda k: matchings.edge_index(k // 3)[:, matchings.edge_index(k // 3).sum(0) % 2 == k % 2], 8
    )
    x, y = standardized("breast_cancer")
    svc = DecentralizedSVC(weight_decay=0.1, network=network, partition="label_sorted").fit(x, y)
    assert svc.objective_ / svm_optimum(x, y, 0.1) - 1 <= svc.certified_gap_ <= 1e-3


def test_an_optimizer_that_names_no_method_goes_on_with_the_one_that_saved():
    def unnamed():
        return DecentralizedOptimizer(linear(), networks.Ring(4), rounds=10, local_steps=3, weight_decay=0.1)

    for name in ("damped", "tracked"):
        optimizer = unnamed()
        assert optimizer.method.name == "tracked"
        optimizer.load_state_dict(train(make(name), *toy(), steps=13).state_dict())
        assert optimizer.method.name == name
        same(rows_of(train(optimizer, *toy())), rows_of(train(make(name), *toy())))
    with pytest.raises(ValueError, match="another model, network or method"):
        optimizer.load_state_dict(make("damped", network=networks.Star(4)).state_dict())
    assert optimizer.state_dict()["setup"]["method"] == {"name": "tracked"}
    with pytest.raises(ValueError, match="another model, network or method"):
        make("tracked").load_state_dict(make("damped").state_dict())


def test_groups_with_different_weight_decay_reach_the_optimum():
    x, y = toy(4, rows=20)
    groups = [{"params": "weight"}, {"params": "bias", "weight_decay": 0.0}]
    optimizer = train(make("tracked", params=groups, rounds=400, weight_decay=0.5), x + 1, y)
    exact = DecentralizedSVC(weight_decay=0.5, penalize_bias=False, method="adaptive", tol=1e-7).fit(x + 1, y)
    np.testing.assert_allclose(rows_of(optimizer)[:, :3], exact.coef_.repeat(4, axis=0), atol=5e-3)


class Empty(methods.Tracked):
    pass


def test_a_subclass_has_the_proximal_form_with_its_own_changes():
    labels = []

    class Watching(Empty):
        def send(self, block, clock):
            labels.append((message := super().send(block, clock)).labels)
            return message

    class OwnStep(Empty):
        def local_step(self, block, clock):
            return super().local_step(block, clock)

    kinds = (methods.Tracked(), Empty(), Watching(), OwnStep(), methods.Tracked(proximal=False))
    parent, empty, watching, own_step, gradients = (
        DecentralizedSVC(method=m).fit(*toy()).coef_.tolist() for m in kinds
    )
    assert parent == empty == watching != own_step == gradients
    assert set(labels) == {("parameters", "gradients", "control")}


@pytest.mark.parametrize("schedule", divergence.KNOWN)
def test_with_late_messages_it_certifies_on_periodic_networks(schedule):
    x, y = standardized("breast_cancer")
    network = divergence.network_of(divergence.KNOWN[schedule])
    workers = np.argsort(np.argsort(y)) * network.num_workers // len(y)
    task = LinearTask(Objective.named("hinge", weight_decay=0.1), x, y, workers, network.num_workers)
    trainer = Trainer(task, network, methods.Tracked(), TrainConfig(rounds=1000, tolerance=1e-3, overlap=True))
    trainer.fit()
    assert svm_objective(rows_of(trainer.optimizer), x, y, 0.1).max() < 1.001 * svm_optimum(x, y, 0.1)
