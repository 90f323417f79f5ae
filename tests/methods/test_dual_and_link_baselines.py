"""ADMM, exact diffusion, Push-Pull, ADOM and MSDA, against their rules with exact oracles and an exact solver."""

import numpy as np
import pytest
import torch

from tests.compressors.test_compressors import squared
from tests.helpers import linear, make, result, rows_of, same, toy, train, with_ones
from torchdec import methods, networks

N, R = 6, 0.5
X, Y = toy(N)
A, B = with_ones(X).reshape(N, 6, 4), Y.numpy().reshape(N, 6, 1)
H, C = A.mT @ A / 6 + R * np.eye(4), (A.mT @ B / 6)[..., 0]  # ∇F_i(x) = H_i x − C_i
L = np.linalg.eigvalsh(H).max()
PATH = networks.Cycle([torch.tensor([[0, 1, 2, 3, 4, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 0, 1, 2, 3, 4]])], N)
ONE_WAY = networks.Cycle([torch.tensor([[0, 1, 2, 3, 4, 5, 0, 0, 3], [1, 2, 3, 4, 5, 0, 2, 3, 2]])], N)
W = PATH.gossip_matrix(0).to_dense().numpy()
LOW, HIGH = np.linalg.eigvalsh(W)[[1, -1]]


def gradient(x):
    return (H @ x[..., None])[..., 0] - C


def conjugate(z, more=0):
    return np.linalg.solve(H + np.multiply.outer(more * np.ones(N), np.eye(4)), (z + C)[..., None])[..., 0]


def run(method, rounds, local_steps=1, network=PATH, lr=1 / L, **options):
    optimizer = make(
        method, linear(zero=True), network, rounds=rounds, local_steps=local_steps, weight_decay=R, lr=lr, **options
    )
    return train(optimizer, X, Y, loss=squared)


def test_admm_is_the_textbook_method_with_a_multiplier_on_each_link():
    rho = 0.3 * L * -W * (1 - np.eye(N))
    z, multiplier = np.zeros((2, N, N, 4))
    for _ in range(4):
        x = conjugate((rho[..., None] * z - multiplier).sum(axis=1), rho.sum(axis=1))
        z = (x[:, None] + x[None]) / 2
        multiplier += rho[..., None] * (x[:, None] - z)
    same(rows_of(run("admm", 4, 130)), torch.tensor(x), 1e-8)


def test_exact_diffusion():
    x = before = np.zeros((N, 4))
    for _ in range(10):
        psi = x - gradient(x) / L
        x, before = (np.eye(N) - W / 2) @ (psi + x - before), psi
    same(rows_of(run("exact_diffusion", 10)), torch.tensor(x), 1e-13)


def test_push_pull():
    links = np.eye(N)
    links[tuple(ONE_WAY.edge_index(0).flip(0))] = 1
    x = np.zeros((N, 4))
    y = gradient(x)
    for _ in range(10):
        new = links / links.sum(axis=1, keepdims=True) @ (x - 0.05 * y)
        x, y = new, links / links.sum(axis=0) @ y + gradient(new) - gradient(x)
    same(rows_of(run("push_pull", 10, network=ONE_WAY, lr=0.05)), torch.tensor(x), 1e-13)


def test_adom():
    kappa = HIGH / LOW
    alpha, eta, tau = 1 / (2 * L), 2 * (R * L) ** 0.5 / (7 * kappa), (R / L) ** 0.5 / (7 * kappa)
    z, z_f, m = np.zeros((3, N, 4))
    for _ in range(5):
        z_g = tau * z + (1 - tau) * z_f
        x = conjugate(z_g)
        delta = W @ (m - eta * x) / HIGH
        m, z, z_f = m - eta * x - delta, z + eta * alpha * (z_g - z) + delta, z_g - R / HIGH * W @ x
    same(rows_of(run("adom", 5, 80)), torch.tensor(x), 1e-9)


def test_msda_with_the_constants_of_its_paper_and_its_count_of_calls():
    gap, root = LOW / HIGH, (L / R) ** 0.5
    degree, c1, c2 = int(gap**-0.5), (1 - gap**0.5) / (1 + gap**0.5), (1 + gap) / (1 - gap)
    c = c1**degree
    eta, momentum = R * (1 + c**2) / (1 + c) ** 2, ((1 + c) * root - 1 + c) / ((1 + c) * root + 1 - c)
    values, vectors = np.linalg.eigh(W)
    chebyshev = np.polynomial.Chebyshev.basis(degree)
    p = (vectors * (1 - chebyshev(c2 * (1 - 2 * values / (LOW + HIGH))) / chebyshev(c2))) @ vectors.T
    z, y = np.zeros((2, N, 4))
    for _ in range(4):
        x = conjugate(z)
        new = z - eta * p @ x
        z, y = (1 + momentum) * new - momentum * y, new
    optimizer = run(methods.Msda(), 4 * degree, 80)
    same(rows_of(optimizer), torch.tensor(x), 1e-9)
    saved = optimizer.state_dict()
    assert (degree, saved["state"][0]["conjugate_calls"], saved["steps"] - saved["skipped"]) == (3, 4, 4 * 80)


@pytest.mark.parametrize(
    ("method", "network", "rounds", "local_steps", "options"),
    [
        ("admm", PATH, 150, 3, {}),
        ("admm", PATH, 200, 3, {"overlap": True}),
        ("exact_diffusion", PATH, 400, 1, {}),
        ("push_pull", ONE_WAY, 1200, 1, {}),
        ("push_pull", networks.LinkLoss(ONE_WAY, 0.1), 1500, 1, {"overlap": True}),
        ("adom", networks.LinkLoss(networks.Complete(N), 0.05), 800, 2, {}),
        (methods.Msda(), PATH, 200, 12, {}),
    ],
    ids=lambda value: getattr(value, "name", None),
)
@pytest.mark.filterwarnings("ignore:The method 'msda' takes")
def test_they_solve_ridge_regression_without_a_given_lr(method, network, rounds, local_steps, options):
    optimum = torch.tensor(np.linalg.solve(H.sum(axis=0), C.sum(axis=0)))
    same(rows_of(run(method, rounds, local_steps, network, lr=None, **options)), optimum.expand(N, 4), 1e-5)


def test_msda_says_when_most_rounds_are_silent():
    with pytest.warns(UserWarning, match="takes 14 local steps for each gradient of the conjugate"):
        assert run(methods.Msda(), 11).bytes_sent == 0


def test_the_command_counts_the_inner_gradient_calls(command):
    found = result(
        command("method=msda problem=logistic problem.weight_decay=0.1 network=ring network.num_workers=8 rounds=120")
    )
    assert found["certified_gap"] < 1e-3
    assert found["gradient_calls"] == 256 * 120 // 2  # Chebyshev's polynomial takes two exchanges.
