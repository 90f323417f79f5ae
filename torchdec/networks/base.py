"""What every network offers: round k's graph, its gossip matrix, and χ."""

from __future__ import annotations

import hashlib
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import sparse

from torchdec.networks import given, spectrum
from torchdec.networks.convert import read
from torchdec.networks.links import Links
from torchdec.support import checks

if TYPE_CHECKING:
    from torch_geometric.data import Data

PRESENT, PAUSED, LEFT = range(3)

_BLOCK_NODES = 4096
_LOOK_BACK = 4
_SAMPLED_ROUNDS = 8
_MOST_SAMPLED_ROUNDS = 1024
_CACHED_LINKS = 1_000_000


class Network:
    """A graph on `num_workers` workers for each round k = 0, 1, ..., as a pure function of k.

    For one of your own, subclass it and write `edge_index`. It must depend on k alone: it is called more than once, and
    on every rank. If it also has a `gossip_matrix`, training uses that.

    Args:
        weights: "metropolis", W_ij = −1 / (1 + max(deg i, deg j)), or "laplacian", W = L / λmax(L).
        options: plain values that tell this network from others of its class. Checkpoints and ranks compare them.

    Attributes:
        period: the number of rounds after which the graphs repeat, if they do. It is 1 for a fixed network.

    Raises:
        ValueError: if an argument is out of range. This holds for every subclass.

    Example:
        >>> networks.Ring(4).edge_index(0)
        tensor([[0, 0, 1, 1, 2, 2, 3, 3],
                [1, 3, 0, 2, 1, 3, 0, 2]])
        >>> round(networks.Ring(4).chi(), 3)
        1.125
    """

    period: int | None = None
    delay = 0  # the rounds that a message takes
    loses_workers = False  # whether `attendance` has anything to tell
    departures: tuple[int, ...] = ()  # the rounds in which workers leave
    _has_any_size = False  # whether its constructor takes `num_workers`, `weights` and its options
    _eigenvalues: tuple[float, float] | None = None
    _weightings: tuple[str, ...] = ("metropolis", "laplacian")
    _is_in_own_matrix = False  # A subclass's `gossip_matrix` may ask for the plain links.

    def __init__(self, num_workers: int, weights: str = "metropolis", **options: Any) -> None:
        self.num_workers = checks.integer("num_workers", num_workers)
        self.weights = checks.one_of("weights", weights, self._weightings)
        self._options = options
        self._block_size = 1
        self._cache: dict[int, list[Links]] = {}
        self._cached = 0

    @property
    def rounds_per_exchange(self) -> int:
        """The rounds from one exchange to the next, which are several if messages are delayed."""
        return max(self.delay, 1)

    @property
    def has_given_weights(self) -> bool:
        """Whether the weights are a user's, and do not follow from the links."""
        return self.weights == "given" or type(self).gossip_matrix is not Network.gossip_matrix

    def edge_index(self, k: int) -> torch.Tensor:
        """Return round k's links as a sorted PyG `edge_index`: a column (i, j) for each message from i to j."""
        from torch_geometric.utils import sort_edge_index  # Importing PyG takes seconds, and loads pandas.

        return sort_edge_index(torch.from_numpy(np.stack(self.links(k).arcs())), num_nodes=self.num_workers)

    def graph(self, k: int) -> Data:
        """Return round k's graph as PyG `Data`."""
        from torch_geometric.data import Data

        return Data(edge_index=self.edge_index(k), num_nodes=self.num_workers)

    def gossip_matrix(self, k: int) -> torch.Tensor:
        """Return W_k, sparse and in float64. Its rows and columns sum to zero: one averaging step is `x - W @ x`.

        Raises:
            ValueError: if the round has a one-way link.
        """
        links = self.links(k)
        links.require_two_way(k, "a gossip matrix")
        w = links.matrix(self.num_workers).tocoo()
        indices = torch.from_numpy(np.stack(w.coords)).long()
        return torch.sparse_coo_tensor(indices, torch.from_numpy(w.data), w.shape, check_invariants=True).coalesce()

    def chi(self, rounds: int | None = None, *, merge: int = 1) -> float:
        """Return the smallest χ with ‖x − W_k x‖² ≤ (1 − 1/χ)‖x‖² for all zero-sum x and the first `rounds` rounds.

        It is infinite if a round is disconnected. A network that repeats needs no `rounds`. With `merge`, that many
        consecutive rounds count as one matrix, I − Π(I − W_k).

        Raises:
            ValueError: if `rounds` is needed and not given, or a round has a one-way link.
        """
        sigma, _ = self.slowest(rounds, merge)
        return 1 / (1 - sigma**2) if sigma < 1 else math.inf

    def eigenvalues(self) -> tuple[float, float]:
        """Return λ₋ and λ₊, the smallest and the largest non-zero eigenvalue of W.

        For a changing network, they are the mean W's λ₋ and the largest λ₊ over the first 8 rounds, or over as many
        more as it takes to connect the workers.

        Raises:
            ValueError: if those rounds never connect the workers, or have a one-way link.
        """
        n = self.num_workers
        count = _SAMPLED_ROUNDS
        while self._eigenvalues is None and n > 1:
            rounds = [self.links(k) for k in range(min(count, self.period or count))]
            for k, links in enumerate(rounds):
                links.require_two_way(k, "a gossip matrix")
            if low := spectrum.second_eigenvalue(rounds, n):
                self._eigenvalues = low, max(low, *(spectrum.largest_eigenvalue(r, n) for r in rounds if len(r.first)))
            elif count >= (self.period or _MOST_SAMPLED_ROUNDS):
                raise ValueError(f"{self} does not connect all workers within {len(rounds)} rounds, so λ₋ is zero.")
            count *= 2
        return self._eigenvalues or (1.0, 1.0)

    def attendance(self, k: int) -> np.ndarray:
        """Return for each worker whether it is present in round k (0), has paused (1) or has left (2)."""
        return np.full(self.num_workers, PRESENT)

    def resized(self, num_workers: int) -> Network:
        """Return this kind of network for another number of workers, as when a site is added to a running job.

        Raises:
            ValueError: unless the network is built in and has a rule for any size. Override this for your own.
        """
        if num_workers == self.num_workers:
            return self
        if not (self._has_any_size and type(self).__module__.startswith("torchdec.")):
            raise ValueError(
                f"{type(self).__name__} has {self.num_workers} workers and cannot have {num_workers}, so no site can "
                "be added to its job. Use a network for any size, such as Complete, or give yours a method resized()."
            )
        options = {name: value for name, value in self._options.items() if name != "rows"}  # Those of a torus change.
        return type(self)(num_workers, weights=self.weights, **options)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self._options.items())
        return f"{type(self).__name__}({self.num_workers}{options}, weights={self.weights!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": {}, "_cached": 0}

    def _make(self, start: int, count: int) -> list[Links]:
        """Return `count` rounds from `start` on, with Metropolis weights. `count` is 1 unless `_use_blocks` ran."""
        if type(self).edge_index is Network.edge_index:
            raise NotImplementedError(f"{type(self).__name__} has no edge_index(k).")
        return [read(self.edge_index(start), self.num_workers, start)]

    def density(self) -> float:
        """Return about what share of all pairs is linked in a round, if the links can outgrow the memory."""
        return 0.0

    def _use_blocks(self) -> None:
        """Make many rounds at once, as one graph: for small networks, the cost of a NumPy call is all there is."""
        self._block_size = max(1, _BLOCK_NODES // max(self.num_workers, 32))

    def links(self, k: int) -> Links:
        if type(k) is not int or k < 0:
            k = checks.integer("The round", k, minimum=0)
        if type(self).gossip_matrix is not Network.gossip_matrix and not self._is_in_own_matrix:
            return self._links_of_own_matrix(k % self.period if self.period else k)
        block, place = divmod(k % self.period if self.period else k, self._block_size)
        if block not in self._cache:
            rounds = self._make(block * self._block_size, self._block_size)
            if self.weights == "laplacian":
                rounds = [self._laplacian(links) for links in rounds]
            if not self.period or self._cached > _CACHED_LINKS:
                # The latest rounds stay, for a method that looks back.
                kept = -(-_LOOK_BACK // self._block_size)
                self._cache = dict(list(self._cache.items())[-kept:])
                self._cached = 0
            self._cache[block] = rounds
            self._cached += sum(len(links.first) for links in rounds)
        return self._cache[block][place]

    def _links_of_own_matrix(self, k: int) -> Links:
        known = vars(self).get("_own_rounds", {})
        if k not in known:
            self._is_in_own_matrix = True
            try:
                w = given.as_matrix(self.gossip_matrix(k), f"gossip_matrix({k})")
            finally:
                self._is_in_own_matrix = False
            if w.shape[0] != self.num_workers:
                raise ValueError(f"gossip_matrix({k}) has {w.shape[0]} rows for {self.num_workers} workers.")
            links = given.from_mixing((sparse.eye_array(self.num_workers) - w).tocoo(), f"I − gossip_matrix({k})")
            self._own_rounds = known = dict(list(known.items())[-_LOOK_BACK:]) | {k: links}
        return known[k]

    def _laplacian(self, links: Links) -> Links:
        if links.directed or not len(links.first):
            return links
        unit = links._replace(weight=np.ones(len(links.first)))
        return links._replace(weight=unit.weight / spectrum.largest_eigenvalue(unit, self.num_workers))

    def slowest(self, rounds: int | None, merge: int) -> tuple[float, int]:
        """Return the largest σ = ‖I − W_k‖ on zero-sum vectors, and the round at which it occurs."""
        checks.integer("merge", merge)
        if self.period:
            repeat = math.lcm(self.period, merge)
            rounds = repeat if rounds is None else min(checks.integer("rounds", rounds), repeat)
        elif rounds is None:
            raise ValueError(f"{type(self).__name__} never repeats, so χ depends on the run: call chi(rounds).")
        worst = (0.0, 0)
        for start in range(0, max(checks.integer("rounds", rounds) - merge, 0) + 1, merge):
            merged = [self.links(k) for k in range(start, start + merge)]
            for k, links in enumerate(merged, start):
                links.require_two_way(k, "χ")
            worst = max(worst, (spectrum.contraction(merged, self.num_workers), start))
            if worst[0] >= 1:
                break
        return worst

    def identity(self) -> dict[str, Any]:
        """Return what checkpoints and ranks compare. Options come from the constructor, so they are plain values."""
        options = {name: v.identity() if isinstance(v, Network) else v for name, v in self._options.items()}
        return {"kind": type(self).__name__, "num_workers": self.num_workers, "weights": self.weights, **options}


def digest(rounds: list[Links], with_weights: bool = False) -> str:
    """Return a short fingerprint of graphs that no formula describes."""
    fingerprint = hashlib.sha256()
    for links in rounds:
        fingerprint.update(np.concatenate([[len(links.first)], *links.arcs()]).astype("<i8").tobytes())
        fingerprint.update(links.weight.astype("<f4").tobytes() * with_weights)
    return fingerprint.hexdigest()[:12]
