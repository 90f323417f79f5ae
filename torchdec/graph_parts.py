"""Cutting one large PyG graph into a part for each worker."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdec.support import checks


def partition_graph(data: Any, parts: int | Tensor, hops: int = 0) -> list[Any]:
    """Cut a PyG `Data` into one graph per worker. The model takes them as `Batch.from_data_list(parts)`.

    Each node belongs to one worker. A part also has the nodes within `hops` edges of its own, so that messages reach
    them as in the whole graph. A mask of the nodes, such as `train_mask`, is false at those, so each counts once.

    Args:
        parts: the number of workers, or each node's worker. A number gives parts of equal size, of nodes that lie close
            together in the reverse Cuthill–McKee order. For fewer cut edges, pass the result of METIS.
        hops: usually the model's number of layers. A layer that divides by degrees, as `GCNConv` does, needs one more.

    Returns:
        The parts. Each has `n_id`, its nodes' numbers in the whole graph, and `own_mask`, which marks its own nodes.

    Raises:
        TypeError: if `data` is not a `Data` with an `edge_index`.
        ValueError: if a worker would have no node.

    Example:
        >>> from torch_geometric.data import Data
        >>> path = Data(x=torch.ones(4, 1), edge_index=torch.tensor([[0, 1, 2], [1, 2, 3]]))
        >>> [part.n_id.tolist() for part in partition_graph(path, torch.tensor([0, 0, 1, 1]), hops=1)]
        [[0, 1], [1, 2, 3]]
    """
    from torch_geometric.data import Data  # It takes seconds to import.
    from torch_geometric.utils import k_hop_subgraph

    if not isinstance(data, Data) or data.edge_index is None:
        raise TypeError(f"partition_graph cuts a PyG Data with an edge_index, got a {type(data).__name__}.")
    hops = checks.integer("hops", hops, minimum=0)
    workers = _checked(parts, data.num_nodes) if isinstance(parts, Tensor) else _by_closeness(data, parts)
    workers = workers.to(data.edge_index.device)
    graphs = []
    for worker in range(int(workers.max()) + 1):
        own = (workers == worker).nonzero()[:, 0]
        nodes = k_hop_subgraph(own, hops, data.edge_index, num_nodes=data.num_nodes)[0]
        part = data.subgraph(nodes)
        part.n_id = nodes
        part.own_mask = workers[nodes] == worker
        for key, mask in data.items():
            if key.endswith("_mask") and data.is_node_attr(key) and mask.dtype == torch.bool:
                part[key] = part[key] & part.own_mask.view(-1, *[1] * (mask.dim() - 1))
        graphs.append(part)
    return graphs


def _checked(workers: Tensor, nodes: int) -> Tensor:
    if workers.shape != (nodes,) or workers.is_floating_point() or workers.min() < 0:
        raise ValueError(f"parts must be a number, or have a worker's number from 0 for each of the {nodes} nodes.")
    if not (sizes := workers.long().bincount()).all():
        raise ValueError(f"Worker {int(sizes.argmin())} has no node.")
    return workers


def _by_closeness(data: Any, count: int) -> Tensor:
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from torch_geometric.utils import to_scipy_sparse_matrix

    nodes = data.num_nodes
    if checks.integer("parts", count) > nodes:
        raise ValueError(f"{count} workers need at least as many nodes, but the graph has {nodes}.")
    order = reverse_cuthill_mckee(to_scipy_sparse_matrix(data.edge_index, num_nodes=nodes).tocsr())
    return torch.from_numpy(np.argsort(order) * count // nodes)
