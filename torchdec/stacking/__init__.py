"""Running many copies of a module, whose parameters and buffers are stacked as `[workers, *shape]`."""

from torchdec.stacking.batches import shared
from torchdec.stacking.calls import Call
from torchdec.stacking.runner import Runner

__all__ = ["Call", "Runner", "shared"]
