"""Reading a long, regular delimited file with pandas, which is many times quicker than cell by cell.

The general reader reads the first lines, and so settles the header and the kinds of the columns. pandas would pad short
rows and skip blank lines in silence, so its result is taken only if counts prove that it has done neither. On any doubt
the general reader reads the whole file, and so the two always give the same table.
"""

import io
import math
import warnings
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from torchdec.readers import delimited, limits, numbers
from torchdec.readers.columns import Column, NumberColumn, TextColumn
from torchdec.readers.options import Options
from torchdec.readers.structure import SAMPLE, Grid, SchemaHint, tabulate, with_decimal
from torchdec.readers.table import Table
from torchdec.support.text import Report

_FIRST_LINES = SAMPLE + 1
_FEW_VALUES = 32  # A column with no more in the first lines may be labels or categories, so it keeps its spelling.
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "?", "#N/A"]
# Before version 3.1, pandas rounds long numbers otherwise than Python unless it is told.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}


class _Doubt(Exception):
    """The general reader might read the file otherwise."""


def read(
    text: str, source: str, dialect: delimited.Dialect, options: Options, expected: SchemaHint, report: Report
) -> Table | None:
    """Return the table, or None if the file needs the general reader."""
    try:
        head, body = _head_and_body(text, source, dialect, options, expected)
        table = _whole_table(head, body, dialect)
        _require_decimal_points(head, table, body)
    except _Doubt:
        return None
    words = [name for name, column in table.columns.items() if isinstance(column, TextColumn)]
    if _shows_decimal_point(head, table):
        return table
    return with_decimal(table, words, dialect.separator, options, expected.decimal, report)


def _head_and_body(
    text: str, source: str, dialect: delimited.Dialect, options: Options, expected: SchemaHint
) -> tuple[Table, bytes]:
    """Return the table of the first lines, and the text of all rows."""
    end = -1
    for _ in range(_FIRST_LINES):
        if (end := text.find("\n", end + 1)) < 0:
            raise _Doubt
    if dialect.separator == " " or not dialect.separator.isascii() or options.decimal_mark == ",":
        raise _Doubt
    notes: list[str] = []
    try:
        grid = Grid(source, list(delimited.rows(text[:end], dialect, source)), dialect.separator)
        widths = {len(row) for _, row in grid.rows}
        head = tabulate(grid, replace(options, decimal="point"), expected, notes.append)
    except ValueError:
        raise _Doubt from None
    is_whole = len(head) + head.has_header == _FIRST_LINES == len(grid.rows) and widths == {len(head.columns)}
    if notes or not is_whole or len(head.columns) < 2:
        raise _Doubt
    start = text.find("\n") + 1 if head.has_header else 0
    if head.has_header and head.names[0] in ("1", "Unnamed: 0"):  # Whether these are row names depends on all rows.
        raise _Doubt
    body = text[start:].rstrip("\n").encode(errors="surrogatepass")
    if (b"#" in body or b"%" in body) and any(mark in b"\n" + body for mark in (b"\n# ", b"\n% ")):
        raise _Doubt
    return head, body


def _whole_table(head: Table, body: bytes, dialect: delimited.Dialect) -> Table:
    numeric = {at for at, name in enumerate(head.names) if _holds_many_numbers(head.text(name))}
    kinds = {at: np.float64 if at in numeric else _text_dtype(head.text(name)) for at, name in enumerate(head.names)}
    frame = _parse(body, dialect, dtype=kinds, na_values=dict.fromkeys(numeric, _MISSING), **_EXACT)
    if frame.shape[1] != len(head.columns):
        raise _Doubt

    # One further pass spells all columns, as whoever asks for one often asks for more.
    spelled = cache(partial(_parse, body, dialect, dtype=object, usecols=sorted(numeric)))
    columns: dict[str, Column] = {}
    is_blank = np.ones(len(frame), bool)
    for at, name in enumerate(head.names):
        if at in numeric:
            values = frame[at].to_numpy()
            if np.isinf(values).any() or not np.array_equal(values[: len(head)], head.numbers(name, ""), True):
                raise _Doubt
            columns[name] = NumberColumn(values, partial(_spelling, spelled, at))
            is_blank &= np.isnan(values)
        else:
            columns[name] = column = _text_column(frame[at])
            is_blank &= column.codes == (column.texts.index("") if "" in column.texts else -1)
    table = replace(head, columns=columns, lines=np.arange(len(frame)) + head.lines[0])

    raw = np.frombuffer(body, np.uint8)
    line_ends = np.flatnonzero(raw == ord("\n"))
    separators = np.count_nonzero(raw == ord(dialect.separator)) - _count_in_text(table, dialect.separator)
    is_regular = len(line_ends) + 1 == len(table) and separators == len(table) * (len(columns) - 1)
    longest_line = np.diff(line_ends, prepend=0, append=len(raw)).max()
    may_repeat = head.has_header and all(name in getattr(own, "texts", ()) for name, own in columns.items())
    if may_repeat or head.repeated or not is_regular or is_blank.any() or longest_line > limits.LONGEST_CELL:
        raise _Doubt
    return table


def _parse(body: bytes, dialect: delimited.Dialect, **options: Any) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="error"):
            return pd.read_csv(
                io.BytesIO(body),
                sep=dialect.separator,
                quotechar=dialect.quote,
                skipinitialspace=True,
                header=None,
                keep_default_na=False,
                engine="c",
                low_memory=not _has_flags(body),
                **options,
            )
    except (ValueError, TypeError, OverflowError, Warning):
        raise _Doubt from None


def _has_flags(body: bytes) -> bool:
    """Reading in pieces is quicker, but pandas takes a piece of a column that is all "True" for the number 1."""
    if not any(letter in body for letter in b"uUlL"):
        return False
    lowered = body.lower()
    return b"true" in lowered or b"false" in lowered


def _text_column(cells: pd.Series) -> TextColumn:
    if cells.dtype == object:
        column = TextColumn.of(cells)
    else:
        column = TextColumn(cells.cat.codes.to_numpy(), cells.cat.categories.tolist())
    if column.codes.min() < 0 or any(not isinstance(text, str) or "\n" in text for text in column.texts):
        raise _Doubt
    return column.compact().map(str.strip)


def _text_dtype(column: TextColumn) -> Any:
    """Categories are the quicker, but pandas may turn those that all look like numbers or flags into such."""
    has_word = any(text.isalpha() and text.lower() not in ("true", "false", "nan", "inf") for text in column.texts)
    return "category" if has_word and len(column.texts) <= _FEW_VALUES else object


def _spelling(parse: Any, at: int) -> TextColumn:
    return TextColumn.of(parse()[at]).map(str.strip)


def _holds_many_numbers(column: TextColumn) -> bool:
    return len(column.texts) > _FEW_VALUES and all(text in _MISSING or numbers.is_plain(text) for text in column.texts)


def _require_decimal_points(head: Table, table: Table, body: bytes) -> None:
    """The decimal mark is voted on by the cells' spelling, which the columns of numbers no longer have."""
    for column in table.columns.values():
        texts = column.texts if isinstance(column, TextColumn) else []
        if any(_may_have_decimal_comma(text) for text in texts if "," in text or "." in text):
            raise _Doubt
    if not _shows_decimal_point(head, table) and body.count(b".") > _count_in_text(table, "."):
        raise _Doubt


def _shows_decimal_point(head: Table, table: Table) -> bool:
    """Return whether a column of numbers has, in the first lines, a point that cannot be a thousands mark."""
    names = [name for name, column in table.columns.items() if isinstance(column, NumberColumn)]
    return any("." in cell and math.isnan(numbers.parse(cell, ",")) for name in names for cell in head.text(name).texts)


def _may_have_decimal_comma(cell: str) -> bool:
    return not math.isnan(numbers.parse(cell, ",")) and ("," in cell or math.isnan(numbers.parse(cell, ".")))


def _count_in_text(table: Table, character: str) -> int:
    columns = [column for column in table.columns.values() if isinstance(column, TextColumn)]
    return sum(int(column.counts() @ [text.count(character) for text in column.texts]) for column in columns)
