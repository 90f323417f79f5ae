"""The baselines' published recursions, whole iterations at a time, in NumPy. g is ∇F, and each yields its answers."""

import itertools

import numpy as np


def spectrum(W):
    return np.linalg.eigvalsh(W)[[1, -1]]


def chebyshev(W):
    """P, its least and largest non-zero eigenvalue, and its degree."""
    (low, high), eye = spectrum(W), np.eye(len(W))
    c2, B, N = (high + low) / (high - low), eye - 2 * W / (high + low), int(np.sqrt(high / low))
    a, v = [1, c2], [eye, c2 * B]
    for _ in range(N - 1):
        a, v = [a[1], 2 * c2 * a[1] - a[0]], [v[1], 2 * c2 * B @ v[1] - v[0]]
    c1 = ((np.sqrt(high / low) - 1) / (np.sqrt(high / low) + 1)) ** N
    return eye - v[1] / a[1], (1 - c1) ** 2 / (1 + c1**2), (1 + c1) ** 2 / (1 + c1**2), N


def extra(g, W, x, eta, r, T):
    A = np.eye(len(W)) - W
    before, x = x, A @ x - eta * g(x)
    while True:
        yield 1, x
        before, x = x, x + A @ x - (before + A @ before) / 2 - eta * (g(x) - g(before))


def nids(g, W, x, eta, r, T):
    before, x = x, x - eta * g(x)
    while True:
        yield 1, x
        v = 2 * x - before - eta * (g(x) - g(before))
        before, x = x, v - W @ v / 2


def diging(g, W, x, eta, r, T):
    y = g(x)
    while True:
        before, x = x, x - W @ x - eta * y
        y = y - W @ y + g(x) - g(before)
        yield 1, x


def sonata(g, W, x, eta, r, T):
    C, y, phi = (W != 0) / (W != 0).sum(0), g(x), np.ones((len(x), 1))
    while True:
        before, x = x, C @ (phi * (x - 0.2 * eta * y)) / (C @ phi)
        y, phi = (C @ (phi * y) + g(x) - g(before)) / (C @ phi), C @ phi
        yield 1, x


def apm_c(g, W, x, eta, mu, T):
    W, L = W / max(1, spectrum(W)[1]), 1 / eta
    sigma, before, theta = 1 - spectrum(W)[0], x, np.sqrt(mu / L) or 1.0
    e, earlier = (1 - np.sqrt(1 - sigma**2)) / (1 + np.sqrt(1 - sigma**2)), theta
    for k in itertools.count():
        y = x + (L * theta - mu) / (L - mu) * (1 - earlier) / earlier * (x - before)
        z = v = last = y - g(y) / L
        N = max(1, int(np.ceil((k * theta if mu else np.log(k or 1)) / np.sqrt(1 - sigma))))
        for _ in range(N):
            last, v = v, (1 + e) * (v - W @ v) - e * last
        nu = (1 - theta) ** (k + 1) if mu else theta**2
        before, x = x, (L * nu * z + 10 * L * v) / (L * nu + 10 * L)
        earlier, theta = theta, theta if mu else np.roots([1, theta**2, -(theta**2)]).max()
        yield N, x


def acc_gt(g, W, x, eta, mu, T):
    A, theta, z, y, s = np.eye(len(W)) - W, np.sqrt(mu * eta) / 2 or 1.0, x, x, g(x)
    while True:
        a = mu * eta / theta
        z = (A @ (a * y + z) - eta / theta * s) / (1 + a)
        x = theta * z + (1 - theta) * A @ x
        theta = theta if mu else np.roots([1, theta**2, -(theta**2)]).max()
        before, y = y, theta * z + (1 - theta) * x
        s = A @ s + g(y) - g(before)
        yield 1, x


def opapc(g, W, x, lr, mu, T):
    P, low, high, N = chebyshev(W)
    tau, x_f, y = min(1, np.sqrt(mu * lr * high / low) / 2), x, 0 * x
    eta = lr / (4 * tau)
    while True:
        x_g = tau * x + (1 - tau) * x_f
        v = x - eta * (g(x_g) - mu * x_g)
        y = y + P @ ((v - eta * y) / (1 + eta * mu)) / (eta * high)
        before, x = x, (v - eta * y) / (1 + eta * mu)
        x_f = x_g + 2 * tau / (2 - tau) * (x - before)
        yield N, x_f


def mspd(g, W, x, lr, r, T):
    P, low, high, N = chebyshev(W)
    eta, before, y, history = lr * np.sqrt(low / high), x, 0 * x, []
    while True:
        y, u = y - P @ (2 * x - before) / (eta * high), x
        for t in range(T):
            u = (t * u + 2 * (x - eta * (g(u) - y))) / (t + 2)
        before, x = x, u
        history.append(x)
        yield N, np.mean(history, axis=0)


def dcs(g, W, x, lr, r, T, strongly_convex=False, one_exchange=False):
    norm, y, before, x_hat, history = spectrum(W)[1], 0 * x, x, x, []
    if one_exchange:
        values, vectors = np.linalg.eigh(W)
        W, norm = vectors * np.sqrt(np.where(values > 1e-9, values, 0)) @ vectors.T, np.sqrt(norm)
    for k in itertools.count(1):
        alpha, theta, eta, tau = 1, 1, 2 * norm / lr, norm * lr
        if strongly_convex:
            alpha, theta, eta, tau = k / (k + 1), k + 1, k * r / 2, 4 * norm**2 / ((k + 1) * r)
        y, inner = y + W @ (x + alpha * (x_hat - before)) / tau, [x]
        for t in range(1, T + 1):
            beta = (t + 1) * r / (2 * eta) + (t - 1) / 2 if strongly_convex else t / 2
            inner.append((x + beta * inner[-1] - (W @ y + g(inner[-1])) / eta) / (1 + beta))
        before, x = x, inner[-1]
        x_hat = np.average(inner[1:], axis=0, weights=np.arange(1, T + 1) + (not strongly_convex))
        history.append((theta, x_hat))
        yield 2 - one_exchange, sum(weight * point for weight, point in history) / sum(weight for weight, _ in history)


def proxskip(g, W, x, eta, r, T):
    h = 0 * x
    while True:
        for _ in range(T):
            x = x - eta * (g(x) - h) / (1 + eta * r)
        x, h = x - W @ x, h - 0.25 * W @ x / (eta * T)
        yield 1, x


def k_gt(g, W, x, eta, r, T, outer_step):
    c = 0 * x
    while True:
        u = x
        for _ in range(T):
            u = u - eta * (g(u) + c) / (1 + eta * r)
        x, c = (np.eye(len(W)) - W) @ (x + outer_step * (u - x)), c - W @ (x - u) / (T * eta)
        yield 1, x


def qg_momentum(g, W, x, eta, r, T):
    m = 0 * x
    while True:
        before = x
        for _ in range(T):
            x = x - eta * (g(x) + 0.9 * m) / (1 + eta * r)
        x = x - W @ x
        m = 0.9 * m + 0.1 * (before - x) / (eta * T)
        yield 1, x
