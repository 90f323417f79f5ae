"""Named columns, which every format is read into."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from torchdec.readers import numbers
from torchdec.readers.columns import Column, NumberColumn, TextColumn
from torchdec.support.text import abbreviate, match_names, quoted

_NUMBER, _WORD, _MISSING_AMONG_NUMBERS, _MISSING = range(4)


@dataclass(frozen=True)
class Table:
    """Without a header, the columns are named "1", "2", ..."""

    source: str
    columns: dict[str, Column]
    lines: np.ndarray  # each row's line in the file
    has_header: bool = True
    decimal: str = "."
    unit: str = "line"  # what `lines` counts
    categorical: tuple[str, ...] = ()  # columns that the file declares to hold categories
    repeated: dict[str, str] = field(default_factory=dict)  # for a column that was renamed: the name that it shared

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.lines[row]}"

    def take(self, rows: np.ndarray) -> Self:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def column(self, name: str | int, option: str) -> str:
        """Return the name of a column that the user has given by its name, or by its position counted from 1."""
        names = self.names
        wanted = str(name).strip()
        if (found := match_names([wanted], names).get(wanted, wanted)) in names:
            return found
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise ValueError(f"{option} names the column {name!r}, but {self.source} has only {abbreviate(names, 12)}.")

    def text(self, name: str) -> TextColumn:
        """Return the column as the file spells it."""
        return self.columns[name].text

    def words(self, name: str) -> TextColumn:
        """Return the column's text, with "" for missing marks, in the order in which the words first come."""
        return self.text(name).map(lambda cell: "" if cell.lower() in numbers.MISSING else cell).compact()

    def votes(self, name: str) -> list[int]:
        """Return how many cells are numbers, words, and marks that are missing values only among numbers."""
        column = self.columns[name]
        if isinstance(column, NumberColumn):
            return [int(np.count_nonzero(~np.isnan(column.values))), 0, 0]
        kinds = np.array([_kind(cell) for cell in column.texts], dtype=np.intp)
        return np.bincount(kinds, column.counts(), _MISSING)[:_MISSING].astype(int).tolist()

    def is_numeric(self, name: str) -> bool:
        return is_numeric(self.votes(name))

    def numbers(self, name: str, fix: str) -> np.ndarray:
        """Return the column's values, with NaN for missing marks. Any other cell that is no number raises."""
        column = self.columns[name]
        if isinstance(column, NumberColumn):
            return column.values
        values = np.array([numbers.parse(cell, self.decimal) for cell in column.texts], dtype=float)
        unread = np.flatnonzero(~np.isfinite(values))
        bad = [code for code in unread if column.texts[code].lower() not in numbers.MISSING_NUMBER]
        if bad and len(rows := np.flatnonzero(np.isin(column.codes, bad))):
            raise ValueError(
                f"{self.where(rows[0])}: {quoted(column.texts[column.codes[rows[0]]])} in column {quoted(name)} is not "
                f"a finite number (the decimal mark is {self.decimal!r}). Correct the cell{fix}."
            )
        return values[column.codes]


def is_numeric(votes: Any) -> bool:
    """Return whether most of the cells that are present are numbers."""
    return bool(votes[_NUMBER] > votes[_WORD] or not any(votes))


def _kind(cell: str) -> int:
    if cell.lower() in numbers.MISSING:
        return _MISSING
    if cell.lower() in numbers.MISSING_NUMBER:
        return _MISSING_AMONG_NUMBERS
    return _NUMBER if numbers.is_number(cell) else _WORD
