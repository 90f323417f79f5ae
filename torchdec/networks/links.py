"""One round's graph in the form that training uses: three flat arrays."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


class Links(NamedTuple):
    """Link e joins `first[e]` and `second[e]`, and W[first, second] = -weight.

    A two-way link is listed once. In a round with any one-way link, `directed` is set, each direction is listed on
    its own, from `first` to `second`. Its weight is then the share that `second` takes, or 0 unless a user gave it.
    """

    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray
    directed: bool = False

    def arcs(self) -> tuple[np.ndarray, np.ndarray]:
        """The sender and the receiver of every message."""
        if self.directed:
            return self.first, self.second
        return np.concatenate([self.first, self.second]), np.concatenate([self.second, self.first])

    def matrix(self, n: int) -> sparse.csr_array:
        """The gossip matrix W."""
        sender, receiver = self.arcs()
        adjacency = sparse.csr_array((np.tile(self.weight, 2), (receiver, sender)), shape=(n, n))
        return (sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()

    def require_two_way(self, k: int, user: str) -> None:
        if self.directed:
            arcs = set(zip(self.first.tolist(), self.second.tolist(), strict=True))
            one_way = min(((i, j) for i, j in arcs if (j, i) not in arcs), default=None)
            fault = "a one-way link {} -> {}".format(*one_way) if one_way else "weights that are not symmetric"
            raise ValueError(
                f"Round {k} has {fault}, but {user} needs links that work alike both ways. Add the reverse links "
                "(torch_geometric.utils.to_undirected), or use the method 'push', 'push_pull' or 'sonata'."
            )


def metropolis(n: int, count: int, a: np.ndarray, b: np.ndarray) -> list[Links]:
    """`count` rounds at once, from two-way links between the nodes round · n + worker. Repeats and loops go."""
    nodes = n * count
    bits = (n * count).bit_length()
    a, b = (ends.astype(np.uint32 if bits <= 16 else np.int64) for ends in (a, b))  # Short keys sort twice as fast.
    keys = np.sort((np.minimum(a, b) << bits | np.maximum(a, b))[a != b])
    keys = np.concatenate([keys[:1], keys[1:][keys[1:] != keys[:-1]]], dtype=np.int64)
    first = keys >> bits
    second = keys & (2**bits - 1)
    degree = np.bincount(first, minlength=nodes) + np.bincount(second, minlength=nodes)
    weight = 1 / (1 + np.maximum(degree[first], degree[second]))
    bounds = np.searchsorted(first, np.arange(count + 1) * n).tolist()
    if count > 1:
        first = first % n
        second = second % n
    return [Links(first[i:j], second[i:j], weight[i:j]) for i, j in pairwise(bounds)]


def from_arcs(n: int, sender: np.ndarray, receiver: np.ndarray) -> Links:
    """A round from its distinct messages; two-way if each has its reverse."""
    if np.array_equal(np.sort(sender * n + receiver), np.sort(receiver * n + sender)):
        return metropolis(n, 1, sender, receiver)[0]
    return Links(sender, receiver, np.zeros(len(sender)), directed=True)


def pieces(rounds: list[Links], n: int) -> np.ndarray:
    """Into how many connected groups each of these two-way rounds falls."""
    starts = np.zeros(n * len(rounds) + 1, np.int32)
    np.concatenate([np.bincount(links.first, minlength=n) for links in rounds]).cumsum(out=starts[1:])
    ends = np.concatenate([links.second + place * n for place, links in enumerate(rounds)], dtype=np.int32)
    graph = sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(len(starts) - 1,) * 2)  # Links are sorted.
    groups = np.sort(connected_components(graph, directed=False)[1].reshape(-1, n))
    return 1 + np.count_nonzero(np.diff(groups), axis=1)


def components(n: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each node, the number of the group within which it can reach, and be reached by, every node."""
    graph = sparse.coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(n, n))
    return connected_components(graph, connection="strong")[1]
