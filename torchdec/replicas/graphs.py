"""A batch of PyG graphs, as the lists of its nodes, edges and graphs.

Nodes lie graph by graph. Edges may lie in any order, and a worker gets its own in the order that they had.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise, permutations
from typing import NamedTuple

import torch
from torch import Tensor


class Entries:
    """A list of nodes, edges or graphs. `graph` has each entry's graph, of which there are `count`."""

    def __init__(self, graph: Tensor, count: int) -> None:
        self.graph = graph
        self.starts = [0, *graph.bincount(minlength=count).cumsum(0).tolist()]

    def __len__(self) -> int:
        return self.starts[-1]

    @cached_property
    def is_sorted(self) -> bool:
        return ascends(self.graph)

    def sizes(self, bounds: Sequence[int]) -> list[int]:
        """Return the number of entries between each two bounds, which count graphs from 0."""
        return [self.starts[j] - self.starts[i] for i, j in pairwise(bounds)]

    def split(self, values: Tensor, bounds: Sequence[int], axis: int = 0) -> Sequence[Tensor]:
        ordered = values if self.is_sorted else values.index_select(axis, self._order(bounds).to(values.device))
        return [ordered.narrow(axis, self.starts[i], self.starts[j] - self.starts[i]) for i, j in pairwise(bounds)]

    def restore_order(self, joined: Tensor, bounds: Sequence[int], axis: int) -> Tensor:
        """Undo `split`, from its pieces end to end."""
        return joined if self.is_sorted else joined.index_select(axis, self._order(bounds).argsort().to(joined.device))

    def offsets(self, bounds: Sequence[int]) -> list[int]:
        """Return the number of each piece's first entry."""
        return [self.starts[i] for i in bounds[:-1]]

    def _order(self, bounds: Sequence[int]) -> Tensor:
        return torch.bucketize(self.graph, self.graph.new_tensor(bounds[1:]), right=True).argsort(stable=True)


class Edges(NamedTuple):
    name: str
    kind: Hashable  # the edge type in a heterogeneous graph, and otherwise None
    edge_index: Tensor
    entries: Entries
    ends: tuple[Entries, Entries]  # the nodes that its two rows number

    def offsets(self, bounds: Sequence[int]) -> list[Tensor]:
        """Return, for each piece, the column by which its own numbers of nodes are lower."""
        pairs = zip(*(nodes.offsets(bounds) for nodes in self.ends), strict=True)
        return [self.edge_index.new_tensor(pair)[:, None] for pair in pairs]


class Graphs:
    """`batches` has the `batch` vector of each node type. The nodes of homogeneous graphs have the type None."""

    def __init__(self, batches: dict[Hashable, Tensor], count: int | None = None) -> None:
        self.count = max(int(batch[-1]) + 1 for batch in batches.values() if len(batch)) if count is None else count
        self.nodes = {kind: Entries(batch, self.count) for kind, batch in batches.items()}
        if not all(nodes.is_sorted for nodes in self.nodes.values()):
            raise ValueError("The `batch` vector does not ascend, so it cannot be cut. Sort the nodes by graph.")
        self.whole = Entries(torch.arange(self.count, device=next(iter(batches.values())).device), self.count)
        self.edges: list[Edges] = []
        self.chosen: list[Entries] = []  # lists of nodes that an argument names by their numbers

    def add_edges(self, name: str, kind: Hashable, index: Tensor) -> None:
        source, _, target = kind if isinstance(kind, tuple) and len(kind) == 3 else (None, None, None)
        if len(self.nodes) == 1 and source is None:
            source = target = next(iter(self.nodes))
        if not {source, target} <= self.nodes.keys():
            raise ValueError(
                f"It is unclear which nodes '{name}' joins. Pass a PyG Batch, or a `batch` vector for each node type."
            )
        ends = self.nodes[source], self.nodes[target]
        if index.numel() and any(last >= len(nodes) for last, nodes in zip(index.amax(1).tolist(), ends, strict=True)):
            raise ValueError(f"'{name}' has the number of a node that is not in the `batch` vector.")
        graph = ends[0].graph[index[0]]
        if not torch.equal(graph, ends[1].graph[index[1]]):
            raise ValueError(f"An edge of '{name}' joins two graphs, so the batch cannot be cut between graphs.")
        self.edges.append(Edges(name, kind, index, Entries(graph, self.count), ends))

    @property
    def given(self) -> list[Entries]:
        """The lists that the arguments have."""
        return [self.whole, *self.nodes.values(), *(edges.entries for edges in self.edges), *self.chosen]

    @property
    def lists(self) -> list[Entries]:
        """All lists that an output may have a row for. Layers drop and append self-loops, and models join edges."""
        made: list[list[Tensor]] = []
        for edges in self.edges:
            graph = edges.entries.graph
            made.append([graph, graph])
            if edges.ends[0] is edges.ends[1]:
                others = graph[edges.edge_index[0] != edges.edge_index[1]]
                loops = edges.ends[0].graph
                made += [[others], [others, loops], [graph, loops]]
        if len(self.nodes) == 1:
            made += [[a.entries.graph, b.entries.graph] for a, b in permutations(self.edges, 2)]
        return self.given + [Entries(torch.cat(parts), self.count) for parts in made]

    def offsets(self, bounds: Sequence[int]) -> list[Sequence[Tensor | int]]:
        """Return each way in which numbers of graphs or nodes are lower in the pieces than in the whole."""
        single = [entries.offsets(bounds) for entries in (self.whole, *self.nodes.values())]
        return [*single, *(edges.offsets(bounds) for edges in self.edges if edges.ends[0] is not edges.ends[1])]


def ascends(numbers: Tensor) -> bool:
    return bool((numbers[1:] >= numbers[:-1]).all())
