"""Sending a vector to neighbours whose own are near it, after Moniqua (Lu and De Sa, 2020).

A worker rounds its vector to a grid, and sends only the lowest bits of each number; a neighbour takes the higher ones
from its own vector. So the grid gets finer as the workers agree, and no link needs a history. That works if they are
within each other's reach, which is half of what those bits can count. A checksum tells a neighbour if they were not.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchdec._compat.members import alias
from torchdec.compressors import codecs
from torchdec.compressors.base import Codec, Context, Packed
from torchdec.compressors.codecs import as_tensor
from torchdec.mixing import Part
from torchdec.mixing.product import as_array

HEADROOM = 4.0  # the reach, over the distance that is expected
MEMORY = 0.7  # of the largest distance that was seen, from one contact to the next
GROWTH = 2.0  # of the reach, after it fell short
_CHECKED_BYTES = 3
_FINEST = 2.0**-48  # of the largest number; float64 must hold a place on the grid exactly
_AT_ONCE = 2**22  # numbers


@dataclass
class ModuloState:
    """From these, a worker expects how far away its neighbours are."""

    seen: Tensor  # a column: the largest distance to a neighbour of late
    met: Tensor  # where each worker was when it last had a link


@dataclass
class TrackerModuloState:
    """The same for a message's second such part, under other names in a checkpoint."""

    tracker_seen: Tensor
    tracker_met: Tensor

    seen = alias("tracker_seen")
    met = alias("tracker_met")


@dataclass(frozen=True)
class ModuloQuantizer(Codec):
    """A row is the grid's step, the checksum, and the bits. Each such part of a message needs its own `state_type`."""

    bits: int
    state_type: type = ModuloState

    @property
    def _steps_in_reach(self) -> int:
        return 2 ** (self.bits - 1) - 1

    def pack(self, part: Part, context: Context) -> Packed:
        ends = context.ends
        own = part.values[: part.workers]
        state = context.block.part(self.state_type) or context.block.add_part(
            self.state_type(own.new_zeros(len(own), 1), torch.zeros_like(own))
        )
        forth, back = codecs.basis_of(part, context)
        owners = part.owners(ends)
        seen_by_row = as_array(state.seen)[owners]
        moved = part.values - (state.met[owners] if part.by_link else state.met)
        expected = seen_by_row + codecs.largest(forth(as_array(moved)))
        raw, rounded = self.encode(forth(as_array(part.values)), expected, context.random.random(own.shape[1]))

        def unpack(arrived: Part) -> Part:
            delivered = np.ones(len(ends), bool) if arrived.holds is None else arrived.holds
            is_second = ends.mirror > np.arange(len(ends))  # Its link's other end is here too, and is read for both.
            read = delivered & ~is_second
            holds = delivered.copy()
            links = arrived.near[read], arrived.far[read]
            rows, holds[read], seen = self.decode_links(arrived.values.numpy(), rounded, seen_by_row, *links)
            holds[is_second] = holds[ends.mirror[is_second]]

            farthest = np.full(len(own), -1.0)
            np.maximum.at(farthest, ends.worker[delivered], seen[part.near[delivered], 0])
            state.seen = as_tensor(np.where(farthest[:, None] < 0, as_array(state.seen), farthest[:, None]), own)
            met = np.bincount(ends.worker[holds], minlength=len(own)) > 0
            state.met = torch.where(torch.from_numpy(met[:, None]).to(own.device), own, state.met)
            arrived.holds = holds
            return arrived.holding(as_tensor(back(rows), own))

        return part.holding(torch.from_numpy(raw)), unpack

    def encode(self, v: np.ndarray, expected: np.ndarray, dither: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bytes, and the rounded rows. `expected` is a column: how far away each worker's neighbours may be."""
        code = codecs.size_code(np.maximum(HEADROOM * expected / self._steps_in_reach, _FINEST * codecs.largest(v)))
        places = np.floor(v / codecs.size_of(code) + dither).astype(np.int64)
        return np.hstack([code, _checksum(places), codecs.pack(places, self.bits)]), places * codecs.size_of(code)

    def decode(self, raw: np.ndarray, near: np.ndarray) -> np.ndarray | None:
        """One row, with the help of the receiver's own. None if that is too far away."""
        step = codecs.size_of(raw[0])
        half = 2 ** (self.bits - 1)
        low = codecs.unpack(raw[None, 1 + _CHECKED_BYTES :], self.bits, len(near))[0]
        guess = np.rint(near / step).clip(-(2.0**60), 2.0**60).astype(np.int64)
        places = guess + (low - guess + half) % (2 * half) - half
        return places * step if np.array_equal(_checksum(places[None])[0], raw[1 : 1 + _CHECKED_BYTES]) else None

    def decode_links(
        self, raw: np.ndarray, own: np.ndarray, seen: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All rounded rows, whether each link from row a to row b has held, and the distances that were now `seen`.

        `raw` has the `own` rows first. A link holds if each end is within the other's reach. An end that can read the
        other measures that; one that cannot knows that it is not so. Thus both ends always judge alike.
        """
        rows = np.vstack([own, np.full((len(raw) - len(own), own.shape[1]), np.nan)])
        low = np.minimum(a, b)
        high = np.maximum(a, b)
        for i, j in np.column_stack([low, high])[(low < len(own)) & (high >= len(own))]:
            if np.isnan(rows[j, 0]) and (row := self.decode(raw[j], own[i])) is not None:
                rows[j] = row
        distance = np.empty(len(a))
        size = max(1, _AT_ONCE // own.shape[1])
        for at in range(0, len(a), size):
            distance[at : at + size] = codecs.largest(rows[a[at : at + size]] - rows[b[at : at + size]])[:, 0]
        shorter, longer = np.sort(self._steps_in_reach * codecs.size_of(raw[:, 0])[np.stack([a, b])], axis=0)
        holds = distance < shorter
        distance = np.where(holds, distance, np.maximum(GROWTH * shorter, longer) / HEADROOM)
        farthest = np.full(len(raw), -1.0)
        np.maximum.at(farthest, np.concatenate([a, b]), np.tile(distance, 2))
        farthest = farthest[: len(own), None]
        return np.nan_to_num(rows), holds, np.where(farthest < 0, seen, np.maximum(MEMORY * seen, farthest))


def _checksum(places: np.ndarray) -> np.ndarray:
    """The top bytes of a random linear form. One wrong row in 16 million passes."""
    total = places.view(np.uint64) @ _factors(places.shape[1])
    return np.column_stack([total >> np.uint64(56 - 8 * at) for at in range(_CHECKED_BYTES)]).astype(np.uint8)


@lru_cache(maxsize=1024)
def _factors(count: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(count) | np.uint64(1)
