"""Rows of cells as people lay them out, and finding the table among them."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchdec.readers import dates, numbers
from torchdec.readers.columns import Column, TextColumn
from torchdec.readers.header import has_header
from torchdec.readers.options import Options
from torchdec.readers.table import Table
from torchdec.support.text import Report, abbreviate, quoted

SAMPLE = 300  # rows
_VOTERS = 2000  # distinct cells of each column, on the decimal mark
COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # A spreadsheet's #REF! is a broken cell.
Row = tuple[int, list[str]]


class Stored(str):
    """A number that a workbook holds as such. It has a decimal point, whatever the cells that were typed have."""


class SchemaHint(NamedTuple):
    """A first row with one of the `names` is a header. `decimal` settles a file that is unclear."""

    names: Sequence[str] = ()
    decimal: str | None = None
    keep_empty: bool = False  # whether a row of empty cells is a row


@dataclass(frozen=True)
class Grid:
    source: str
    rows: list[Row]
    separator: str = ""  # A workbook has none.

    @property
    def unit(self) -> str:
        return "line" if self.separator else "row"


def usual_width(rows: list[Row]) -> int:
    """Titles and notes have one cell, so that width counts half."""
    sample = list(itertools.islice((row for _, row in rows if any(row) and not COMMENT.match(row[0])), SAMPLE))
    widths = Counter(map(len, sample or [row for _, row in rows[:SAMPLE]]))
    return max(widths, key=lambda width: (widths[width] / (2 if width <= 1 else 1), width), default=0)


def commented_header(grid: Grid, row: list[str], width: int) -> list[str] | None:
    """The names in a comment such as NumPy's "# a b y", if there is one for each column."""
    first = row[0].lstrip("#% ")
    names = [first, *row[1:]] if first or grid.separator != " " else row[1:]
    return names if len(names) == width and all(names) and not any(map(numbers.is_number, names)) else None


def join_dates(rows: list[Row], width: int) -> list[Row]:
    """Make one cell of a date and the clock time after it, in the rows of this width."""
    whole = [row for _, row in rows[:SAMPLE] if len(row) == width]
    joined = [at for at in range(1, width) if sum(dates.continues(*r[at - 1 : at + 1]) for r in whole) > len(whole) / 2]

    def join(row: list[str]) -> list[str]:
        row = row.copy()
        for at in reversed(joined):
            row[at - 1 : at + 1] = [" ".join(row[at - 1 : at + 1])]
        return row

    return [(line, join(row) if len(row) == width else row) for line, row in rows] if joined else rows


def tabulate(grid: Grid, options: Options, expected: SchemaHint, report: Report) -> Table:
    source = grid.source
    header = options.header
    if not (rows := [entry for entry in grid.rows if any(entry[1])]):
        raise ValueError(f"{source} has no rows.")
    width = usual_width(rows)
    rows, comment = _below_title(grid, rows, width, report)
    if grid.separator == " " and len(rows[0][1]) < width:
        joined = join_dates(rows, width)
        rows, width = (joined, len(rows[0][1])) if usual_width(joined) == len(rows[0][1]) else (rows, width)
    if header is not False and (completed := _short_header(rows, width)):
        rows[0] = (rows[0][0], completed)
        header = True
    _require_width(grid, rows, width)
    if header is None or (header and comment):
        where = f"{source}, {grid.unit} {rows[0][0]}"
        found = has_header([row[:width] for _, row in rows[:SAMPLE]], expected.names, where, options.prefix)
        if comment and not found:
            rows.insert(0, comment)
        header = found or bool(comment)
    names, start = (rows[0][1][:width], rows.pop(0)[0]) if header else ([""] * width, rows[0][0])
    if header and not all(map(numbers.is_number, filter(None, names))):
        rows = _without_further_headers(grid, rows, names, report)
    if expected.keep_empty:
        rows = sorted(rows + _empty_rows(grid, start, width))
    if not rows:
        raise ValueError(f"{source} has a header but no rows.")
    columns, repeated = _columns(names, rows, header, source, report)
    table = Table(source, columns, np.array([line for line, _ in rows]), header, unit=grid.unit, repeated=repeated)
    return with_decimal(table, list(columns), grid.separator, options, expected.decimal, report)


def with_decimal(
    table: Table, names: list[str], separator: str, options: Options, usual: str | None, report: Report
) -> Table:
    """The table with the decimal mark that these of its columns show."""
    typed = {
        name: [cell for cell in table.text(name).texts[:_VOTERS] if not isinstance(cell, Stored)] for name in names
    }
    decimal = options.decimal_mark
    everything = [cell for cells in typed.values() for cell in cells]
    if decimal is None:
        decimal, unclear = numbers.decimal_mark(everything, separator)
        if not (decimal := decimal or usual):
            row = int(np.any([table.text(name).cells() == unclear for name in names], axis=0).argmax())
            raise ValueError(
                f"{table.where(row)}: {quoted(unclear)} could have a decimal mark or a thousands mark. "
                f"Say which is the decimal one with {options.prefix}decimal=point or comma."
            )
        if decimal == "." and numbers.may_be_thousands(everything):
            for name, cell in ((name, numbers.may_be_thousands(cells)) for name, cells in typed.items()):
                if cell:
                    report(
                        f"{table.source}: in {quoted(name)}, the point of {quoted(cell)} was read as a decimal mark. "
                        f"If it marks thousands, set {options.prefix}decimal=comma."
                    )
    for name, cells in typed.items():
        if (cell := next(filter(numbers.is_as_in_accounts, cells), "")) and table.is_numeric(name):
            report(f"{table.source}: in {quoted(name)}, numbers such as {quoted(cell)} were read as negative.")
    if decimal == "," and not separator:
        table = replace(table, columns={name: table.text(name).map(_with_decimal_comma) for name in table.names})
    return replace(table, decimal=decimal)


def _with_decimal_comma(cell: str) -> str:
    return cell.replace(".", ",") if isinstance(cell, Stored) else cell


def _below_title(grid: Grid, rows: list[Row], width: int, report: Report) -> tuple[list[Row], Row | None]:
    """The rows without titles and comments, and the comment that may be their header."""

    def is_comment(row: list[str]) -> bool:
        return row[0].startswith(("# ", "% ")) or (row[0] in ("#", "%") and grid.separator == " ")

    def is_title(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if row[0].lower() == "sep=" or (is_comment(row) and (len(row) != width or len(filled) <= 1)):
            return True
        few = len(filled) <= max(1, min(width - 2, width // 2)) and (len(row) != width or len(filled) == 1 < width - 1)
        return few and width > 1 and bool(row[0]) and not numbers.is_number(row[0])

    skip = next((at for at, (_, row) in enumerate(rows) if not is_title(row)), 0)
    comment = None
    if is_comment(first := rows[skip][1]) and (names := commented_header(grid, first, width)):
        rows[skip] = rows[skip][0], names
    elif skip and is_comment(above := rows[skip - 1][1]) and (names := commented_header(grid, above, width)):
        comment = rows[skip - 1][0], names
    if skip > bool(comment):
        report(
            f"{grid.source}: the table begins on {grid.unit} {rows[skip][0]}; what stands above was taken as a title."
        )
    kept = [entry for entry in rows[skip:] if len(entry[1]) == width or not is_comment(entry[1])]
    if left_out := len(rows) - skip - len(kept):
        report(f"{grid.source}: left out {left_out} comment lines.")
    return kept or rows, comment


def _without_further_headers(grid: Grid, rows: list[Row], names: list[str], report: Report) -> list[Row]:
    """Files that were joined end to end, and printouts of several pages, repeat their header."""
    if not (again := [line for line, row in rows if row[0] == names[0] and row[: len(names)] == names]):
        return rows
    report(f"{grid.source}: left out the header where it is repeated, on {grid.unit}s {abbreviate(again)}.")
    left_out = set(again)
    return [entry for entry in rows if entry[0] not in left_out]


def _short_header(rows: list[Row], width: int) -> list[str] | None:
    """R's header has no cell for the row names."""
    first = rows[0][1]
    body = [row for _, row in rows[1:] if len(row) == width]
    if len(first) != width - 1 or any(map(numbers.is_number, first)) or not any(row[-1] for row in body):
        return None
    is_names = len({row[0] for row in body}) == len(body) and all(set(first).isdisjoint(row) for row in body[:SAMPLE])
    return ["", *first] if is_names else None


def _require_width(grid: Grid, rows: list[Row], width: int) -> None:
    if len(rows[0][1]) == width - 1 and not any(row[-1] for _, row in rows[1:]):
        rows[0][1].append("")  # Every other row ends with a separator.
    for line, row in rows:
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"{grid.source}, {grid.unit} {line}: {len(row)} cells where the other rows have {width}. "
                f"Look for a missing or unquoted {grid.separator!r}, or remove the line."
            )


def _empty_rows(grid: Grid, start: int, width: int) -> list[Row]:
    """A blank line is a row only among single cells."""
    last = max(line for line, row in grid.rows if row)
    found = (line for line, row in grid.rows if start < line <= last and not any(row) and (row or width == 1))
    return [(line, [""] * width) for line in found]


def _columns(
    names: list[str], rows: list[Row], header: bool, source: str, report: Report
) -> tuple[dict[str, Column], dict[str, str]]:
    """Return the columns by name, and the name in the file of each that has shared it with an earlier one."""
    columns: dict[str, Column] = {}
    repeated = {}
    for at, name in enumerate(names):
        column = TextColumn.of([row[at] for _, row in rows])
        if not name and not any(column.texts) and (header or at == len(names) - 1):
            continue
        if header and at == 0 and name in ("", "Unnamed: 0") and len(column.texts) == len(rows):
            report(f"{source}: the unnamed first column was taken as row names and left out.")
            continue
        if (name := name or str(at + 1)) in columns:
            others = (f"{name} ({count})" for count in itertools.count(2))
            repeated[other := next(other for other in others if other not in columns and other not in names)] = name
            name = other
        columns[name] = column
    return columns, repeated
