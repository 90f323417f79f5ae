"""Cutting a batch of PyG graphs by graph: a `Batch`, or its tensors passed one by one."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdec._torch import pyg
from torchdec.replicas.graphs import Entries, Graphs, ascends

Splitter = Callable[[Sequence[int]], Sequence[Any]]
"""A function from bounds, which count rows or graphs, to the pieces between them."""

_ONE_GRAPH = (
    "A single graph cannot be split among workers. Pass a PyG Batch, or the tensors of one with its `batch` vector, "
    "or a list with one graph per worker, as torchdec.partition_graph makes."
)
_TELLING_GRAPHS = 4  # With fewer, a label may well lie among the numbers of its graph's nodes by chance.


class Field(NamedTuple):
    """A tensor among a call's arguments."""

    name: str
    kind: Hashable  # its key in a dict by node type or edge type, and otherwise None
    value: Any
    is_argument: bool = True  # If not, it is a field of a `Batch`, or has its name from the sequence that holds it.


def graphs_among(fields: Sequence[Field]) -> Graphs | None:
    """Return the graphs in a call such as `model(x, edge_index, batch)` or `model(pos, batch)`, if it is one."""
    edges = [field for field in fields if _is_edge_index(field)]
    vectors = [field for field in fields if _is_numbers(field.value, 1)]
    named = [field for field in vectors if field.is_argument and field.name in ("batch", "batch_dict")]
    if not edges:
        lengths = {len(field.value) for field in fields if field.value.is_floating_point()}
        is_clouds = named and pyg.is_imported() and all(len(f.value) and ascends(f.value) for f in named)
        if not is_clouds or len(named[0].value) not in lengths:
            return None
    elif not named:
        unsure = [field for field in vectors if len(field.value) and ascends(field.value)]
        named = [f for f in unsure if "batch" in f.name] or [
            f for f in unsure if f.value[0] == 0 and "edge" not in f.name and f.name != "ptr"
        ]
        named = named[:1]
    if not any(len(field.value) for field in named):
        raise ValueError(_ONE_GRAPH)
    graphs = Graphs({field.kind: field.value for field in named})
    for name, kind, index, _ in edges:
        graphs.add_edges(name, kind, index)
    return graphs


def field_splitter(graphs: Graphs, field: Field) -> Splitter | None:
    """Return None if the value has no entry for each node, edge or graph, and holds no numbers of nodes."""
    name, kind, value, _ = field
    for nodes in graphs.nodes.values():
        if value is nodes.graph:
            return _lowered(nodes, value, graphs.whole.offsets)
    for edges in graphs.edges:
        if value is edges.edge_index and kind == edges.kind:
            return _lowered(edges.entries, value, edges.offsets)
    if isinstance(value, Tensor):
        if value.layout != torch.strided or name.endswith("_batch"):
            return None
        if cut := _of_node_numbers(graphs, field):
            return cut
        if "index" in name:
            return None
    if (entries := _entries_of(graphs, field)) is None or not (isinstance(value, Tensor) or entries.is_sorted):
        return None
    if isinstance(value, Tensor):
        return lambda bounds: entries.split(value, bounds)
    return lambda bounds: [value[entries.starts[i] : entries.starts[j]] for i, j in pairwise(bounds)]


def batch_splitter(data: Any) -> tuple[int, Graphs | None, Splitter]:
    """Return the number of graphs in a `Batch`, those graphs if it has nodes, and its splitter."""
    from torch_geometric.data import Batch, Data

    if not isinstance(data, Batch):
        raise ValueError(_ONE_GRAPH)
    graphs = _graphs_of(data)
    if graphs and Data in type(data).__bases__:
        # Quicker than collating again, and right also for a batch that was edited, as by dropping edges.
        fields = [Field(key, None, v, False) for key, v in data.to_dict().items() if key not in ("ptr", "num_nodes")]
        splitters = {f.name: field_splitter(graphs, f) if _is_plain(f, graphs) else None for f in fields}
        if all(splitters.values()):
            return data.num_graphs, graphs, lambda bounds: _collected(data, splitters, bounds)
    is_sorted = graphs is None or all(edges.entries.is_sorted for edges in graphs.edges)
    if not (is_sorted and all(_as_collated(store, pyg.collated_slices(data, store)) for store in data.stores)):
        raise ValueError(
            "This PyG Batch was changed after it was collated, and cannot be cut by graph any more. Pass its tensors "
            "one by one, or make the change in the model."
        )

    def collate(bounds: Sequence[int]) -> list[Any]:
        return [Batch.from_data_list(data[i:j], _followed(data)) for i, j in pairwise(bounds)]

    return data.num_graphs, graphs, collate


def _graphs_of(data: Any) -> Graphs | None:
    batches = {pyg.type_of(store): store["batch"] for store in data.node_stores if "batch" in store}
    if not batches:
        return None
    graphs = Graphs(batches, data.num_graphs)
    for store in data.edge_stores:
        for field in (Field(key, pyg.type_of(store), value) for key, value in store.items()):
            if _is_edge_index(field) and "index" in field.name:
                try:
                    graphs.add_edges(*field[:3])
                except ValueError:  # A subclass of Data may number something else than its nodes.
                    if field.name == "edge_index" and pyg.is_plain_batch(data) and len(batches) == 1:
                        raise
    return graphs


def _entries_of(graphs: Graphs, field: Field) -> Entries | None:
    """Return the list that the value has an entry for. Where the lengths fit several, its type and its name decide."""
    name, kind, value, _ = field
    edges = [each for each in graphs.edges if len(each.entries) == len(value) and each.kind == kind]
    namesakes = [each for each in edges if name.startswith(each.name.removesuffix("_index"))]
    of_edges = [each.entries for each in sorted(namesakes, key=lambda each: len(each.name))[-1:] or edges]
    nodes = [each for own, each in graphs.nodes.items() if own == kind or kind not in graphs.nodes]
    others = [each for each in (*nodes, graphs.whole) if len(each) == len(value)]
    fitting = (of_edges or others) if "edge" in name else (others or of_edges)
    return fitting[0] if fitting and all(torch.equal(each.graph, fitting[0].graph) for each in fitting[1:]) else None


def _of_node_numbers(graphs: Graphs, field: Field) -> Splitter | None:
    """Return the splitter of `ptr`, or of a list of nodes, such as each graph's root."""
    name, kind, value, _ = field
    nodes = graphs.nodes.get(kind)
    if nodes is None or not _is_numbers(value, 1):
        return None
    if name in ("ptr", "ptr_dict") and value.tolist() == nodes.starts:
        return lambda bounds: [value[i : j + 1] - value[i] for i, j in pairwise(bounds)]
    is_named = "index" in name or "root" in name
    if not (is_named or (field.is_argument and len(value) == graphs.count >= _TELLING_GRAPHS)):
        return None
    if not ((value >= 0) & (value < len(nodes))).all():
        return None
    entries = Entries(nodes.graph[value], graphs.count)
    is_one_each = torch.equal(entries.graph, graphs.whole.graph)
    if is_one_each and not is_named and len(nodes) > graphs.count:
        raise ValueError(
            f"'{name}' seems to hold the number of one node in each graph. If so, give it a name that ends in "
            "'_index', as PyG does, and each worker gets its own numbers. If not, pass it as a column."
        )
    if not (is_named and (is_one_each or "index" in name)):
        return None
    graphs.chosen.append(entries)
    return _lowered(entries, value, nodes.offsets)


def _lowered(entries: Entries, numbers: Tensor, offsets: Callable[[Sequence[int]], Sequence[Any]]) -> Splitter:
    return lambda bounds: [
        (piece - offset).contiguous()
        for piece, offset in zip(entries.split(numbers, bounds, axis=-1), offsets(bounds), strict=True)
    ]


def _collected(data: Any, splitters: Mapping[str, Any], bounds: Sequence[int]) -> list[Any]:
    batches = []
    for (i, j), *values in zip(pairwise(bounds), *(cut(bounds) for cut in splitters.values()), strict=True):
        batch = type(data)(**dict(zip(splitters, values, strict=True)), ptr=data.ptr[i : j + 1] - data.ptr[i])
        pyg.set_num_graphs(batch, j - i)
        batch.num_nodes = len(batch.batch)
        batches.append(batch)
    return batches


def _as_collated(store: Any, slices: Mapping[str, Any]) -> bool:
    return all(
        key in slices and (not isinstance(v, Tensor) or not isinstance(slices[key], Tensor) or _fits(v, slices[key]))
        for key, v in store.items()
        if key not in ("batch", "ptr", "num_nodes") and not key.endswith(("_batch", "_ptr"))
    )


def _fits(value: Tensor, slices: Tensor) -> bool:
    return int(slices[-1].max()) in value.shape


def _followed(data: Any) -> list[str]:
    return [key.removesuffix("_batch") for key in data.keys() if key.endswith("_batch")]  # noqa: SIM118


def _is_plain(field: Field, graphs: Graphs) -> bool:
    """Return whether a field of a `Batch` can be cut by its length and name. For the others, PyG knows better."""
    name, _, value, _ = field
    if not isinstance(value, Tensor):
        return isinstance(value, list)
    if value is graphs.nodes[None].graph or any(value is edges.edge_index for edges in graphs.edges):
        return True
    return value.dim() > 0 and name != "face" and not any(word in name for word in ("batch", "index", "root"))


def _is_edge_index(field: Field) -> bool:
    return _is_numbers(field.value, 2) and len(field.value) == 2 and ("edge" in field.name or "adj" in field.name)


def _is_numbers(value: Any, dim: int) -> bool:
    return isinstance(value, Tensor) and (value.dtype, value.layout, value.dim()) == (torch.long, torch.strided, dim)
