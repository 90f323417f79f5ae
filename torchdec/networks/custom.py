"""Networks made of the user's own graphs or matrices."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from torchdec.networks import given, spectrum
from torchdec.networks.base import Network, digest
from torchdec.networks.convert import read
from torchdec.networks.links import Links


class _Repeating(Network):
    _weightings = given.WEIGHTINGS

    def _repeat(self, rounds: list[Links]) -> None:
        self._rounds = rounds
        self.period = len(rounds)
        self._options["graphs"] = digest(rounds, self.has_given_weights)
        if self.has_given_weights and spectrum.oscillates(rounds, self.num_workers):
            warnings.warn(
                "With these weights no worker keeps any of its own value, and averaging oscillates for ever. Halve the "
                "weights, which for a mixing matrix A gives (I + A) / 2.",
                stacklevel=3,
            )

    def _make(self, start: int, count: int) -> list[Links]:
        return [self._rounds[start]]


class Cycle(_Repeating):
    """Repeats a list of graphs. Self-loops and repeated links are ignored.

    Args:
        weights: as for `Network`, or "given" for the graphs' edge weights, which are networkx's "weight" or PyG's
            `edge_weight`. Each is the share that a worker takes from a neighbour, so a worker's must sum to at most 1.
            By default it is "metropolis", with a warning if a graph has edge weights.
    """

    def __init__(self, edge_indices: Iterable[Any], num_workers: int, *, weights: str | None = None) -> None:
        super().__init__(num_workers, "metropolis" if weights is None else weights)
        if isinstance(edge_indices, torch.Tensor) and edge_indices.dim() == 2:
            raise ValueError("Cycle takes a list of graphs. For one fixed graph, pass [edge_index].")
        if not (rounds := [read(graph, self.num_workers, k, weights) for k, graph in enumerate(edge_indices)]):
            raise ValueError("Cycle needs at least one graph, but the list is empty.")
        self._repeat(rounds)


class FromMatrix(_Repeating):
    """Mixes with a matrix A of your own, or with a list of them that repeats. The gossip matrix is W = I − A.

    Entry (i, j) is the share that worker i takes from worker j, so each row must sum to 1. Most methods need A to be
    symmetric too, which makes it doubly stochastic. Any other A counts as one-way links.

    Example:
        >>> networks.FromMatrix([[0.75, 0.25], [0.25, 0.75]]).eigenvalues()
        (0.5, 0.5)
    """

    def __init__(self, mixing: Any) -> None:
        is_list = len(mixing) and np.ndim(mixing[0]) == 2 if isinstance(mixing, list | tuple) else np.ndim(mixing) == 3
        matrices = [given.as_matrix(matrix, "A mixing matrix") for matrix in (mixing if is_list else [mixing])]
        if len(sizes := sorted({matrix.shape[0] for matrix in matrices})) != 1:
            raise ValueError(f"The mixing matrices must all have one size, got {sizes}.")
        super().__init__(sizes[0], "given")
        self._repeat([given.from_mixing(a, f"the mixing matrix of round {k}") for k, a in enumerate(matrices)])


class FromFunction(Network):
    """Round k's graph is `function(k)`. It must depend on k alone: it is called more than once, and on every rank.

    Args:
        weights: as for `Cycle`.
    """

    _weightings = given.WEIGHTINGS

    def __init__(self, function: Callable[[int], Any], num_workers: int, *, weights: str | None = None) -> None:
        super().__init__(num_workers, "metropolis" if weights is None else weights)
        if not callable(function):
            raise TypeError(f"FromFunction needs a function of the round, got {type(function).__name__}.")
        self.function = function
        first = read(function(0), self.num_workers, 0, weights)
        self._options["first_graph"] = digest([first], self.has_given_weights)

    def _make(self, start: int, count: int) -> list[Links]:
        return [read(self.function(start), self.num_workers, start, self.weights)]
