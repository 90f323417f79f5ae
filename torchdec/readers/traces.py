"""Reading a contact trace: who met whom, from when until when."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchdec.readers import dates, layouts, numbers
from torchdec.readers.api import read_cells
from torchdec.readers.options import Options
from torchdec.readers.structure import (
    COMMENT,
    SAMPLE,
    Grid,
    Row,
    SchemaHint,
    commented_header,
    join_dates,
    tabulate,
    usual_width,
    with_decimal,
)
from torchdec.readers.table import Table
from torchdec.support.text import Report, abbreviate, quoted

_KONECT = re.compile(r"% ?(a?sym|bip) (\w+)")
_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")  # The ONE simulator logs these too.
_PLANNED_CONTACT = ["a", "contact"]
_SCIENTIFIC = re.compile(r"[0-9](\.[0-9]+)?[eE]\+[01][0-9]")
_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_MOST_TITLE_LINES = 10


class Contact(NamedTuple):
    i: str
    j: str
    start: float
    end: float


class TraceOptions(NamedTuple):
    layout: str | None
    columns: Sequence[str | int] | None
    day_first: bool | None


def read_contacts(
    path: str, given: TraceOptions, options: Options, report: Report
) -> tuple[layouts.Roles, list[Contact]]:
    cells = read_cells(path, options, report)
    konect = None
    if isinstance(cells, Grid):
        konect = _KONECT.match(" ".join(next((row for _, row in cells.rows if row), [])))
        table = _table(cells, given, options, report)
    else:
        table = cells
    roles = layouts.choose(table, given.layout or (konect and "ijwt"), given.columns, options.prefix)
    if isinstance(cells, Grid):
        table = with_decimal(table, list(roles.times), cells.separator, options, None, report)
    start = _times(table, roles.times[0], given.day_first, options.prefix)
    if roles.layout == "duration":
        end = start + _durations(table, roles.times[1])
    else:
        end = _times(table, roles.times[-1], given.day_first, options.prefix)
    if len(roles.times) == 1 and not (given.layout or given.columns) and (unused := layouts.duration_column(table)):
        report(f"{path}: each contact counts only at its start. {options.prefix}layout=duration uses {quoted(unused)}.")
    i, j = (_nodes(table, name, report) for name in roles.nodes)
    valid = (i != "") & (j != "") & (start <= end)
    ups = None
    if roles.layout == "events":
        states = np.array([cell.lower() for cell in table.text(table.names[4]).cells()], dtype=object)
        valid = valid & ((states == "up") | (states == "down"))
        ups = states == "up"
    elif konect and konect[2] == "dynamic":  # The weights +1 and −1 add and remove a link.
        ups = table.numbers(table.names[2], "") > 0
    if not valid.all():
        row = int(valid.argmin())
        line = " ".join(table.text(name).cells()[row] for name in table.names)
        raise ValueError(
            f"{table.where(row)}: {quoted(line)} does not read as '{roles}'. "
            f"Correct the line, or {layouts.advice(options.prefix)}."
        )
    if codes := _codes_among({*i, *j}):
        warnings.warn(
            f"{path}: the nodes {abbreviate(codes)} count as workers, but may be codes, as for a scan that has seen "
            "nobody. They would then link all who have such a line. If so, remove those lines.",
            stacklevel=3,
        )
    if konect and konect[1] == "bip":
        report(f"{path} is bipartite, and each side counts from 1, so the nodes are named left1, right1 and so on.")
        i = "left" + i
        j = "right" + j
    contacts = list(map(Contact, i.tolist(), j.tolist(), start.tolist(), end.tolist()))
    return roles, contacts if ups is None else _pair_up(contacts, ups.tolist())


def _table(grid: Grid, given: TraceOptions, options: Options, report: Report) -> Table:
    """Unlike a table of data, a trace may have comments anywhere, and rows with more or fewer further cells."""
    rows = [entry for entry in grid.rows if any(entry[1])]
    if any(row[:2] == _PLANNED_CONTACT for _, row in rows):
        others = sum(row[:2] != _PLANNED_CONTACT and not COMMENT.match(row[0]) for _, row in rows)
        rows = [entry for entry in rows if entry[1][:2] == _PLANNED_CONTACT]
        report(f"{grid.source} is an ION contact plan, so only its contacts count, and not its {others} other lines.")
    is_events = given.layout == "events" or any(row[1:2] == ["CONN"] for _, row in rows[:5000])
    body = [
        (line, row)
        for line, row in rows
        if not COMMENT.match(row[0]) and not (is_events and "".join(row[1:2]).upper() in _MESSAGE_EVENTS)
    ]
    first = _first_contact(body) if options.header is not False else 0
    if not body or first is None or usual_width(body[first:]) < 3:
        raise ValueError(f"{grid.source} is not a contact trace. Its rows should read {layouts.ALL}.")
    width = usual_width(body[(first := first or int(bool(options.header))) :] or body)
    heading = body[first - 1] if first else None
    if not first and options.header is None:
        above = [(line, row) for line, row in rows if line < body[0][0]][-1:]
        heading = next(((line, names) for line, row in above if (names := commented_header(grid, row, width))), None)
    if first > 1:
        report(f"{grid.source}: the contacts begin on line {body[first][0]}; the lines above the header were skipped.")
    body = [(line, row if len(row) == width else (row + [""] * width)[:width]) for line, row in body[first:]]
    rows = join_dates([heading, *body] if heading else body, width)
    if heading and (names := _names(rows[0][1], rows[1:], grid.separator)):
        rows[0] = heading[0], names
    elif heading:
        report(f"{grid.source}: line {rows.pop(0)[0]} does not name each column, and was skipped.")
        heading = None
    options = replace(options, header=bool(heading), decimal="point")
    return tabulate(replace(grid, rows=rows), options, SchemaHint(), report)


def _names(header: list[str], body: list[Row], separator: str) -> list[str] | None:
    """A distinct one for each column, if the header fits them."""
    width = len(body[0][1]) if body else len(header)
    if len(header) == width - 1 and all(row[0] == str(at) for at, (_, row) in enumerate(body, 1)):
        header = ["", *header]  # R's row names
    if len(header) < 3 or (len(header) != width and separator == " "):
        return None
    names = (header + [""] * width)[:width]
    places = {name: at for at, name in reversed(list(enumerate(names)))}
    return [f"{name} {at + 1}" if name and places[name] != at else name for at, name in enumerate(names)]


def _first_contact(rows: list[Row]) -> int | None:
    """Whatever stands above it is a title or a header. A damaged contact must not pass for either."""
    for at, (_, row) in enumerate(rows[: _MOST_TITLE_LINES + 1]):
        later = [other for _, other in rows[at + 1 : at + SAMPLE] if len(other) == len(row)]
        known = sum(bool(cell) and any(cell == other[place] for other in later) for place, cell in enumerate(row[:6]))
        counts_up = row[not row[0] :] == [str(place) for place in range(len(row) - (not row[0]))]
        if counts_up and later and (not row[0] or (len(later) > 20 and known < 2)):
            continue  # pandas has no other names for unnamed columns.
        timelike = [layouts.is_time(cell) for cell in row[:6]]
        if len(row) >= 3 and any(timelike) and (timelike[0] or timelike[2] or sum(timelike) > 1 or known):
            return at
        if len(row) >= 3 and (known >= 2 or any(timelike[3:4])) and not any(map(layouts.is_time_name, row)):
            return at
    return None


def _times(table: Table, name: str, day_first: bool | None, prefix: str) -> np.ndarray:
    """Numbers as they are, and dates in seconds. NaN for anything else."""
    column = table.text(name)
    texts = column.texts
    values = np.array([numbers.parse(cell, table.decimal) for cell in texts], dtype=float)
    others = np.flatnonzero(np.isnan(values))
    if day_first is None:
        day_first, unclear = dates.day_comes_first(texts[at] for at in others)
        if day_first is None:
            raise ValueError(
                f"{table.where(int(np.argmax(column.cells() == unclear)))}: in {quoted(unclear)}, the day or the "
                f"month could come first. Say which with {prefix}day_first=true or false."
            )
    moments = np.array([dates.seconds(texts[at], day_first) for at in others])
    if np.count_nonzero(np.isfinite(moments)) > len(texts) / 2:  # Numbers and dates share no scale.
        values[:] = math.nan
        values[others] = moments
    return np.where(np.isfinite(values), values, math.nan)[column.codes]


def _durations(table: Table, name: str) -> np.ndarray:
    """Numbers as they are, and h:mm:ss in seconds. NaN for anything else."""

    def value(cell: str) -> float:
        if found := _CLOCK.fullmatch(cell):
            return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])
        return numbers.parse(cell, table.decimal)

    column = table.text(name)
    values = np.array(list(map(value, column.texts)), dtype=float)
    return np.where(np.isfinite(values), values, math.nan)[column.codes]


def _nodes(table: Table, name: str, report: Report) -> np.ndarray:
    """Spreadsheets and data frames write the node 7 as 7.0, and NumPy as 7.0e+00. "" is a node that is missing."""
    column = table.text(name)
    names = [re.sub(r"^([0-9]+)[.,]0$", r"\1", cell) for cell in column.texts]
    names = [f"{float(cell):.17g}" if _SCIENTIFIC.fullmatch(cell) else cell for cell in names]
    absent = numbers.MISSING if table.is_numeric(name) else {"#n/a"}
    words = [cell for cell in names if not math.isfinite(numbers.parse(cell, ".")) and cell.lower() not in absent]
    if words and table.is_numeric(name):
        report(
            f"{table.source}: most nodes in {quoted(name)} are numbers, but {abbreviate(words)} count as workers too."
        )
    broken = [cell.lower() in absent or bool(re.fullmatch(r"#[A-Z/0]+[!?]", cell)) for cell in names]
    return np.where(broken, "", np.array(names, dtype=object))[column.codes]


def _codes_among(nodes: set[str]) -> list[str]:
    """Return the negative numbers among the nodes, if they are a few among many."""
    negative = sorted(node for node in nodes if re.fullmatch(r"-[0-9]+", node))
    return negative if 2 * len(negative) < len(nodes) else []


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
