"""The messages between sites, as frames of a connection. Nothing that arrives is believed before it is checked.

A message is a header and a payload, cut into frames. The header holds the protocol's version, the message's kind, the
payload's length and the sender's position. The version is the first byte, and must stay there in every release.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from torchdec.comm.serialization import LONGEST_MESSAGE, VERSION, ProtocolError

LONGEST_FRAME = 2**14  # bytes. Only a whole frame is a sign of life, so one must cross a thin link quickly.
LONGEST_CONTROL_MESSAGE = 2**16  # bytes
MOST_UNREAD_MESSAGES = 1024  # from one peer
MOST_UNREAD_BYTES = 2 * LONGEST_MESSAGE

_HEADER = struct.Struct("<BBQqqq")
_HELLO = struct.Struct("<IIB16s")

Position = tuple[int, int, int]
"""How far a rank has come. It only grows, and every message carries its sender's."""

START: Position = (-1, 0, 0)


class VersionError(ProtocolError):
    """The sender runs a release with another protocol."""


class Kind(IntEnum):
    """The kinds before `HELLO` wait in an inbox. The others are control messages, which are acted on at once."""

    ORDERED = 0  # a round's rows, or part of a collective; it counts only at the sender's position
    NOTIFICATION = 1
    START_UP = 2
    RECORD = 3  # the results of start-up, for a rank that joins later
    HELLO = 4
    ACCEPT = 5
    POSITION = 6
    HOSTS = 7  # the machines that the sender knows the ranks to be on
    ABSENT = 8  # the ranks that the sender still waits for
    CLOSE = 9


class Stage(IntEnum):
    STARTING = 0
    TRAINING = 1
    ENDING = 2


class Message(NamedTuple):
    kind: Kind
    position: Position
    payload: bytearray


class Hello(NamedTuple):
    """The first message of each end of a connection."""

    rank: int
    size: int
    stage: Stage
    fingerprint: bytes  # of the job's list of sites

    def packed(self) -> bytes:
        return _HELLO.pack(*self)

    @classmethod
    def of(cls, message: Message) -> "Hello":
        if message.kind != Kind.HELLO or len(message.payload) != _HELLO.size:
            raise ProtocolError("has not introduced itself")
        rank, size, stage, fingerprint = _HELLO.unpack(message.payload)
        if stage > max(Stage):
            raise ProtocolError("has sent an unknown stage")
        return cls(rank, size, Stage(stage), fingerprint)


def frames(kind: Kind, position: Position, payload: bytes | memoryview = b"") -> Iterator[bytes | memoryview]:
    if len(payload) > LONGEST_MESSAGE:
        raise ValueError(f"A message of {len(payload):,} bytes is above the limit of {LONGEST_MESSAGE:,}.")
    room = LONGEST_FRAME - _HEADER.size
    yield _HEADER.pack(VERSION, kind, len(payload), *position) + payload[:room]
    for start in range(room, len(payload), LONGEST_FRAME):
        yield payload[start : start + LONGEST_FRAME]


class Assembler:
    """Joins one connection's frames. Memory grows with what has arrived, not with what a header announces."""

    def __init__(self) -> None:
        self.is_introduced = False  # Until then, only control messages may come.
        self._message: Message | None = None
        self._length = 0

    def add(self, frame: bytes) -> Message | None:
        """Return the message that this frame completes, if it does."""
        if not 0 < len(frame) <= LONGEST_FRAME:
            raise ProtocolError(f"has sent a frame of {len(frame):,} bytes")
        if self._message is None:
            self._message, self._length = self._begin(frame)
            frame = frame[_HEADER.size :]
        message = self._message
        message.payload.extend(frame)
        if len(message.payload) > self._length:
            raise ProtocolError("has sent a message that is longer than its header says")
        if len(message.payload) < self._length:
            return None
        self._message = None
        return message

    def _begin(self, frame: bytes) -> tuple[Message, int]:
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
        return Message(Kind(kind), (position[0], position[1], position[2]), bytearray()), length
