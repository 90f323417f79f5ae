"""Rows of numbers as rows of bytes, and back.

Rounding is stochastic, by `dither`: a number in [0, 1) for each column, which all workers draw alike in a round. So
equal rows stay equal, and a receiver knows what the sender drew.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdec.compressors.base import Basis, Compressor, Context, Packed
from torchdec.mixing import Part
from torchdec.mixing.product import as_array
from torchdec.support import checks

_STEPS_PER_OCTAVE = 2  # of a size, which takes one byte


class Dithered(Compressor):
    """It packs all rows at once. `encode` and `decode` serve subclasses and direct calls, and send a seed as well."""

    @abstractmethod
    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        """From `[rows, d]` in float64 to `[rows, anything]` in uint8."""

    @abstractmethod
    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray: ...

    def encode(self, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        require_real(rows)
        seed = torch.randint(2**31, (), generator=generator, dtype=torch.int32, device="cpu")
        dither = np.random.default_rng(int(seed)).random(rows.shape[1])
        return torch.from_numpy(self.to_bytes(as_array(rows), dither)), seed

    def decode(self, parts: tuple[Tensor, ...], like: Tensor) -> Tensor:
        dither = np.random.default_rng(int(parts[1])).random(like.shape[1])
        return as_tensor(self.from_bytes(parts[0].cpu().numpy(), dither), like)

    def pack(self, part: Part, context: Context) -> Packed:
        if (type(self).encode, type(self).decode) != (Dithered.encode, Dithered.decode):
            return super().pack(part, context)
        forth, back = basis_of(part, context)
        dither = context.random.random(part.values.shape[1])

        def unpack(arrived: Part) -> Part:
            return arrived.holding(as_tensor(back(self.from_bytes(arrived.values.numpy(), dither)), part.values))

        return part.holding(torch.from_numpy(self.to_bytes(forth(as_array(part.values)), dither))), unpack


def basis_of(part: Part, context: Context) -> Basis:
    """Return the coordinates in which a part is rounded."""
    require_real(part.values)
    is_like_x = part.values.shape[1] == context.block.x.shape[1] > 1 and part.label != "control"
    return (is_like_x and context.block.basis) or (np.asarray, np.asarray)


def require_real(rows: Tensor) -> None:
    if rows.is_complex():
        raise ValueError("Complex parameters cannot be compressed.")


def as_tensor(rows: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(rows)).to(like.dtype).to(like.device)


def pack(codes: np.ndarray, bits: int) -> np.ndarray:
    """The lowest bits of whole numbers, without a gap."""
    codes = codes.astype(np.int64).astype(np.uint16 if bits <= 16 else np.uint32)
    return np.packbits(np.hstack([(codes >> place & 1).astype(np.uint8) for place in range(bits)]), axis=1)


def unpack(raw: np.ndarray, bits: int, count: int) -> np.ndarray:
    planes = np.unpackbits(raw, axis=1, count=bits * count).reshape(len(raw), bits, count)
    codes = np.zeros((len(raw), count), np.int32)
    for place in range(bits):
        codes |= planes[:, place].astype(np.int32) << place
    return codes


def size_code(size: np.ndarray) -> np.ndarray:
    """One byte for the next size that is at least as large. Sizes go from 2⁻⁸⁰ to 2⁴⁷."""
    return np.ceil(_STEPS_PER_OCTAVE * (np.log2(np.maximum(size, 2.0**-80)) + 80)).clip(max=255).astype(np.uint8)


def size_of(code: np.ndarray) -> np.ndarray:
    return _SIZES[code]


_SIZES = np.array([2 ** (code / _STEPS_PER_OCTAVE - 80) for code in range(256)])


def largest(v: np.ndarray) -> np.ndarray:
    return np.abs(v).max(axis=1, keepdims=True)


def _as_bytes(v: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(v, np.float32).view(np.uint8)


def _as_floats(raw: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(raw).view(np.float32).astype(float)


@dataclass(frozen=True)
class UniformQuantizer(Dithered):
    """Even steps up to a row's largest magnitude. It is unbiased."""

    bits: int

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        code = size_code(largest(v))
        top = 2 ** (self.bits - 1) - 1
        return np.hstack([code, pack(np.floor(v * (top / size_of(code)) + dither).clip(-top, top) + top, self.bits)])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        top = 2 ** (self.bits - 1) - 1
        return (unpack(raw[:, 1:], self.bits, len(dither)) - top) * (size_of(raw[:, :1]) / top)


@dataclass(frozen=True)
class LogQuantizer(Dithered):
    """For numbers that must stay positive when what was sent is taken from them: it always rounds down."""

    bits: int
    octaves: float = 32.0  # below a row's largest number; anything smaller becomes 0

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        code = size_code(largest(v))
        last = 2**self.bits - 1
        below = -np.log2(np.maximum(v / size_of(code), 1e-300)) * (last / self.octaves)
        return np.hstack([code, pack(np.ceil(below - dither).clip(0, last), self.bits)])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        below = unpack(raw[:, 1:], self.bits, len(dither))
        last = 2**self.bits - 1
        return (below < last) * size_of(raw[:, :1]) * np.exp2(-(below + dither) * (self.octaves / last))


class BFloat16(Dithered):
    """The nearest bfloat16."""

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        bits = _as_bytes(v.clip(-1e38, 1e38)).view(np.uint32)
        return ((bits + 0x8000) >> 16).astype(np.uint16).view(np.uint8)

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        return _as_floats(np.ascontiguousarray(raw).view(np.uint16).astype(np.uint32) << 16)


@dataclass(frozen=True)
class TopK(Dithered):
    """Sends the largest `share` of a row's numbers in float32, and their places."""

    share: float

    def __post_init__(self) -> None:
        checks.fraction("share", self.share, zero=False)

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        places = np.argsort(-np.abs(v), axis=1, kind="stable")[:, : math.ceil(self.share * len(dither))]
        return np.hstack([_as_bytes(np.take_along_axis(v, places, 1)), pack(places, len(dither).bit_length())])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        k = math.ceil(self.share * len(dither))
        v = np.zeros((len(raw), len(dither)))
        np.put_along_axis(v, unpack(raw[:, 4 * k :], len(dither).bit_length(), k), _as_floats(raw[:, : 4 * k]), 1)
        return v


@dataclass(frozen=True)
class RandomK(Dithered):
    """Sends a random `share` of the columns in float32. All workers draw the same, so their places cost nothing."""

    share: float

    def __post_init__(self) -> None:
        checks.fraction("share", self.share, zero=False)

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        return _as_bytes(v[:, self._places(dither)])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        v = np.zeros((len(raw), len(dither)))
        v[:, self._places(dither)] = _as_floats(raw)
        return v

    def _places(self, dither: np.ndarray) -> np.ndarray:
        return dither.argsort()[: math.ceil(self.share * len(dither))]


@dataclass(frozen=True)
class Sign(Dithered):
    """Sends a row's signs, and its mean magnitude."""

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        return np.hstack([_as_bytes(np.abs(v).mean(axis=1, keepdims=True)), pack(v >= 0, 1)])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        return (2 * unpack(raw[:, 4:], 1, len(dither)) - 1) * _as_floats(raw[:, :4])


@dataclass(frozen=True)
class Qsgd(Dithered):
    """Rounds at random to so many even `levels` up to a row's norm, shrunk to make the error less than the row."""

    levels: int

    def __post_init__(self) -> None:
        if checks.integer("levels", self.levels) >= 2**15:
            raise ValueError(f"levels must be below 32,768, got {self.levels}.")

    def to_bytes(self, v: np.ndarray, dither: np.ndarray) -> np.ndarray:
        norm = np.linalg.norm(v, axis=1, keepdims=True)
        s = self.levels
        steps = np.sign(v) * np.floor(s * np.abs(v) / np.maximum(norm, 1e-300) + dither).clip(max=s)
        return np.hstack([_as_bytes(norm), pack(steps + s, (2 * s).bit_length())])

    def from_bytes(self, raw: np.ndarray, dither: np.ndarray) -> np.ndarray:
        d = len(dither)
        s = self.levels
        step = _as_floats(raw[:, :4]) / s / (1 + min(d / s**2, d**0.5 / s))
        return (unpack(raw[:, 4:], (2 * s).bit_length(), d) - s) * step
