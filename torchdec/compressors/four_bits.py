"""A model in four bits a number, of which a neighbour can read only the difference to its own model.

The parameters are rotated, so that their differences are about normal and alike in size. Only the lowest four bits of
each, on a grid, are sent; the receiver's own parameters supply the rest. That is the idea of Moniqua (Lu and De Sa,
2020). A few rotated numbers also travel exactly, and tell both ends how far apart they are.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn import functional

from torchdec.compressors.base import Codec, Context, Packed
from torchdec.compressors.codecs import require_real
from torchdec.mixing import Part
from torchdec.mixing.message import select_rows
from torchdec.mixing.product import as_array, in_turns
from torchdec.support.randomness import uniform

# The rotation mixes numbers that lie far apart, and so come from all layers, and then some that lie side by side.
_MIXED = 64
_LEAST_GROUPS = 8  # of numbers that are mixed with each other. With fewer, padding the last would cost too much.
_SAMPLED = 64
_SHIFTS = 2**14
_LEVELS = 16
_GRID = 0.6  # the grid's step, over the expected root mean square difference
_READABLE_UP_TO = 3.2  # steps of root mean square difference. There, one number in a hundred is misread.
_FINEST = 2.0**-18  # of the parameters' size, as float32 has no more digits
_NUMBERS_AT_ONCE = 2**20


class Bits(NamedTuple):
    codes: Tensor  # [rows, size / 2] in uint8
    numbers: Tensor  # [rows, 1 + _SAMPLED]: the grid's step, and the sample


class FourBits:
    """This process's workers' models in round k. `expected` is a column of root mean square differences."""

    def __init__(self, x: Tensor, expected: Tensor, k: int) -> None:
        self._size = x.shape[1]
        self._near = min(max(2 ** (self._size // (_MIXED * _LEAST_GROUPS)).bit_length() // 2, 2), _MIXED)
        padded = functional.pad(x, (0, -self._size % (_MIXED * self._near)))
        size = padded.shape[1]
        signs, offsets, sampled = _random_choices(size, x.dtype, x.device)
        # Under a fixed rotation, a number that was misread once would be misread for good.
        shift = int(uniform(k, "shift")[0] * _SHIFTS)
        self._signs = signs[shift : shift + size]
        self._dither = offsets[shift : shift + size]  # All workers round alike.
        self._z = _mix(padded.mul_(self._signs), self._near)
        sample = self._z[:, sampled]
        step = torch.maximum(_GRID * expected.to(x), _FINEST * sample.abs().amax(dim=1, keepdim=True) + 1e-30)
        grid = torch.addcdiv(self._dither, self._z, step).floor_()
        low, high = (grid.to(torch.int32).to(torch.uint8) & (_LEVELS - 1)).chunk(2, dim=1)
        self.packed = Bits(low | high << 4, torch.cat([step, sample], dim=1))
        self._rounded = grid.sub_(self._dither).mul_(step)

    def distances(self, arrived: Bits, own: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the root mean square difference between these rows, and whether each can read the other."""
        numbers = as_array(arrived.numbers)
        distance = np.sqrt(np.square(numbers[own, 1:] - numbers[other, 1:]).mean(axis=1))
        return distance, distance <= _READABLE_UP_TO * np.minimum(numbers[own, 0], numbers[other, 0])

    def differences(self, arrived: Bits, own: np.ndarray, other: np.ndarray, weight: np.ndarray) -> Tensor:
        """Return each own worker's sum of weight · (its x − the other's). Both ends use the rounded values."""
        total = torch.zeros_like(self._z)
        together = max(1, _NUMBERS_AT_ONCE // total.shape[1])
        order, sizes = (np.arange(len(own)), [len(own)]) if total.is_cpu else in_turns(own)
        turns = np.split(order, np.cumsum(sizes)[:-1])
        for ends in (turn[at : at + together] for turn in turns for at in range(0, len(turn), together)):
            mine, theirs = (torch.from_numpy(rows[ends]).to(total.device) for rows in (own, other))
            codes = arrived.codes.index_select(0, theirs)
            step = arrived.numbers[theirs, :1]
            near = torch.cat([codes & (_LEVELS - 1), codes >> 4], dim=1).to(total.dtype).sub_(self._dither)
            wraps = self._z.index_select(0, mine).div_(step).sub_(near).sub_(0.5).div_(_LEVELS).round_()
            difference = self._rounded.index_select(0, mine).addcmul_(near.add_(wraps, alpha=_LEVELS), step, value=-1)
            # A rounded value lies half a step below the true one, on average.
            difference += (arrived.numbers[mine, :1] - step) / 2
            difference.mul_(total.new_tensor(weight[ends, None]))
            if total.is_cpu:
                total.index_add_(0, mine, difference)
            else:
                total[mine] += difference
        return _mix(total, self._near).mul_(self._signs)[:, : self._size]


@dataclass(frozen=True)
class FourBitCodec(Codec):
    """A link whose ends are too far apart to read each other adds nothing to a product."""

    expected: Tensor

    def pack(self, part: Part, context: Context) -> Packed:
        require_real(part.values)
        packer = FourBits(part.values, self.expected, context.k)
        codes, numbers = packer.packed

        def unpack(arrived: Part) -> Part:
            raw = arrived.values[:, codes.shape[1] :].flatten().clone().view(numbers.dtype)
            bits = Bits(arrived.values[:, : codes.shape[1]], raw.view(len(arrived.values), -1))
            return _Differences(
                part.values, part.label, part.workers, part.near, False, arrived.far, arrived.holds, packer, bits
            )

        return part.holding(torch.cat([codes, numbers.view(torch.uint8)], dim=1)), unpack


@dataclass(slots=True, eq=False)
class _Differences(Part):
    """Its values are the own workers' only. Neighbours' rows are read link by link, which saves their memory."""

    packer: Any = None
    bits: Any = None

    def heard(self, near: np.ndarray, far: np.ndarray) -> Tensor:
        rows = select_rows(self.values, near)
        for at, row in enumerate(rows):
            row -= self.differences(near[at : at + 1], far[at : at + 1], np.ones(1), near, None)[near[at]]
        return rows

    def differences(self, near: np.ndarray, far: np.ndarray, weight: np.ndarray, to: np.ndarray, out: Any) -> Tensor:
        used = self.packer.distances(self.bits, near, far)[1]
        return self.packer.differences(self.bits, near[used], far[used], weight[used])

    def distances(self, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        return self.packer.distances(self.bits, near, far)[0]


def _mix(rows: Tensor, near: int) -> Tensor:
    """Apply a Hadamard matrix, which is its own inverse. Row by row, it rounds alike on any ranks."""
    if not _has_exact_products(rows):
        outer = _by_sums(rows.view(len(rows), _MIXED, -1))
        return _by_sums(outer.view(-1, near, 1)).view_as(rows).mul_((_MIXED * near) ** -0.5)
    left, right = (_hadamard(size, rows.dtype, rows.device) for size in (_MIXED, near))
    mixed = torch.empty_like(rows)
    for row, out in zip(rows, mixed, strict=True):
        torch.mm((left @ row.view(_MIXED, -1)).view(-1, near), right, out=out.view(-1, near))
    return mixed


def _has_exact_products(rows: Tensor) -> bool:
    """A script may let matrix products round to TF32 or bfloat16, which would drown the workers' differences."""
    precision = torch.backends.mkldnn.matmul.fp32_precision  # type: ignore[attr-defined]
    return rows.is_cpu and precision in ("none", "ieee") and not torch.is_autocast_enabled("cpu")


def _by_sums(values: Tensor) -> Tensor:
    """Apply the Hadamard matrix of ±1 along the second of three axes."""
    shape = values.shape
    for level in range(shape[1].bit_length() - 1):
        first, second = values.view(-1, 2, shape[2] << level).unbind(1)
        values = torch.stack([first + second, first - second], dim=1)
    return values.view(shape)


@cache
def _hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(hadamard(size) / size**0.5, dtype=dtype, device=device)


@lru_cache(maxsize=4)
def _random_choices(size: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rotation's signs and the rounding's offsets, of which each round takes a stretch, and the sample."""
    places = np.arange(size + _SHIFTS)
    signs = np.sign(uniform(0, "rotation", places) - 0.5)
    offsets = uniform(0, "rounding", places)
    sampled = (np.arange(_SAMPLED) + uniform(0, "sample", np.arange(_SAMPLED))) * size // _SAMPLED
    drawn = torch.tensor(np.array([signs, offsets]), dtype=dtype, device=device)
    return drawn[0], drawn[1], torch.tensor(sampled, dtype=torch.long, device=device)
