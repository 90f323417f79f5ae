"""Reading a contact trace: who met whom, from when until when."""

import csv
import math
import os
import re
from datetime import UTC, datetime
from typing import NamedTuple

from torchdec.support.text import Report, read_text

LAYOUTS = {"tij": "t i j", "ijt": "i j t", "interval": "i j start end", "events": "t CONN i j up/down"}
_CHOICES = ", ".join(f"{name} ({fields})" for name, fields in LAYOUTS.items())
# For each layout: the columns of the two nodes, then those of the times.
_COLUMNS = {"tij": (1, 2, 0), "ijt": (0, 1, 2), "interval": (0, 1, 2, 3), "events": (2, 3, 0)}
_TIME_NAME = re.compile(r"t|ts|.*(time|date|second|start|begin).*", re.IGNORECASE)
_END_NAME = re.compile(r".*(end|stop|finish|until).*", re.IGNORECASE)
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # A spreadsheet's #REF! is a broken row.

Row = tuple[int, list[str]]


class Contact(NamedTuple):
    i: str
    j: str
    start: float
    end: float


def read_contacts(
    path: str | os.PathLike[str], layout: str | None, encoding: str | None, report: Report
) -> tuple[str, list[Contact]]:
    """The layout, detected unless it is given, and the contacts."""
    rows = _rows(read_text(path, encoding, report))
    # Whatever stands above the first row with three fields and a time is a title or a header.
    first = next((at for at, (_, row) in enumerate(rows) if _is_data(row)), None)
    if first is None or first > 10:
        raise ValueError(f"{path} is not a contact trace. Its rows should read {' or '.join(LAYOUTS.values())}.")
    header, rows = rows[first - 1][1] if first else [], rows[first:]
    if first:
        report(f"{path}: the contacts begin on line {rows[0][0]}; what stands above was taken as a header.")
    layout = layout or _detect([row for _, row in rows[:5000]], header, path)
    if layout == "events":  # The ONE simulator also logs messages, which are no contacts.
        rows = [
            (line, row) for line, row in rows if len(row) < 2 or row[1].upper() not in ("C", "S", "DE", "A", "DR", "R")
        ]

    contacts = []
    for line, row in rows:
        try:
            i, j, *times = (row[column] for column in _COLUMNS[layout])
            start, end = _time(times[0]), _time(times[-1])
            valid = i and j and start <= end and (layout != "events" or row[4].lower() in ("up", "down"))
        except IndexError:
            valid = False
        if not valid:
            raise ValueError(
                f"{path}, line {line}: {' '.join(row)[:80]!r} does not read as '{LAYOUTS[layout]}'. "
                f"Correct the line, or set layout= to one of {_CHOICES}."
            )
        contacts.append(Contact(_node(i), _node(j), start, end))
    if layout == "events":
        contacts = _pair_up(contacts, [row[4].lower() == "up" for _, row in rows])
    return layout, contacts


def _rows(text: str) -> list[Row]:
    lines = [
        (at, line) for at, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;") and not _COMMENT.match(line)
    ]
    sample = [line for _, line in lines[:200]]
    separator = next((s for s in "\t;," if sum(line.count(s) >= 2 for line in sample) > len(sample) / 2), None)
    if separator is None:
        return [(at, line.split()) for at, line in lines]

    def split(line: str) -> list[str]:
        return (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if '"' in line
            else line.split(separator)
        )

    return [(at, [field.strip() for field in split(line)]) for at, line in lines]


def _is_data(row: list[str]) -> bool:
    """Whether a time stands where one could, or two numbers do where a damaged row would have them."""
    numeric = [not math.isnan(_time(field)) for field in row[:4]]
    return len(row) >= 3 and ((all(row[:3]) and (numeric[0] or numeric[2])) or sum(numeric) >= 2)


def _detect(rows: list[list[str]], header: list[str], path: str | os.PathLike[str]) -> str:
    if any(len(row) > 1 and row[1].upper() == "CONN" for row in rows):
        return "events"
    rows = [row for row in rows if len(row) >= 3]
    first, middle, third = ([row[column] for row in rows] for column in range(3))
    named = [len(header) >= 3 and bool(_TIME_NAME.fullmatch(header[column])) for column in (0, 2)]
    as_tij, as_ijt = _fit(first, middle, third), _fit(third, middle, first)
    unclear = abs(as_tij - as_ijt) < 0.2 or set(middle).isdisjoint(first if as_ijt > as_tij else third)
    if (named[0] == named[1] and unclear) or any("CONN" in row for row in rows):
        raise ValueError(f"The layout of {path} is unclear. Set layout= to one of {_CHOICES}.")
    if named[0] if named[0] != named[1] else as_tij > as_ijt:
        return "tij"
    if len(header) >= 4 and named[1]:
        return "interval" if _END_NAME.fullmatch(header[3]) else "ijt"
    ordered = sum(len(row) >= 4 and _time(row[2]) <= _time(row[3]) for row in rows)
    return "interval" if ordered >= 0.9 * len(rows) else "ijt"


def _fit(times: list[str], i: list[str], j: list[str]) -> float:
    """How well columns suit these roles: times are numbers, often sorted; both ends draw on one set of nodes."""
    values = [_time(time) for time in times]
    if sum(map(math.isnan, values)) > len(values) / 2:
        return -10.0
    shared = len(set(i) & set(j)) / len(set(i) | set(j))
    loops = any(a == b for a, b in zip(i, j, strict=True))
    return shared + 0.5 * (values == sorted(values)) - 0.3 * loops


def _time(field: str) -> float:
    """Seconds, from a number or an ISO date; NaN from anything else."""
    try:
        # "1,200" could be 1.2 or 1200, and stays unread.
        value = float(field if re.fullmatch(r"[1-9]\d{0,2},\d{3}", field) else field.replace(",", "."))
        return value if math.isfinite(value) else math.nan
    except ValueError:
        try:
            moment = datetime.fromisoformat(field)
        except ValueError:
            return math.nan
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _node(name: str) -> str:
    """Spreadsheets and data frames write the node 7 as 7.0."""
    return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name


def _pair_up(events: list[Contact], ups: list[bool]) -> list[Contact]:
    """A link that never goes down lasts to the end. A "down" without an "up" is a contact at that moment."""
    since: dict[tuple[str, str], float] = {}
    contacts = []
    for (i, j, time, _), up in sorted(zip(events, ups, strict=True), key=lambda event: event[0].start):
        pair = (min(i, j), max(i, j))
        if up:
            since.setdefault(pair, time)
        else:
            contacts.append(Contact(*pair, since.pop(pair, time), time))
    last = max((event.start for event in events), default=0.0)
    return contacts + [Contact(*pair, start, last) for pair, start in since.items()]
