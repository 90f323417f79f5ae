"""Private names of PyG's `Batch` and layers."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

from torch import nn


def is_imported() -> bool:
    return "torch_geometric" in sys.modules


def type_of(store: Any) -> Hashable:
    """Return the node type or edge type of a heterogeneous graph's store, and None for any other."""
    return store._key


def is_plain_batch(batch: Any) -> bool:
    """Return whether it was collated from PyG's own classes, and not from a subclass with rules of its own."""
    return all(base.__module__.startswith("torch_geometric") for base in type(batch).__bases__)


def stop_caching(model: nn.Module) -> None:
    """A layer with `cached=True` keeps the first graph that it sees, but each worker sees another."""
    for layer in model.modules():
        caches = [name for name in vars(layer) if name.startswith("_cached_")]
        if caches and vars(layer).get("cached") is True and hasattr(layer, "propagate"):
            vars(layer).update(dict.fromkeys(caches), cached=False)


def collated_slices(batch: Any, store: Any) -> Mapping[str, Any]:
    """Return, for each field of one of the batch's stores, where each graph's entries began when it was collated."""
    return batch._slice_dict.get(store._key, batch._slice_dict)


def set_num_graphs(batch: Any, count: int) -> None:
    batch._num_graphs = count
