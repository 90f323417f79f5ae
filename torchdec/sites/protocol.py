"""The messages between sites, as frames of a connection. Nothing that arrives is believed before it is checked.

A message is a header and a payload, cut into frames. The header holds the protocol's version, the message's kind, the
payload's length and the sender's position. The version is the first byte, and must stay there in every release.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torchdec.comm.serialization import LONGEST_MESSAGE, VERSION, ProtocolError, from_bytes, to_bytes
from torchdec.membership.messages import Kind, Message, Position

LONGEST_FRAME = 2**14  # bytes. Only a whole frame is a sign of life, so one must cross a thin link quickly.
LONGEST_CONTROL_MESSAGE = 2**16  # bytes
MOST_UNREAD_BYTES = 2 * LONGEST_MESSAGE  # from one peer

_HEADER = struct.Struct("<BBQ5q")
_FRAMING = 156  # bytes: what CURVE, TCP and IP add to a message, as measured on Linux
_FRAMING_OF_A_FRAME = 42  # what CURVE adds to each further frame


class VersionError(ProtocolError):
    """The sender runs a release with another protocol."""


class Packet(NamedTuple):
    """A message whose body is still bytes."""

    kind: Kind
    position: Position
    payload: bytes | bytearray | memoryview


class Hello(NamedTuple):
    """The first message of each end of a connection."""

    rank: int
    process: int
    is_running: bool  # whether it is in a job that has not ended
    entries: tuple[bytes, ...]  # a digest of each entry in its list of sites


def packed(message: Message) -> Packet:
    """The body of a round's message is bytes already."""
    if message.body is None:
        return Packet(message.kind, message.position, b"")
    payload = message.body.contiguous() if message.kind == Kind.ROWS else to_bytes(message.body)
    return Packet(message.kind, message.position, payload.view(-1).numpy().data)


def unpacked(packet: Packet) -> Message:
    raw = (
        torch.from_numpy(np.frombuffer(packet.payload, np.uint8))
        if packet.payload
        else torch.empty(0, dtype=torch.uint8)
    )
    body = raw if packet.kind == Kind.ROWS else from_bytes(raw) if packet.payload else None
    return Message(packet.kind, packet.position, body)


def size_on_the_wire(packet: Packet) -> int:
    length = _HEADER.size + len(packet.payload)
    return length + _FRAMING + length // LONGEST_FRAME * _FRAMING_OF_A_FRAME


def frames(packet: Packet) -> Iterator[bytes | bytearray | memoryview]:
    kind, position, payload = packet
    if len(payload) > LONGEST_MESSAGE:
        raise ValueError(f"A message of {len(payload):,} bytes is above the limit of {LONGEST_MESSAGE:,}.")
    room = LONGEST_FRAME - _HEADER.size
    yield _HEADER.pack(VERSION, kind, len(payload), *position) + payload[:room]
    for start in range(room, len(payload), LONGEST_FRAME):
        yield payload[start : start + LONGEST_FRAME]


class Assembler:
    """Joins one connection's frames. Memory grows with what has arrived, not with what a header announces."""

    def __init__(self) -> None:
        self.is_introduced = False  # Until then, only short messages may come.
        self._head: tuple[Kind, Position, int] | None = None
        self._payload = bytearray()

    def add(self, frame: bytes) -> Packet | None:
        """Return the packet that this frame completes, if it does."""
        if not 0 < len(frame) <= LONGEST_FRAME:
            raise ProtocolError(f"has sent a frame of {len(frame):,} bytes")
        if self._head is None:
            self._head = self._begin(frame)
            frame = frame[_HEADER.size :]
        kind, position, length = self._head
        self._payload.extend(frame)
        if len(self._payload) > length:
            raise ProtocolError("has sent a message that is longer than its header says")
        if len(self._payload) < length:
            return None
        packet = Packet(kind, position, self._payload)
        self._head = None
        self._payload = bytearray()
        return packet

    def _begin(self, frame: bytes) -> tuple[Kind, Position, int]:
        if frame[0] != VERSION:
            raise VersionError(
                f"speaks version {frame[0]} of the protocol, and this release version {VERSION}. Install the same "
                "release of torchdec everywhere"
            )
        if len(frame) < _HEADER.size:
            raise ProtocolError("has sent a header that is cut short")
        _, kind, length, *position = _HEADER.unpack_from(frame)
        if kind > max(Kind):
            raise ProtocolError(f"has sent a message of the unknown kind {kind}")
        limit = LONGEST_MESSAGE if self.is_introduced and kind < Kind.HELLO else LONGEST_CONTROL_MESSAGE
        if length > limit:
            raise ProtocolError(f"has announced a message of {length:,} bytes, above the limit of {limit:,}")
        return Kind(kind), Position(*position), length
