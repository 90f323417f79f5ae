"""An optimizer's second moments in a byte for each row and each column of a parameter, as Adafactor factors them."""

import torch
from torch import Tensor

_STEPS_PER_OCTAVE = 2.5
_LEAST_EXPONENT = -76  # The byte 0 stands for 0, and 255 for 2²⁶.


def encode(moments: Tensor, rows: int) -> Tensor:
    """Return bytes for `[workers, size]` moments of a parameter with so many rows. With one row, all are sent."""
    values = moments.abs().float()
    if rows > 1:
        matrix = values.view(len(values), rows, -1)
        values = torch.cat([matrix.mean(dim=2), matrix.mean(dim=1)], dim=1)
    return values.log2_().sub_(_LEAST_EXPONENT).mul_(_STEPS_PER_OCTAVE).round_().clamp_(0, 255).to(torch.uint8)


def decode(raw: Tensor, rows: int) -> Tensor:
    """Return (row's mean · column's mean) / the mean of all, for each entry, in float32."""
    values = raw.float().div_(_STEPS_PER_OCTAVE).add_(_LEAST_EXPONENT).exp2_().mul_(raw > 0)
    if rows == 1:
        return values
    shares = values[:, :rows] / values[:, :rows].mean(dim=1, keepdim=True).clamp(min=1e-37)
    return (shares[:, :, None] * values[:, None, rows:]).flatten(1)
