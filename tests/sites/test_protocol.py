"""The two parsers of what a peer sends, on sound messages and on seeded damage to them."""

import pickle
import random
import struct
from collections import Counter, OrderedDict

import msgpack
import pytest
import torch

from torchdec.comm.serialization import from_bytes, to_bytes
from torchdec.membership.messages import Kind, Position, checked
from torchdec.sites import protocol
from torchdec.sites.protocol import Assembler, Hello, Packet, ProtocolError

TENSORS = [
    torch.arange(6.0).view(2, 3).T,
    torch.tensor(True),
    torch.empty(0, 2),
    torch.ones(3).bfloat16(),
    torch.arange(2).expand(3, 2),
    torch.eye(3).to_sparse(),
]
PLAIN = {1: ("a\udc80", [None, -(2**70), -0.5]), (2, 3): {"x": b"y"}}


def raw(data):
    return torch.frombuffer(bytearray(data), dtype=torch.uint8) if data else torch.empty(0, dtype=torch.uint8)


def with_header(value, numbers=b""):
    header = msgpack.packb(value)
    return raw(len(header).to_bytes(4, "little") + header + numbers)


def extension(code, *parts):
    return msgpack.ExtType(code, msgpack.packb(list(parts)))


def damaged(data, draw):
    data = bytearray(data)
    for _ in range(draw.choice([1, 1, 2, 5])):
        at = draw.randrange(len(data) + 1)
        changes = [draw.randbytes(1), b"", draw.randbytes(draw.randrange(9)), b"\xff" * 8, b"\xcf" + b"\x7f" * 8]
        data[at : at + draw.choice([0, 1, 1, 4, 1000])] = draw.choice(changes)
    return bytes(data)


def test_values_arrive_as_they_were_sent():
    arrived, tensors = from_bytes(to_bytes((PLAIN, TENSORS)))
    assert arrived == PLAIN
    torch.testing.assert_close(tensors, TENSORS, rtol=0, atol=0)
    assert from_bytes(to_bytes([OrderedDict(a=1), Counter("aa"), torch.Size([2])])) == [{"a": 1}, {"a": 2}, (2,)]
    assert len(to_bytes(("loss", [torch.zeros(4)]))) < 50


def test_only_ranks_of_a_process_group_take_other_objects(monkeypatch):
    value = [{1}, torch.int8]
    message = to_bytes(value, pickles=True)
    assert from_bytes(message, pickles=True) == value
    with pytest.raises(TypeError, match="not set"):
        to_bytes(value)
    monkeypatch.setattr(torch, "load", lambda *a, **k: pytest.fail("It was unpickled."))
    with pytest.raises(ProtocolError):
        from_bytes(message)


@pytest.mark.parametrize(
    "message",
    [
        with_header(extension(1, 0, 2**40), b"1234"),
        with_header(extension(1, 0, -1), b"1234"),
        with_header(extension(1, -1, 1), b"1"),
        with_header(extension(1, 0, 1), b"12345"),
        with_header(extension(1, 11, 1), b"\x02"),
        with_header(extension(2, 2**40, extension(1, 0, 1)), b"1234"),
        with_header(extension(4, 0, extension(1, 10, 1, 1), extension(1, 0, 1), [3]), struct.pack("<qf", 3, 1)),
        with_header(extension(9)),
        raw(b"\xff\xff\xff\x7f"),
        raw(pickle.dumps([1])),
    ],
    ids=lambda message: message.numpy().tobytes().hex()[8:32],
)
def test_a_shape_that_does_not_fit_its_bytes_is_refused(message):
    with pytest.raises(ProtocolError):
        from_bytes(message)


def test_deep_nesting_is_refused():
    value = 0
    for _ in range(2000):
        value = extension(0, value)
    with pytest.raises(ProtocolError):
        from_bytes(with_header(value))


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_value_is_read_or_refused(seed, monkeypatch):
    monkeypatch.setattr(torch, "load", lambda *a, **k: pytest.fail("It was unpickled."))
    draw, outcomes = random.Random(seed), Counter()
    sound = [to_bytes(value).numpy().tobytes() for value in (PLAIN, *TENSORS, (PLAIN, TENSORS))]
    for _ in range(3000):
        try:
            from_bytes(raw(damaged(draw.choice(sound), draw)))
            outcomes["read"] += 1
        except ProtocolError:
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 30


def introduced():
    assembler = Assembler()
    assembler.is_introduced = True
    return assembler


@pytest.mark.parametrize("size", [0, 1, 2**14 - 51, 2**14 - 50, 2**14 - 49, 2**14, 100_000])
def test_frames_join_to_their_message(size):
    payload, assembler = random.Random(size).randbytes(size), introduced()
    *first, last = map(assembler.add, protocol.frames(Packet(Kind.ROWS, Position(5, -1, 2), payload)))
    assert not any(first)
    assert last == (Kind.ROWS, (5, -1, 2, 0, 0), payload)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_frames_never_give_more_than_has_come(seed):
    draw, outcomes = random.Random(seed), Counter()
    for _ in range(2000):
        payload = draw.choice(
            [to_bytes(Hello(1, 2, True, (b"f" * 8,))).numpy().tobytes(), bytes(draw.choice([0, 9, 20_000]))]
        )
        frames = list(protocol.frames(Packet(draw.choice([Kind.HELLO, draw.choice(list(Kind))]), Position(1), payload)))
        frames[at] = damaged(frames[at := draw.randrange(len(frames))], draw)
        assembler = draw.choice([Assembler, introduced])()
        try:
            for message in filter(None, map(assembler.add, frames)):
                assert len(message.payload) < sum(map(len, frames))
                outcomes[type(checked(Hello, protocol.unpacked(message).body))] += 1
        except ProtocolError:
            outcomes["refused"] += 1
    assert min(outcomes[Hello], outcomes["refused"]) > 5


def test_the_limits():
    def header(kind, length, version=protocol.VERSION):
        return struct.pack("<BBQ5q", version, kind, length, *Position(0))

    assert introduced().add(header(Kind.ROWS, 2**33)) is None
    for assembler, frame, cause in [
        (introduced(), header(Kind.ROWS, 2**33 + 1), "above the limit"),
        (introduced(), header(Kind.HOSTS, 2**16 + 1), "above the limit"),
        (Assembler(), header(Kind.ROWS, 2**16 + 1), "above the limit"),
        (Assembler(), header(Kind.HELLO, 0, version=1), "version 1 of the protocol"),
        (Assembler(), bytes(2**14 + 1), "a frame of"),
    ]:
        with pytest.raises(ProtocolError, match=cause):
            assembler.add(frame)
