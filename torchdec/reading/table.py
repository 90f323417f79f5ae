"""Named columns of text, which every format is read into."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchdec.reading import numbers
from torchdec.support.text import counterparts, quoted, some


@dataclass(frozen=True)
class Table:
    """Cells as text. Without a header, the columns are named "1", "2", ..."""

    source: str
    cells: pd.DataFrame  # categorical columns; the index is each row's line in the file
    has_header: bool = True
    decimal: str = "."
    unit: str = "line"  # what the index counts
    categorical: tuple[str, ...] = ()  # columns that the file declares to hold categories

    def __len__(self) -> int:
        return len(self.cells)

    def where(self, row: int) -> str:
        return f"{self.source}, {self.unit} {self.cells.index[row]}"

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[rows])

    def column(self, name: str | int, option: str) -> str:
        """A column by its name, or by its position counted from 1."""
        names, wanted = list(self.cells.columns), str(name).strip()
        if (found := counterparts([wanted], names).get(wanted, wanted)) in names:
            return found
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise ValueError(f"{option} names the column {name!r}, but {self.source} has only {some(names, 12)}.")

    def words(self, name: str) -> np.ndarray:
        """The column's text, with "" for missing marks."""
        column = self.cells[name].cat
        values = ["" if cell.lower() in numbers.MISSING else cell for cell in column.categories.tolist()]
        return np.array(values, dtype=object)[column.codes]

    def votes(self, name: str) -> list[int]:
        """How many cells are numbers, words, and marks that are missing values only among numbers."""
        column = self.cells[name].cat

        def kind(cell: str) -> int:
            if cell.lower() in numbers.MISSING_NUMBER:
                return 3 if cell.lower() in numbers.MISSING else 2
            return 0 if numbers.is_number(cell) else 1

        kinds = np.array([kind(cell) for cell in column.categories.tolist()], dtype=np.int8)
        return np.bincount(kinds[column.codes], minlength=3)[:3].tolist()

    def is_numeric(self, name: str) -> bool:
        return is_numeric(self.votes(name))

    def numbers(self, name: str, fix: str) -> np.ndarray:
        """The column's values, with NaN for missing marks. Any other cell that is no number raises."""
        column = self.cells[name].cat
        texts = column.categories.tolist()
        values = np.array([numbers.parse(cell, self.decimal) for cell in texts], dtype=float)
        bad = [at for at in np.flatnonzero(~np.isfinite(values)) if texts[at].lower() not in numbers.MISSING_NUMBER]
        if len(rows := np.flatnonzero(np.isin(column.codes, bad))):
            raise ValueError(
                f"{self.where(rows[0])}: {quoted(self.cells[name].iloc[rows[0]])} in column {quoted(name)} is not a "
                f"finite number (the decimal mark is {self.decimal!r}). Correct the cell{fix}."
            )
        return values[column.codes]


def is_numeric(votes: Any) -> bool:
    """Whether most of the cells that are present are numbers."""
    return bool(votes[0] > votes[1] or not any(votes))


def text_column(cells: Any) -> pd.Categorical:
    codes, values = pd.factorize(np.array(cells, dtype=object))
    return pd.Categorical.from_codes(codes, pd.Index(values, dtype=object))
