"""The stage of a round that turns one tensor of a message into bytes, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchdec.mixing import LinkEnds, Part
from torchdec.mixing.message import LABELS
from torchdec.support import checks
from torchdec.support.options import plain_value
from torchdec.support.randomness import uniform

Basis = tuple[Any, Any]
"""Two functions on rows: to coordinates in which every error costs about the same, and back."""

Packed = tuple[Part, Callable[[Part], Part]]
"""The part that travels, and the function that unpacks it once it has arrived."""

Layout = list[tuple[torch.Size, torch.dtype]]


@dataclass
class Context:
    """What all workers know when one block's message is packed."""

    k: int
    number: int  # of the block
    exchange: int  # within the method's iteration
    ends: LinkEnds
    block: Any  # It keeps the codecs' state, in `part` and `references`.
    layouts: dict[Any, Layout]  # what a user's compressor returns, by the kind of row
    may_lose_peers: bool
    place: int = 0  # of the part in the message

    @cached_property
    def random(self) -> np.random.Generator:
        """It gives every worker the same numbers."""
        return np.random.default_rng((self.k, self.number))


class Codec(ABC):
    @abstractmethod
    def pack(self, part: Part, context: Context) -> Packed:
        """It may be called again for the same message, after a checkpoint. So only unpacking may change any state."""


Codecs = Sequence[Codec | None]
"""One for each tensor of a message. None lets it travel as it is."""


class Compressor(Codec):
    """Subclass it, and write `encode` and `decode`. Its attributes are its options, which checkpoints compare.

    Both ends of a link keep the last message that went over it, as it has arrived. What is compressed is the change
    since then. So nothing is lost for good, and the error vanishes as the run converges.

    Attributes:
        labels: the parts of a message that it applies to. The others travel as they are.
        sends_changes: set it to False to compress the messages themselves. That saves two copies of the message for
            each link that has ever been there, but an error then never fades.

    Example:
        >>> class Half(compressors.Compressor):
        ...     def encode(self, rows, generator):
        ...         return (rows.bfloat16(),)
        ...
        ...     def decode(self, parts, like):
        ...         return parts[0].to(like)
        >>> optimizer = DecentralizedOptimizer(nn.Linear(3, 1), networks.Ring(4), rounds=20, compress=Half())
    """

    labels: ClassVar[tuple[str, ...]] = ("parameters", "gradients")
    sends_changes: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        for label in cls.labels:
            checks.one_of(f"Each entry of {cls.__name__}.labels", label, LABELS)

    @abstractmethod
    def encode(self, rows: Tensor, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Return the tensors that travel for these rows. Their shapes must follow from the rows' shape alone.

        Each sender is a machine of its own, so it is called with one row at a time. `generator` is on the CPU, and is
        seeded by the round and the sender. Anyone can predict it, so its noise hides nothing.
        """

    @abstractmethod
    def decode(self, parts: tuple[Tensor, ...], like: Tensor) -> Tensor:
        """Return the rows, with the shape, dtype and device of `like`, which holds zeros."""

    def identity(self) -> dict[str, Any]:
        """Return what checkpoints and ranks compare."""
        options = {key: plain_value(value) for key, value in vars(self).items() if not key.startswith("_")}
        return {"name": type(self).__name__, **options}

    def pack(self, part: Part, context: Context) -> Packed:
        like = part.values.new_zeros(1, part.values.shape[1])
        kind = (self.__class__, like.shape, like.dtype)
        if kind not in context.layouts:
            probe = torch.linspace(-1, 2, like.numel(), device="cpu").to(like)[None]
            context.layouts[kind] = _layout(self._encoded(probe, 0))
        layout = context.layouts[kind]
        sizes = [shape.numel() * dtype.itemsize for shape, dtype in layout]
        senders = part.owners(context.ends) + context.ends.own.start
        seeds = uniform(context.k, "compressor", context.number, context.place, senders) * 2**32
        raw = like.new_empty(len(part.values), sum(sizes), dtype=torch.uint8)
        for row, seed, out in zip(part.values, seeds.tolist(), raw, strict=True):
            encoded = self._encoded(row[None].clone(), int(seed))
            if _layout(encoded) != layout:
                raise ValueError(
                    f"The shapes that {type(self).__name__}.encode() returns depend on the values, so a receiver could "
                    "not know how many bytes to expect. Keep a fixed number of entries, as TopK does."
                )
            for piece, tensor in zip(out.split(sizes), encoded, strict=True):
                piece.copy_(tensor.flatten().clone(memory_format=torch.contiguous_format).view(torch.uint8))

        def unpack(arrived: Part) -> Part:
            rows = like.new_empty(len(arrived.values), like.shape[1])
            for row, out in zip(arrived.values, rows, strict=True):
                pieces = zip(row.split(sizes), layout, strict=True)
                decoded = self.decode(tuple(b.clone().view(t).view(s) for b, (s, t) in pieces), torch.zeros_like(like))
                if getattr(decoded, "shape", None) != like.shape:
                    raise ValueError(f"{type(self).__name__}.decode() must return a tensor of the shape of `like`.")
                out.copy_(decoded[0])
            return arrived.holding(rows)

        return part.holding(raw), unpack

    def _encoded(self, row: Tensor, seed: int) -> tuple[Tensor, ...]:
        encoded = self.encode(row, torch.Generator().manual_seed(seed))
        if not isinstance(encoded, tuple | list) or not all(
            getattr(t, "layout", None) == torch.strided for t in encoded
        ):
            raise TypeError(f"{type(self).__name__}.encode() must return a tuple of dense tensors.")
        return encoded


def _layout(tensors: tuple[Tensor, ...]) -> Layout:
    return [(tensor.shape, tensor.dtype) for tensor in tensors]
