"""Eigenvalues of gossip matrices: dense for small networks, never dense for large ones."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from torchdec.networks.links import Links, components

_DENSE_UP_TO = 200
# Lanczos is quick on well-connected graphs. On rings and paths it crawls, but there factorising is cheap.
_RESTARTS = 60


def largest_eigenvalue(links: Links, n: int) -> float:
    if n <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(_dense(links, n))[-1])
    w = links.matrix(n)
    try:
        return float(_eigenvalues(w, which="LA", maxiter=_RESTARTS)[0])
    except ArpackNoConvergence:
        above = (w.diagonal()[links.first] + w.diagonal()[links.second]).max() * (1 + 1e-9)
        return float(_eigenvalues(w.tocsc(), sigma=above)[0])


def second_eigenvalue(rounds: Sequence[Links], n: int) -> float:
    """The second smallest eigenvalue of these rounds' mean W; 0 if they leave workers apart."""
    if components(n, *np.concatenate([links.arcs() for links in rounds], axis=1)).any():
        return 0.0
    w: sparse.csr_array = sum(links.matrix(n) for links in rounds) / len(rounds)
    if n <= _DENSE_UP_TO:
        return float(np.linalg.eigvalsh(w.toarray())[1])
    try:
        mirrored = LinearOperator((n, n), lambda v: 3 * (v - v.mean()) - w @ v, dtype=float)
        return float(3 - _eigenvalues(mirrored, which="LA", maxiter=_RESTARTS)[0])
    except ArpackNoConvergence:
        return float(_eigenvalues(w.tocsc(), k=2, sigma=-1e-9).max())


def contraction(rounds: Sequence[Links], n: int) -> float:
    """σ, the norm of Π(I − W) over these rounds on vectors that sum to zero; 1 if they leave workers apart."""
    if n <= _DENSE_UP_TO:
        product = np.eye(n) - 1 / n
        for links in rounds:
            product -= _dense(links, n) @ product
        sigma = float(np.linalg.norm(product, 2))
        return 1.0 if sigma > 1 - 1e-12 else sigma
    if components(n, *np.concatenate([links.arcs() for links in rounds], axis=1)).any():
        return 1.0
    matrices = [links.matrix(n) for links in rounds]

    def there_and_back(v: np.ndarray) -> np.ndarray:
        u = v - v.mean()
        for w in matrices + matrices[::-1]:
            u = u - w @ u
        return u + v  # The shift by 1 keeps the operator from vanishing on a complete graph.

    operator = LinearOperator((n, n), there_and_back, dtype=float)
    try:
        squared = _eigenvalues(operator, which="LA", maxiter=_RESTARTS if len(rounds) == 1 else None)[0] - 1
        return float(np.sqrt(max(squared, 0.0)))
    except ArpackNoConvergence:
        if len(rounds) > 1:
            raise ValueError("χ of these merged rounds could not be computed. Give the method chi=.") from None
        second_smallest = _eigenvalues(matrices[0].tocsc(), k=2, sigma=-1e-9).max()
        return float(max(1 - second_smallest, largest_eigenvalue(rounds[0], n) - 1))


def oscillates(rounds: Sequence[Links], n: int) -> bool:
    """Whether these two-way rounds connect the workers, and averaging over them still leaves a disagreement whole."""
    if any(links.directed for links in rounds) or all(links.matrix(n).diagonal().max() < 1 - 1e-9 for links in rounds):
        return False
    return second_eigenvalue(rounds, n) > 0 and contraction(rounds, n) > 1 - 1e-9


def _eigenvalues(matrix: sparse.sparray | LinearOperator, k: int = 1, **options: object) -> np.ndarray:
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return eigsh(matrix, k, v0=start, ncv=40, tol=1e-11, return_eigenvectors=False, **options)


def _dense(links: Links, n: int) -> np.ndarray:
    w = np.zeros((n, n))
    w[links.first, links.second] = w[links.second, links.first] = -links.weight
    np.fill_diagonal(w, -w.sum(axis=1))
    return w
