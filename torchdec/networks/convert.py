"""A user's graph as links: PyG `Data`, an `edge_index` or a networkx graph."""

import warnings
from numbers import Real
from typing import Any

import torch

from torchdec.networks.given import from_weights
from torchdec.networks.links import Links, from_arcs


def read(graph: Any, n: int, k: int, weights: str | None = "metropolis") -> Links:
    """`weights` is the network's argument. With None, a graph that has edge weights is warned of."""
    from torch_geometric.utils import coalesce, remove_self_loops

    edge_index, values, nodes = _edge_index(graph, k)
    if nodes not in (None, n):
        raise ValueError(
            f"The graph of round {k} has {nodes} nodes, but the network has {n} workers. "
            "Give it one node per worker, isolated ones included."
        )
    outside = edge_index[(edge_index < 0) | (edge_index >= n)]
    if len(outside):
        raise ValueError(
            f"The graph of round {k} links node {int(outside[0])}, but the network has {n} workers. "
            f"Number the nodes from 0 to {n - 1}, or raise num_workers."
        )
    if weights == "given":
        if values.shape != edge_index.shape[1:] or values.isnan().any():
            raise ValueError(f"With weights='given', each edge of round {k}'s graph needs a number as its weight.")
        sender, receiver = edge_index.numpy()
        return from_weights(n, sender, receiver, values.numpy(), f"the graph of round {k}")
    if weights is None and (values.nan_to_num(1) != 1).any():
        warnings.warn(
            "The graph has edge weights, which are not used. Pass weights='given' to mix with them, or "
            "weights='metropolis' to leave them out.",
            stacklevel=4,
        )
    return from_arcs(n, *coalesce(remove_self_loops(edge_index)[0], num_nodes=n).numpy())


def _edge_index(graph: Any, k: int) -> tuple[torch.Tensor, torch.Tensor, int | None]:
    """The graph's `edge_index`, its edge weights if it has any, and its number of nodes if it states one."""
    from torch_geometric.data import Data

    nodes = None
    values: Any = None
    if isinstance(graph, Data):
        # Left to guess, PyG counts from the largest index and misses isolated workers.
        nodes = graph.num_nodes if any(key in graph for key in ("num_nodes", "x", "pos")) else None
        graph, values = _links_of(graph, k)
    elif hasattr(graph, "adjacency"):
        # PyG's from_networkx numbers nodes in the order they were added, which would shuffle the workers.
        try:
            number = {node: i for i, node in enumerate(sorted(graph))}
        except TypeError:
            raise ValueError(f"The nodes of round {k}'s graph cannot be sorted. Number them from 0.") from None
        nodes = len(number)
        values = [edge.get("weight") for _, near in graph.adjacency() for edge in near.values()]
        values = [value if isinstance(value, Real) else torch.nan for value in values]
        graph = torch.tensor([(number[i], number[j]) for i, near in graph.adjacency() for j in near]).reshape(-1, 2).T
    try:
        edge_index = torch.as_tensor(graph).cpu()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"The graph of round {k} is a {type(graph).__name__}. Use PyG Data, an edge_index or a networkx graph."
        ) from None
    values = torch.as_tensor([] if values is None else values, dtype=torch.float64, device="cpu").detach().flatten()
    if not edge_index.numel():
        return torch.empty(2, 0, dtype=torch.long), values, nodes
    if edge_index.dim() != 2 or len(edge_index) != 2 or edge_index.is_floating_point():
        raise ValueError(
            f"The edge_index of round {k} must hold integers and have shape [2, links], "
            f"got {edge_index.dtype} of shape {list(edge_index.shape)}."
        )
    return edge_index.long(), values, nodes


def _links_of(data: Any, k: int) -> tuple[Any, Any]:
    """PyG holds links as `edge_index`, as an adjacency matrix `adj`, or as its transpose `adj_t`."""
    from torch_geometric.utils import to_edge_index

    if data.edge_index is not None:
        return data.edge_index, data.edge_weight
    for key in ("adj_t", "adj"):
        if key in data:
            matrix = data[key]
            edge_index, values = to_edge_index(matrix.to_sparse() if _is_dense(matrix) else matrix)
            return edge_index.flip(0) if key == "adj_t" else edge_index, values
    if others := [key for key in data.keys() if "edge" in key or "adj" in key or key == "face"]:  # noqa: SIM118
        raise ValueError(f"The graph of round {k} has '{others[0]}', but no edge_index, adj or adj_t for its links.")
    return [], None


def _is_dense(matrix: Any) -> bool:
    return isinstance(matrix, torch.Tensor) and matrix.layout == torch.strided
