"""The dual variable y of `OneVector`, which an adaptive optimizer needs.

Such an optimizer scales each worker's gradient in its own way, so steps that cancel do not mean gradients that cancel.
It therefore gets g − y, and y learns how the worker's gradient differs from the mean. For that, a message has the
tracker g − y of one slice of each parameter. The slice is drawn in each round, so that each meets every link.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdec.methods.block import Block, Clock, Rows
from torchdec.mixing import Neighbours
from torchdec.mixing.product import as_array
from torchdec.support.randomness import uniform

MOST_SLICES = 32
LEAST_WIDTH = 32  # numbers in a slice, unless the parameter has fewer
GAIN = 0.5
FULL_GAIN_STEPS = 8  # A tracker from fewer local steps is noisier, and counts for less.
LEAST_WEIGHT = 1e-6


def draw(exchange: int) -> float:
    """Return the number in (0, 1) that chooses this exchange's slices."""
    return float(uniform(exchange, "slice")[0])


def slice_of(block: Block, drawn: float) -> slice:
    size = block.x.shape[1]
    count = min(math.ceil(size / LEAST_WIDTH), MOST_SLICES) or 1
    width = math.ceil(size / count)
    start = min(int(drawn * count) * width, size - width)
    return slice(start, start + width)


def note_gradient(block: Block, g: Tensor, rows: Rows, clock: Clock) -> None:
    """Add a step's gradient, which belongs to `block.x[rows]`, to the mean of the round's slice."""
    chosen = slice_of(block, block.state.drawn)
    workers, given = rows if isinstance(rows, tuple) else (rows, slice(0, block.x.shape[1]))
    start, stop = max(chosen.start, given.start), min(chosen.stop, given.stop)
    if start < stop:
        mean = block.state.slice_gradient[workers, start - chosen.start : stop - chosen.start]
        mean.add_(g[..., start - given.start : stop - given.start], alpha=1 / clock.T)


def take_tracker(block: Block, drawn: float, next_drawn: float) -> Tensor:
    """Return the tracker of the slice that was `drawn`, and begin the next round's."""
    state = block.state
    chosen = slice_of(block, drawn)
    if not hasattr(state, "y"):
        state.y = torch.zeros_like(block.x)
        state.slice_gradient = torch.zeros_like(block.x[:, chosen])
        state.drawn = -1.0
    y = state.y[:, chosen]
    tracker = state.slice_gradient - (y if block.weights is None else y / weights_of(block))
    if state.drawn != drawn:  # The rank has just begun, or has skipped rounds.
        tracker.zero_()
    state.slice_gradient.zero_()
    state.drawn = next_drawn
    return tracker


def weights_of(block: Block) -> Tensor:
    """Return the column by which y is divided, so that the weighted gradients keep their sum."""
    assert block.weights is not None
    return block.weights.clamp(min=LEAST_WEIGHT)


def gains_of(neighbours: Neighbours, numbers: Tensor, local_steps: int) -> np.ndarray:
    """Return a weight for each link end. The second column of the message's `numbers` has the workers' weights."""
    weights = as_array(numbers)[:, 1]
    least = np.minimum(*(weights[rows] for rows in neighbours.rows(numbers)))
    return GAIN * min(local_steps / FULL_GAIN_STEPS, 1) * least * neighbours.link_weights
