"""Delimited text as people save it.

The csv module splits the rows, because it knows each row's line and does not pad short rows in silence; pandas holds
the columns.
"""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from torchdec.data import numbers
from torchdec.support.text import Report, some

_SEPARATORS = "\t;,|"
_SAMPLE = 300
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Cells as text. Without a header, the columns are named "1", "2", ..."""

    source: str
    cells: pd.DataFrame  # categorical columns; the index is each row's line in the file
    has_header: bool = True
    decimal: str = "."

    def __len__(self) -> int:
        return len(self.cells)

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[rows])

    def column(self, name: str | int, option: str) -> str:
        """A column by its name, or by its position counted from 1."""
        names, wanted = list(self.cells.columns), str(name).strip()
        similar = [known for known in names if known.casefold() == wanted.casefold()]
        if wanted in names or len(similar) == 1:
            return wanted if wanted in names else similar[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise ValueError(f"{option} names the column {name!r}, but {self.source} has only {some(names, 12)}.")

    def words(self, name: str) -> np.ndarray:
        """The column's text, with "" for missing marks."""
        column = self.cells[name].cat
        values = ["" if cell.lower() in numbers.MISSING else cell for cell in column.categories.tolist()]
        return np.array(values, dtype=object)[column.codes]

    def is_numeric(self, name: str) -> bool:
        """Whether most of the cells that are present are numbers."""
        column = self.cells[name].cat
        counts = np.bincount(column.codes, minlength=len(column.categories))
        texts = column.categories.tolist()
        kinds = [0 if c.lower() in numbers.MISSING_NUMBER else 1 if numbers.is_number(c) else -1 for c in texts]
        return bool(counts @ kinds > 0 or (not any(kinds) and not any(self.words(name))))

    def numbers(self, name: str, fix: str) -> np.ndarray:
        """The column's values, with NaN for missing marks. Any other cell that is no number raises."""
        column = self.cells[name].cat
        texts = column.categories.tolist()
        values = np.array([numbers.parse(cell, self.decimal) for cell in texts], dtype=float)
        bad = [at for at in np.flatnonzero(~np.isfinite(values)) if texts[at].lower() not in numbers.MISSING_NUMBER]
        if len(rows := np.flatnonzero(np.isin(column.codes, bad))):
            raise ValueError(
                f"{self.source}, line {self.cells.index[rows[0]]}: {self.cells[name].iloc[rows[0]]!r} in column "
                f"{name!r} is not a finite number (the decimal mark is {self.decimal!r}). Correct the cell{fix}."
            )
        return values[column.codes]


def read_table(
    text: str,
    source: str,
    report: Report,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    expected: Sequence[str] = (),
    usual_decimal: str | None = None,
) -> Table:
    """A first row with one of the `expected` names is a header. `usual_decimal` settles a file that is unclear."""
    separator, width = _layout(text, source)
    rows = _below_title(list(_rows(text, separator, source)), width, source, report)
    for line, row in rows:
        if len(row) < width and row is rows[0][1] and width - len(row) == 1 and not any(r[-1] for _, r in rows[1:]):
            row.append("")  # Every row but the header ends with a separator.
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"{source}, line {line}: {len(row)} cells where the other rows have {width}. "
                f"Look for a missing or unquoted {separator!r}, or remove the line."
            )
    if header is None:
        header = _has_header([row[:width] for _, row in rows[:_SAMPLE]], expected, f"{source}, line {rows[0][0]}")
    names, rows = (rows[0][1][:width], rows[1:]) if header else ([""] * width, rows)
    if not rows:
        raise ValueError(f"{source} has a header but no rows.")

    columns: dict[str, pd.Categorical] = {}
    for at, name in enumerate(names):
        codes, values = pd.factorize(np.array([row[at] for _, row in rows], dtype=object))
        if not name and not any(values) and (header or at == width - 1):
            continue
        if header and at == 0 and name in ("", "Unnamed: 0") and len(values) == len(rows):
            report(f"{source}: the unnamed first column was taken as row names and left out.")
            continue
        if (name := name or str(at + 1)) in columns:
            raise ValueError(f"{source} has two columns named {name!r}. Rename one.")
        columns[name] = pd.Categorical.from_codes(codes, pd.Index(values, dtype=object))

    if decimal is None:
        cells = [cell for column in columns.values() for cell in column.categories[:2000]]
        decimal, unclear = numbers.decimal_mark(cells, separator)
        if not (decimal := decimal or usual_decimal):
            line = next(line for line, row in rows if unclear in row)
            raise ValueError(
                f"{source}, line {line}: {unclear!r} could have a decimal mark or a thousands mark. "
                "Say which is the decimal one with data.decimal=point or comma (to predict, --decimal)."
            )
    return Table(source, pd.DataFrame(columns, index=[line for line, _ in rows]), header, decimal)


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    """The rows that hold anything, each with the line on which it starts."""
    if separator == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num > line and any(
                cell.count(separator) >= max(len(row) - 1, 1) and "\n" in cell for cell in row
            ):
                raise csv.Error("a quoted cell swallows the following rows")
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {line}: {error}. Look for a quote that is never closed.") from None


def _layout(text: str, source: str) -> tuple[str, int]:
    """The separator that gives the most rows of one width, and that width."""

    def agreement(separator: str) -> tuple[int, int]:
        widths: Counter[int] = Counter()
        with suppress(ValueError):  # If this is the right separator, the full read reports it.
            widths.update(len(row) for _, row in islice(_rows(text[:2_000_000], separator, source), _SAMPLE))
        best = max(((count, width) for width, count in widths.items() if width > 1), default=(0, 1))
        return best if best[0] >= widths[1] / 2 else (0, 1)

    for candidates in (_SEPARATORS, " "):
        found = {separator: agreement(separator) for separator in candidates}
        separator = max(found, key=lambda s: found[s][0])  # On a tie the comma loses: it may be a decimal mark.
        if found[separator][0]:
            return separator, found[separator][1]
    return ",", 1


def _below_title(rows: list[Row], width: int, source: str, report: Report) -> list[Row]:
    def is_title(row: list[str]) -> bool:
        filled = [cell for cell in row if cell]
        if row[0].startswith("# ") or row[0].lower() == "sep=":
            return len(row) != width or row[0].lower() == "sep=" or len(filled) <= 1
        few = len(filled) <= max(1, min(width - 2, width // 2)) and (len(row) != width or len(filled) == 1 < width - 1)
        return few and bool(row[0]) and not numbers.is_number(row[0])

    skip = next((at for at, (_, row) in enumerate(rows) if not is_title(row)), 0)
    if skip:
        report(f"{source}: the table begins on line {rows[skip][0]}; what stands above was taken as a title.")
    if not rows:
        raise ValueError(f"{source} has no rows.")
    return rows[skip:]


def _has_header(rows: list[list[str]], expected: Sequence[str], where: str) -> bool:
    first, body = rows[0], rows[1:]
    if any(name in first for name in expected if not numbers.is_number(name)):
        return True
    if len(first) > 2 and first in ([str(at) for at in range(len(first))], ["", *map(str, range(len(first) - 1))]):
        return True  # pandas' names for unnamed columns
    numeric, textual = [], []  # for each column that can tell: whether its first cell stands out
    for at, cell in enumerate(first):
        below = [row[at] for row in body if row[at].lower() not in numbers.MISSING_NUMBER]
        if cell.lower() in numbers.MISSING_NUMBER or not below:
            continue
        if sum(map(numbers.is_number, below)) > len(below) / 2:
            numeric.append(not numbers.is_number(cell))
        elif len(set(below)) <= len(below) / 4:
            textual.append(cell not in below)
    if numeric and not any(numeric) and not (textual and all(textual) and len(body) >= 20 and not expected):
        return False
    if not numeric and not all(textual):
        return False
    if all(numeric) and (numeric or textual):
        return True
    if expected and not body:
        return False
    raise ValueError(
        f"{where}: cannot tell if {some(first)} is a header or a row. "
        "Say so with data.header=true or false (to predict, --header)."
    )
