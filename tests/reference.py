"""Literal NumPy transcriptions, line by line and with nothing folded, as oracles for the methods."""

import numpy as np


def algorithm_1(subgradient, matrices, x0, r, chi, T):
    """Yields (x_a, z) after each iteration, with the appendix's constants."""
    r_x, r_yz = 2 * r / 3, 3 / r
    tau_x, eta_y, eta_z = r_x / 2, 1 / (4 * r_yz), 1 / (10 * r_yz * chi**2)

    def alpha(k):
        return 3 / (k + 3)

    x = x_before = x_tilde = x_bar = x0
    y = z = m = y_bar = z_bar = np.zeros_like(x0)
    history = []
    for k, W in enumerate(matrices):
        gamma, beta, theta = (k + 2) / (k + 3), r_x, 1 / (2 * r_yz)
        tau = tau_x / alpha(k)
        eta_x, sigma = 1 / (tau * T), tau / (2 * tau + beta)
        y_under, z_under = alpha(k) * y + (1 - alpha(k)) * y_bar, alpha(k) * z + (1 - alpha(k)) * z_bar
        g_y = g_z = r_yz * (y_under + z_under)
        g_tilde, g_hat = W @ g_z, W @ (g_z + m)
        x_hat = x + gamma * (x_tilde - x_before)
        y_next, z = y - eta_y / alpha(k) * (g_y + x_hat), z - eta_z / alpha(k) * g_hat
        y_bar, z_bar = y_under + alpha(k) * (y_next - y), z_under - theta * g_tilde
        m = (eta_z / alpha(k)) / (eta_z / alpha(k + 1)) * (m + g_z - g_hat)
        y, inner = y_next, [x]
        for _ in range(T):
            inner.append((inner[-1] - eta_x * (subgradient(inner[-1]) - y - tau * x)) / (1 + eta_x * (beta + tau)))
        x_tilde = np.mean(inner[1:], axis=0)
        x_before, x = x, sigma * inner[-1] + (1 - sigma) * x_tilde
        x_bar = alpha(k) * x_tilde + (1 - alpha(k)) * x_bar
        history.append(x_bar)
        weights = [alpha(j - 1) ** -2 + 1 / alpha(j) - alpha(j) ** -2 for j in range(1, k + 1)] + [alpha(k) ** -2]
        yield np.average(history, axis=0, weights=weights), z


def damped(subgradient, matrices, x, lr, r, l1, T):
    """The equations of the docstring, with dense matrices."""

    def zero_sums(off):
        return off - np.diag(off.sum(1))

    K, y, m, age, oldest = len(matrices), 0 * x, 0 * x, np.ones(len(x)), np.ones(len(x))
    momentum = 0 * x
    for k, W in enumerate(matrices):
        eta, x0 = lr * (1 - k / K) ** 2 / (1 + 6 * k / K + lr * T * r * k / 4), x
        for _ in range(T):
            v = x - eta * (subgradient(x) - y)
            x = np.sign(v) * np.maximum(np.abs(v) - eta * l1, 0) / (1 + eta * r)
        d = np.diag(W)
        off = (W - np.diag(d)) * np.minimum(1, 4 / 3 / np.maximum(d[:, None] + d, 1e-9))
        s, lasting = np.maximum(age, oldest / 8), np.all(matrices[max(k - 2, 0) : k + 1], axis=0)
        V, W = zero_sums(off * lasting / np.maximum(s[:, None], s)), zero_sums(off)
        q = x - x0 + m
        y, m = y - (0.5 * V @ x + 0.25 * W @ q) / (eta * T), 0.85 * (q - W @ q)
        x = x - np.maximum(1, 0.5 / np.maximum(np.diag(W), 1e-9))[:, None] * (W @ x)
        momentum = 0.85 * momentum + 0.1 * (x - x0)
        x = x + momentum
        age = age * (1 - np.diag(W)) + 1
        oldest = np.maximum(oldest, age)
    return x


def adom_plus(gradient, matrices, x, L, mu, chi, sadom=False):
    tau2, alpha, nu, beta, delta = np.sqrt(mu / L), mu / 2, mu / 2, 1 / (2 * L), 1 / (17 * L)
    tau1, eta, sigma2 = 1 / (1 / tau2 + 0.5), 1 / (L * tau2), tau2 / (16 * chi)
    if sadom:
        alpha, eta, sigma2, delta = mu / 4, 1 / (3 * L * tau2), np.sqrt(mu / (2 * L)) / (16 * chi), 1 / (32 * L)
    sigma1, theta, gamma = 1 / (1 / sigma2 + 0.5), nu / (4 * sigma2), nu / (14 * sigma2 * chi**2)
    x_f, y, y_f, z, z_f, m = x, *np.zeros((5, *x.shape))
    for W in matrices:
        x_g, y_g, z_g = tau1 * x + (1 - tau1) * x_f, sigma1 * y + (1 - sigma1) * y_f, sigma1 * z + (1 - sigma1) * z_f
        G = gradient(x_g) + mu * x_g - nu * x_g
        system = np.array([[1 + eta * alpha, -eta], [theta, 1 + theta * beta]])
        known = np.stack([x + eta * alpha * x_g - eta * G, y + theta * beta * G - theta * (y_g + z_g) / nu])
        x_next, y_next = np.tensordot(np.linalg.inv(system), known, 1)
        x_f, y_f, x, y = x_g + tau2 * (x_next - x), y_g + sigma2 * (y_next - y), x_next, y_next
        q = gamma * (y_g + z_g) / nu + m
        z, m, z_f = z + gamma * delta * (z_g - z) - W @ q, q - W @ q, z_g - 0.5 * W @ (y_g + z_g)
    return x_f


def push(subgradient, adjacencies, u, lr, T):
    """adjacency[i, j] is 1 if j sends to i."""
    w = np.ones((len(u), 1))
    for adjacency in adjacencies:
        for _ in range(T):
            u = u - lr * subgradient(u / w)
        A = adjacency + np.eye(len(u))
        u, w = A / A.sum(0) @ u, A / A.sum(0) @ w
    return u / w


def hinge_subgradient(x, y, n, l1=0.0):
    """Of each worker's mean hinge loss, for n equal consecutive shards."""
    signed = (np.asarray(y)[:, None] * np.column_stack([x, np.ones(len(x))])).reshape(n, len(x) // n, -1)
    return lambda w: -((np.einsum("nrd,nd->nr", signed, w) < 1)[..., None] * signed).mean(1) + l1 * np.sign(w)


def tight_chi(matrices):
    n = len(matrices[0])
    return 1 / (1 - max(np.linalg.norm(np.eye(n) - 1 / n - W, 2) for W in matrices) ** 2)


def corrected(subgradient, matrices, x, lr, T):
    """The equations of the docstring around RMSprop, with dense matrices."""
    p, y, s, v = np.zeros((4, *x.shape))
    for k, W in enumerate(matrices):
        for _ in range(T):
            g = subgradient(x) - y
            x, s, v = x - p / T, s + 0.2 * g / T, 0.99 * v + 0.01 * g**2
            x = x - lr * g / (np.sqrt(v) + 1e-8)
        v, d = v - W @ v, np.diag(W)
        off = (W - np.diag(d)) * np.minimum(1, 4 / 3 / np.maximum(d[:, None] + d, 1e-9))
        pulls = off * np.where(np.all(matrices[max(k - 2, 0) : k + 1], axis=0), 0.95, 0.2)
        W, V = (links - np.diag(links.sum(1)) for links in (off, pulls))
        p, x, y, s = 0.9 * (p + V @ x), x - W @ x, y + 0.02 * W @ s, 0.8 * s
    return x
