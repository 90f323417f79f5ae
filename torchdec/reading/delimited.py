"""Splitting delimited text into rows.

The csv module does it, because it knows each row's line and does not pad short rows in silence.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from torchdec.reading import limits, numbers
from torchdec.reading.grid import COMMENT, SAMPLE, Grid, Row

_SEPARATORS = "\t;,|"
_SAMPLED_CHARACTERS = 2_000_000


class _Dialect(NamedTuple):
    separator: str  # A space stands for any run of spaces and tabs.
    quote: str


def split(text: str, source: str, separator: str | None) -> Grid:
    sample = text[: max(_SAMPLED_CHARACTERS, text.find("\n", text.find("\n") + 1))]
    dialect = _detect(sample) if separator is None else _with_quote(sample, separator)
    return Grid(source, list(_rows(text, dialect, source)), dialect.separator)


def _rows(text: str, dialect: _Dialect, source: str) -> Iterator[Row]:
    """Each with the line on which it starts. A blank line has no cells."""
    if dialect.separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    record: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text):
            # A comment may hold a stray quote.
            record.append(line.replace(dialect.quote, "") if not record and line.startswith(("# ", "% ")) else line)
            yield record[-1]

    number = 1
    try:
        for row in _reader(lines(), dialect):
            if len(record) > 1 or (row and row[-1].endswith("\n")):
                _require_closed_quotes(record, row, dialect)
            cells = [cell.strip() for cell in row]
            yield number, cells if len(cells) > 1 or record[0].strip() else []
            number += len(record)
            record.clear()
    except csv.Error as error:
        if "field limit" in str(error):
            raise limits.long_cell(f"{source}, line {number}") from None
        raise ValueError(f"{source}, line {number}: {error}. Look for a quote that is never closed.") from None


def _reader(lines: Iterator[str], dialect: _Dialect, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=dialect.separator, quotechar=dialect.quote, skipinitialspace=True, strict=strict)


def _require_closed_quotes(record: list[str], row: list[str], dialect: _Dialect) -> None:
    """A cell may run over several lines, but two stray quotes make one out of whole rows."""
    next(_reader(iter(record), dialect, strict=True))
    numeric = [at for at, cell in enumerate(row) if numbers.is_number(cell.strip())]
    plain = (line.strip("\n").split(None if dialect.separator == " " else dialect.separator) for line in record)
    if len(row) > 1 and all(
        len(cells) == len(row) and all(numbers.is_number(cells[at].strip()) for at in numeric) for cells in plain
    ):
        raise csv.Error("a quoted cell swallows the following rows")


def _detect(sample: str) -> _Dialect:
    """The separator that gives the most rows of one width."""
    dialects = {separator: _with_quote(sample, separator) for separator in _SEPARATORS + " "}
    rows = {separator: _sampled(sample, dialect) for separator, dialect in dialects.items()}
    found = {separator: _agreement(own) for separator, own in rows.items()}
    best = max(_SEPARATORS, key=lambda s: found[s][0])  # On a tie the comma loses: it may be a decimal mark.
    (count, width), (spaced_count, spaced_width) = found[best], found[" "]
    if not count:
        return dialects[" " if spaced_count else ","]
    if best == "\t" and spaced_count > count and spaced_width >= width:  # Some lines have spaces instead.
        return dialects[" "]
    if spaced_count == len(rows[" "]) and sum(len(row) == 1 for row in rows[best]) > max(1, spaced_count / 10):
        return dialects[" "]  # The other one is part of some words.
    crowded = sum(any(map(_is_several_numbers, row)) for row in rows[best])
    hides_columns = best in "\t," and crowded > len(rows[best]) / 4
    return dialects[" " if hides_columns and spaced_count >= count and spaced_width >= min(width, 3) else best]


def _with_quote(sample: str, separator: str) -> _Dialect:
    """Single quotes count if most lines have a whole cell in them, or none has an apostrophe outside one."""
    text = "\n".join(line[:2000] for line in sample[:100_000].split("\n", SAMPLE)[:SAMPLE])
    edge = r" \t" if separator == " " else re.escape(separator)
    rest = re.sub(rf"(?<![^\n{edge}]) *+'(?:[^']|'')*+' *?(?![^\n{edge}])", "\0", text)
    lines = rest.split("\n")
    quoting = sum("\0" in line for line in lines)
    single = quoting > len(lines) / 2 or (quoting and "'" not in rest)
    return _Dialect(separator, "'" if single and '"' not in rest else '"')


def _sampled(sample: str, dialect: _Dialect) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(ValueError):  # If this is the right separator, the full read reports it.
        rows.extend(islice((row for _, row in _rows(sample, dialect, "") if any(row)), SAMPLE))
    return [row for row in rows if not COMMENT.match(row[0])] or rows


def _agreement(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows have the commonest width, and that width."""
    widths = Counter(map(len, rows))
    best = max(((count, width) for width, count in widths.items() if width > 1), default=(0, 1))
    return best if best[0] >= widths[1] / 2 else (0, 1)


def _is_several_numbers(cell: str) -> bool:
    parts = cell.split(maxsplit=9)
    return len(parts) > 1 and all(map(numbers.is_number, parts[:9])) and not numbers.is_number(cell)
