"""Which of a trace's columns hold its nodes and its times."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from torchdec.readers import dates, numbers
from torchdec.readers.table import Table
from torchdec.support import checks
from torchdec.support.text import abbreviate, quoted

LAYOUTS = {
    "tij": "t i j",
    "ijt": "i j t",
    "ijwt": "i j weight t",
    "interval": "i j start end",
    "duration": "i j start duration",
    "events": "t CONN i j up/down",
}
ALL = " or ".join(LAYOUTS.values())
# The columns of the two nodes, and then those of the times.
_PLACES = {"tij": (1, 2, 0), "ijt": (0, 1, 2), "ijwt": (0, 1, 3), "interval": (0, 1, 2, 3), "events": (2, 3, 0)}
_PLACES["duration"] = _PLACES["interval"]
_DURATION = re.compile(r"(.*[^a-z])?(dur|duration|length)([^a-z].*)?|.*duration.*")
_TIME = re.compile(r"t|ts|when|epoch|unixts|onset|.*(time|date|second|stamp|start|begin).*")
_END = re.compile(r"(.*[^a-z]|t|time|date)?(end|stop|finish|until|terminus).*")
_OTHER = re.compile(r".*(duration|weight|rating|count\b|length|index|zone).*|w|n|day|hour")
_OF_A_NODE = r"(?:[^a-z]?(?:node|id))*(?:[^a-z].*)?"  # as in from_id, or in From Object
_SENDER = re.compile(rf"(source|src|from|sender|caller|ego|tail){_OF_A_NODE}")
_RECEIVER = re.compile(rf"(target|tgt|dst|dest|destination|to|receiver|recipient|callee|alter|head){_OF_A_NODE}")
_COORDINATE = re.compile(r"(.*[^a-z])?([xyz]|lat|latitude|lon|lng|long|longitude|easting|northing)([^a-z].*)?")
_SAMPLE = 5000
_ENOUGH_ROWS = 10
_MOST_COLUMNS = 40
_LONGEST_NAME = 60
_YEAR_1990 = 6.3e8  # Larger numbers pass for Unix times.


class Roles(NamedTuple):
    layout: str  # "columns" if they stand in no usual order
    nodes: tuple[str, ...]
    times: tuple[str, ...]  # one, or the start and the end or the duration
    doubt: str = ""  # why the time may be the wrong column

    def __str__(self) -> str:
        if self.layout == "duration":
            return f"nodes in {abbreviate(list(self.nodes))}, start and duration in {abbreviate(list(self.times))}"
        return (
            LAYOUTS.get(self.layout)
            or f"nodes in {abbreviate(list(self.nodes))}, time in {abbreviate(list(self.times))}"
        )


def advice(prefix: str) -> str:
    choices = ", ".join(f"{name} ({fields})" for name, fields in LAYOUTS.items())
    return f"set {prefix}layout= to one of {choices}, or name the columns with {prefix}columns=[i,j,time]"


def is_time(cell: str) -> bool:
    return numbers.is_number(cell) or dates.is_date(cell)


def is_time_name(name: str) -> bool:
    name = name[:_LONGEST_NAME].casefold()
    return bool(_TIME.fullmatch(name)) and not _OTHER.fullmatch(name) and not _END.fullmatch(name)


def choose(table: Table, layout: str | None, columns: Sequence[str | int] | None, prefix: str) -> Roles:
    """What the user says comes first, then the header, and last the values."""
    names = table.names
    if columns is not None:
        chosen = [] if isinstance(columns, str) else [table.column(name, f"{prefix}columns") for name in columns]
        if len(chosen) not in (3, 4) or len(set(chosen)) < len(chosen):
            raise ValueError(f"{prefix}columns must list two nodes and a time, or two nodes, a start and an end.")
        if layout == "duration" and len(chosen) == 3:
            raise ValueError(f"With layout=duration, {prefix}columns must list two nodes, a start and a duration.")
        return _roles(names, chosen)._replace(layout=layout) if layout else _roles(names, chosen)
    sample = {name: table.text(name).take(slice(_SAMPLE)).cells().tolist() for name in names[:_MOST_COLUMNS]}
    if layout is None and len(names) > 1 and "CONN" in map(str.upper, sample[names[1]]):
        layout = "events"
    if layout is None and len(names) >= 3 and table.has_header and (named := _by_names(sample, table.source, prefix)):
        return _roles(names, named)._replace(doubt=_doubt(named[2], sample))
    if (
        layout == "duration"
        and (duration := duration_column(table))
        and (named := _by_names(sample, table.source, prefix))
    ):
        return Roles(layout, tuple(named[:2]), (named[2], duration))
    detected = checks.one_of("layout", layout or _by_values(sample, table.source, prefix), LAYOUTS)
    if len(names) < len(LAYOUTS[detected].split()):
        raise ValueError(
            f"{table.source} has {len(names)} columns, too few for '{LAYOUTS[detected]}'. A trace needs a time for "
            f"each contact. If it has one, {advice(prefix)}."
        )
    i, j, *times = (names[place] for place in _PLACES[detected])
    doubt = _doubt(times[0], sample) if detected != "events" else ""
    if doubt and layout is None and any(_could_be_time(sample[name]) for name in sample.keys() - {i, j, *times}):
        raise ValueError(
            f"The layout of {table.source} is unclear: {doubt}. To say where the time is, {advice(prefix)}."
        )
    return Roles(detected, (i, j), tuple(times), doubt)


def duration_column(table: Table) -> str | None:
    """Return the column that the header calls a duration, if there is one."""
    return next((name for name in table.names if _DURATION.fullmatch(name[:_LONGEST_NAME].casefold())), None)


def _roles(names: list[str], chosen: list[str]) -> Roles:
    places = tuple(map(names.index, chosen))
    layout = next((name for name, own in _PLACES.items() if own == places and name != "events"), "columns")
    return Roles(layout, tuple(chosen[:2]), tuple(chosen[2:]))


def _by_names(sample: dict[str, list[str]], source: str, prefix: str) -> list[str] | None:
    keys = {name: name[:_LONGEST_NAME].casefold() for name in sample}
    if not (times := [name for name in sample if is_time_name(name) and _mostly_times(sample[name])]):
        return None
    time = next((name for name in times if len(set(sample[name])) > 1), times[0])
    ends = [name for name, key in keys.items() if _END.fullmatch(key) and _mostly_times(sample[name])][:1]
    rest = [name for name, key in keys.items() if name not in (*times, *ends) and not _OTHER.fullmatch(key)]
    coordinates = [name for name in rest if _COORDINATE.fullmatch(keys[name]) and _mostly_times(sample[name])]
    if 1 < len(coordinates) < len(rest):
        rest = [name for name in rest if name not in coordinates]
        if len(rest) < 2:
            raise ValueError(
                f"{source} seems to list positions, in {abbreviate(coordinates)}, and not who has met whom. Turn "
                f"them into contacts, or if they are nodes, name them with {prefix}columns=[i,j,time]."
            )
    if len(uncounted := [name for name in rest if not _counts_the_rows(sample[name])]) > 1:
        rest = uncounted
    pairs = list(combinations(rest, 2))
    nodes = next((pair for pair in pairs if _is_pair(*sorted((keys[name] for name in pair), key=_is_receiver))), None)
    if nodes is None and pairs:
        # The first two that draw on one set of names, about as much as any two do.
        overlaps = [_overlap(sample[a], sample[b]) for a, b in pairs]
        nodes = next(
            pair
            for pair, own in zip(pairs, overlaps, strict=True)
            if own >= 0.5 * max(overlaps) or own == max(overlaps)
        )
    return [*nodes, time, *ends] if nodes else None


def _is_receiver(key: str) -> bool:
    return bool(_RECEIVER.fullmatch(key))


def _is_pair(a: str, b: str) -> bool:
    if _SENDER.fullmatch(a) and _is_receiver(b):
        return True
    return a[:-1] == b[:-1] and a[-1:] + b[-1:] in ("ij", "ji", "uv", "ab", "12", "01") and not a.isdigit()


def _by_values(sample: dict[str, list[str]], source: str, prefix: str) -> str:
    if len(sample) < 3:
        raise ValueError(f"{source} is not a contact trace. Its rows should read {ALL}.")
    first, middle, third, *more = sample.values()
    as_tij = _fit(first, middle, third)
    as_ijt = _fit(third, middle, first)
    unclear = abs(as_tij - as_ijt) < 0.2 or set(middle).isdisjoint(first if as_ijt > as_tij else third)
    layout: str | None = "tij" if as_tij > as_ijt else "ijt"
    if layout == "tij" and more and _is_listed_by_node(first, middle, third, more[0]):
        return "interval"
    if layout == "tij" and _is_listed_by_node(first, middle, third, None):
        layout = None
    if layout == "ijt" and more and _mostly_times(more[0]):
        layout = _of_two_times(_values(third), _values(more[0]))
    if layout is None or unclear or any("CONN" in cells for cells in sample.values()):
        raise ValueError(f"The layout of {source} is unclear. S{advice(prefix)[1:]}.")
    return layout


def _is_listed_by_node(first: list[str], middle: list[str], third: list[str], fourth: list[str] | None) -> bool:
    """Return whether a sorted first column holds the few nodes that have recorded, though it passes for a time.

    Its values then recur in the second column, which those of the third hardly do. A `fourth` must be a fitting end.
    """
    if not _mostly_times(third) or len(third) < _ENOUGH_ROWS:
        return False
    nodes = set(middle)
    shared, as_nodes = (np.mean([cell in nodes for cell in set(cells)]) for cells in (first, third))
    if not (shared >= 0.5 and as_nodes < 0.1 and len(set(third)) > len(nodes)):
        return False
    return fourth is None or (_mostly_times(fourth) and float(np.mean(_values(third) <= _values(fourth))) >= 0.9)


def _of_two_times(third: np.ndarray, fourth: np.ndarray) -> str | None:
    """After the nodes: a start and an end, a weight and a time, or a time and something else. None if unclear."""
    known = np.isfinite(third) & np.isfinite(fourth)
    if not known.any():
        return "ijt"
    third = third[known]
    fourth = fourth[known]
    if np.ptp(third) < np.ptp(fourth) and third.max() < _YEAR_1990:
        in_order = [bool(np.all(np.diff(values) >= 0)) for values in (third, fourth)]
        if (not np.ptp(third) and third[0] == 1) or fourth.min() > _YEAR_1990 > 10 * third.max():
            return "ijwt"
        if not np.ptp(third) and len(third) >= _ENOUGH_ROWS:
            return None  # Contacts that all start together, or weights that are all alike.
        if np.ptp(third) < np.ptp(fourth) / 10 and not in_order[0]:
            return "ijwt" if in_order[1] else None
    return "interval" if np.mean(third <= fourth) >= 0.9 else "ijt"


def _fit(times: list[str], i: list[str], j: list[str]) -> float:
    """How well columns suit these roles: times are numbers, often sorted; both ends draw on one set of nodes."""
    if not _mostly_times(times):
        return -10.0
    values = _values(times).tolist()
    return _overlap(i, j) + 0.5 * (values == sorted(values) and len(set(values)) > 1)


def _overlap(i: list[str], j: list[str]) -> float:
    loops = any(a == b for a, b in zip(i, j, strict=True))
    return len(set(i) & set(j)) / len(set(i) | set(j)) - 0.3 * loops


def _doubt(name: str, sample: dict[str, list[str]]) -> str:
    values = _values(sample.get(name, []))
    if len(values) > 2 and len(set(sample[name])) == 1 and len(values) < _SAMPLE:
        return f"the time, in column {quoted(name)}, is the same in every row"
    if _counts_the_rows(sample.get(name, [])):
        return f"the time, in column {quoted(name)}, just counts the rows"
    return ""


def _counts_the_rows(cells: list[str]) -> bool:
    if len(cells) < _ENOUGH_ROWS or (first := _values(cells[:1])[0]) not in (0, 1):
        return False
    return bool(np.array_equal(_values(cells), first + np.arange(len(cells))))


def _could_be_time(cells: list[str]) -> bool:
    return _mostly_times(cells) and len(set(cells)) > 1


def _mostly_times(cells: list[str]) -> bool:
    return sum(map(is_time, cells[:500])) >= len(cells[:500]) / 2


def _values(cells: list[str]) -> np.ndarray:
    """Roughly: the marks and the order of day and month are settled later."""

    def value(cell: str) -> float:
        readings = (*(numbers.parse(cell, mark) for mark in ".,"), *(dates.seconds(cell, d) for d in (True, False)))
        return next(filter(math.isfinite, readings), math.nan)

    known = {cell: value(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells])
