"""What the state machines of two sites tell each other. All of it is plain data."""

from enum import IntEnum
from functools import cache
from types import UnionType
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints

from torchdec.comm.serialization import ProtocolError


class Position(NamedTuple):
    """How far a site has come: it has sent all that it ever will for this position and for earlier ones.

    It only grows, and every message carries its sender's.
    """

    stage: int
    tier: int = 0
    number: int = 0
    attempt: int = 0
    step: int = 0


# The stages. After these, 2k is for the meetings before round k, and 2k + 1 for that round's exchange.
START, CALLING, FOUNDING, PREPARING, ENTERING = range(-5, 0)
MEETING, CLOSING, AFTER_CLOSING = range(2**61, 2**61 + 3)  # tiers, above that of any exchange
GONE = Position(2**62)


class Kind(IntEnum):
    ROWS = 0  # of a round. Like the next, it counts only at its sender's position.
    PART = 1  # of a meeting
    STATUS = 2
    POSITION = 3  # It has no body, and is also a sign that its sender is waiting, not stuck.
    REQUEST = 4  # for the record
    RECORD = 5
    INTRODUCTION = 6
    NOTE = 7  # for the application
    FAREWELL = 8  # the last message on a link
    # These two come before there is a link, so the state machine never sees them.
    HELLO = 9
    ACCEPT = 10
    HOSTS = 11  # the machines that the ranks of a job without keys are on


class Message(NamedTuple):
    kind: Kind
    position: Position
    body: Any = None


class Phase(IntEnum):
    WAITING = 0  # for enough sites, or for the record of a job that is running
    FOUNDING = 1  # It agrees with the other founders on what the job is.
    PREPARING = 2  # It has the record, and has not asked for its first round yet.
    ENTERING = 3  # It finds out with which round to go on.
    TRAINING = 4
    ENDED = 5


class Standing(NamedTuple):
    """Where a model comes from."""

    group: tuple[int, ...]  # the ranks that trained together in its last round
    round: int


class Status(NamedTuple):
    """What a process says of itself. Other sites pass it on."""

    process: int  # It rises with the time at which the process started.
    rank: int
    listed: tuple[str, ...]  # the names in its peers file
    admits: bool  # whether it goes on without lost sites, and lets sites join
    version: int = 0
    phase: int = Phase.WAITING
    job: int = 0  # the process that led its job's founding
    size: int = 0  # the job has places for the ranks below this
    links: tuple[int, ...] = ()  # the processes that it is connected to
    is_linked: bool = False  # whether those include every listed site that it could be connected to
    partners: tuple[int, ...] = ()  # the processes that it trains with
    restarts: tuple[int, ...] = ()  # the rounds in which the schedule of the step sizes begins, from the present one on
    waits_with: Standing | None = None  # its model's, while it has joined and waits to be told the round
    ended_with: tuple[int, ...] = ()  # processes
    shared: tuple[tuple[str, bytes], ...] = ()  # small values of the application's, by name


class Introduction(NamedTuple):
    standing: Standing | None  # None from a site that enters
    answer: Any
    is_first: bool  # whether the sender has only now made the receiver its partner


class Record(NamedTuple):
    job: int
    size: int
    founders: tuple[int, ...]
    content: Any  # what the founders have agreed on


class Attendance(NamedTuple):
    """A process at a meeting."""

    rank: int
    neighbours: tuple[int, ...]  # the processes at the meeting that it is linked to
    is_passed_by: bool  # whether a neighbour has gone on without attending
    value: Any


class Fault(IntEnum):
    GONE = 0
    SILENT = 1
    OUT_OF_STEP = 2
    RUNS_TWICE = 3
    MALFORMED = 4


class Blame(NamedTuple):
    """Who has caused a link to end, and how."""

    rank: int
    fault: int


def checked(kind: Any, value: Any) -> Any:
    """Return a peer's value as this type, with its named tuples rebuilt. Raise a `ProtocolError` if it is another."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any or (kind is int and isinstance(value, IntEnum)) or (origin is None and type(value) is kind):
        return value
    if origin is UnionType:
        return None if value is None else checked(arguments[0], value)
    if origin is dict and isinstance(value, dict):
        return {checked(arguments[0], key): checked(arguments[1], item) for key, item in value.items()}
    if isinstance(value, tuple):
        if origin is tuple and arguments[-1] is Ellipsis:
            return tuple(checked(arguments[0], item) for item in value)
        fields = arguments if origin is tuple else _fields(kind)
        if fields and len(fields) == len(value):
            items = map(checked, fields, value)
            return tuple(items) if origin is tuple else kind(*items)
    raise ProtocolError("has sent a message of the wrong shape")


@cache
def _fields(kind: Any) -> tuple[Any, ...]:
    return tuple(get_type_hints(kind).values()) if hasattr(kind, "_fields") else ()
