"""Pickles of format 1 name their linear layers by this module."""

from torch.nn import Linear

__all__ = ["Linear"]
