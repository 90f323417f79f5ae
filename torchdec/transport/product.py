"""The product of a graph's Laplacian with `[workers, d]` values, link by link.

Summing differences along links, instead of weighted values, is what makes long float32 runs work: equal rows give
exactly zero, and the rounding error scales with the disagreement, not with the values.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

_CHUNK = 2**22


def laplacian_product(
    v: Tensor, a: np.ndarray, b: np.ndarray, at_a: np.ndarray, at_b: np.ndarray, out: Tensor | None = None
) -> Tensor:
    """For each link e, row a gains at_a · (v[a] − v[b]) and row b gains at_b · (v[b] − v[a]). `out` may be used."""
    if not v.is_cpu or v.dtype not in (torch.float32, torch.float64):
        return on_device(v, a, b, at_a, at_b)
    values = v.numpy()
    if out is None or out.shape != v.shape:
        out = torch.from_numpy(np.empty_like(values))  # NumPy asks for huge pages, which makes large models quicker.
    _compiled()(values, a, b, at_a, at_b, out.numpy())
    return out


def on_device(v: Tensor, a: np.ndarray, b: np.ndarray, at_a: np.ndarray, at_b: np.ndarray) -> Tensor:
    out = torch.zeros_like(v)
    ends = torch.as_tensor(np.stack([a, b]), device=v.device)
    weights = torch.as_tensor(np.stack([at_a, -at_b]), dtype=v.dtype, device=v.device).unsqueeze(-1)
    size = max(1, _CHUNK // v.shape[1])
    for (i, j), (at_i, at_j) in zip(ends.split(size, dim=1), weights.split(size, dim=1), strict=True):
        difference = v[i] - v[j]
        out.index_add_(0, i, at_i * difference).index_add_(0, j, at_j * difference)
    return out


def _on_cpu(v: np.ndarray, a: np.ndarray, b: np.ndarray, at_a: np.ndarray, at_b: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    for e in range(len(a)):
        i, j, at_i, at_j = np.uint64(a[e]), np.uint64(b[e]), v.dtype.type(at_a[e]), v.dtype.type(at_b[e])
        for c in range(v.shape[1]):
            difference = v[i, c] - v[j, c]
            out[i, c] += at_i * difference
            out[j, c] -= at_j * difference


@cache
def _compiled() -> Callable[..., None]:
    from torchdec.support.compiling import compiled

    return compiled()(_on_cpu)
