"""Turning a table into features and targets, by rules fitted on the training rows and saved with the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdec.data import numbers
from torchdec.data.libsvm import SparseTable
from torchdec.data.table import Table
from torchdec.support.memory import require_memory
from torchdec.support.text import Report, some

MOST_CATEGORIES = 1000
_FIX = ", or name the column in categorical=[...] or ignore=[...]"


@dataclass(frozen=True)
class Column:
    """A number, (value − centre) / scale, or with `categories` a one-hot block. Missing cells become `fill`."""

    name: str
    fill: float | str
    centre: float = 0.0
    scale: float = 1.0
    categories: list[str] | None = None

    @property
    def feature_names(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name}={value}" for value in self.categories]


@dataclass(frozen=True)
class TableEncoding:
    columns: list[Column]
    file_columns: list[str]  # all columns of the training file, to line up a file without a header
    target: str
    has_header: bool
    decimal: str

    @classmethod
    def fit(
        cls, table: Table, target: str, left_out: Collection[str], categorical: Collection[str], standardize: bool
    ) -> TableEncoding:
        names = [name for name in table.cells.columns if name != target and name not in left_out]
        if not names:
            raise ValueError(f"{table.source} has no column of features. Are its cells separated by , ; or tabs?")
        columns = [_fit_column(table, name, name in categorical, standardize) for name in names]
        return cls(columns, list(table.cells.columns), target, table.has_header, table.decimal)

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @property
    def width(self) -> int:
        return len(self.feature_names)

    def align(self, table: Table) -> Table:
        """Another file's columns under the training file's names: by name if both have a header, else by position."""
        found, needed = list(table.cells.columns), [column.name for column in self.columns]
        if table.has_header and self.has_header:
            known = {name.casefold(): name for name in self.file_columns if name not in found}
            names = [known.get(name.casefold(), name) for name in found]
            if missing := [name for name in needed if name not in names]:
                raise ValueError(f"{table.source} lacks the column{'s' * (len(missing) > 1)} {some(missing)}.")
        else:
            layouts = (self.file_columns, [name for name in self.file_columns if name != self.target], needed)
            names = next((layout for layout in layouts if len(layout) == len(found)), [])
            if not names:
                raise ValueError(
                    f"{table.source} has {len(found)} columns, but the training file had {len(self.file_columns)} with "
                    "its label. Without a header on both, the columns must be the same and in the same order."
                )
        return replace(table, cells=table.cells.set_axis(names, axis=1))

    def features(self, table: Table, report: Report, memory_gb: float) -> np.ndarray:
        shape = (len(table), self.width)
        what = f"{shape[0]:,} rows × {shape[1]:,} columns after one-hot encoding"
        require_memory(16 * shape[0] * shape[1], memory_gb, what, "Leave columns out with data.ignore=[...]")
        out, at, imputed = np.zeros(shape), 0, []
        for column in self.columns:
            if column.categories is None:
                values = table.numbers(column.name, "")
                missing = np.isnan(values)
                out[:, at] = (np.where(missing, column.fill, values) - column.centre) / column.scale
            else:
                words = table.words(column.name)
                missing = words == ""
                codes = pd.Index(column.categories).get_indexer(np.where(missing, column.fill, words))
                out[np.flatnonzero(codes >= 0), at + codes[codes >= 0]] = 1
                if unseen := sorted(set(words[codes < 0])):
                    report(f"{table.source}: {some(unseen)} in {column.name!r} never came up in training; ignored.")
            if missing.any():
                fill = f"{column.fill:g}" if column.categories is None else repr(column.fill)
                imputed.append(f"{missing.sum()} in {column.name!r} with {fill}")
            at += len(column.feature_names)
        if imputed:
            more = f", and in {len(imputed) - 8} more columns" if len(imputed) > 8 else ""
            report(f"{table.source}: imputed missing values, {', '.join(imputed[:8])}{more}.")
        return out


@dataclass(frozen=True)
class SparseEncoding:
    """LIBSVM features stay sparse: they are divided by their largest magnitude, and never centred."""

    first_index: int
    width: int
    scaled: list[int]  # the features whose scale is not 1
    scales: list[float]
    target: str

    @classmethod
    def fit(cls, table: SparseTable, target: str, first_index: int, standardize: bool) -> SparseEncoding:
        column, used = pd.factorize(table.features.indices, sort=True)  # np.unique would sort all entries.
        largest = np.zeros(len(used))
        np.maximum.at(largest, column, np.abs(table.features.data))
        scaled = standardize & (largest != 0) & (largest != 1)
        width = table.features.shape[1] - first_index
        if not width:
            raise ValueError(f"{table.source} has no features.")
        return cls(first_index, width, (used[scaled] - first_index).tolist(), largest[scaled].tolist(), target)

    @property
    def feature_names(self) -> list[str]:
        return [str(index + self.first_index) for index in range(self.width)]

    def align(self, table: Table) -> Table:
        return table

    def features(self, table: Table, report: Report, memory_gb: float) -> sparse.csr_array:
        assert isinstance(table, SparseTable)
        entries = table.features.tocoo()
        column = entries.col.astype(np.int64) - self.first_index
        if len(zero := entries.row[column < 0]):
            raise ValueError(
                f"{table.source}, line {table.cells.index[zero[0]]}: has the index 0, but the training file counts "
                "from 1. Number the features of both files alike."
            )
        known = column < self.width
        if extra := np.count_nonzero(entries.data[~known]):
            last = self.width + self.first_index - 1
            report(f"{table.source}: ignored {extra} values with indices above {last}, the last in training.")
        row, column, values = entries.row[known], column[known], entries.data[known]
        values = values / np.append(self.scales, 1.0)[pd.Index(self.scaled, dtype=np.int64).get_indexer(column)]
        return sparse.csr_array((values, (row, column)), shape=(len(table), self.width))


Encoding = TableEncoding | SparseEncoding


def encoding_from(saved: dict[str, Any]) -> Encoding:
    if "columns" not in saved:
        return SparseEncoding(**saved)
    return TableEncoding(**{**saved, "columns": [Column(**column) for column in saved["columns"]]})


def fit_classes(table: Table, target: str) -> list[str]:
    """The labels as the file first spells them, in order: by value if all are numbers, so that 1 and +1 are one."""
    spellings = list(dict.fromkeys(table.words(target)))
    values = [numbers.parse(word, table.decimal) for word in spellings]
    if table.is_numeric(target):
        table.numbers(target, "")  # A word among numbers is a slip, such as a second header, and not a class.
    if np.isfinite(values).all():
        classes = [spellings[at] for at in np.unique(values, return_index=True)[1]]
    else:
        classes = sorted(spellings)
    if len(classes) < 2:
        raise ValueError(f"Every row of {table.source} has the label {some(classes)}. A classifier needs two or more.")
    # Numbers are the likelier to be measurements.
    rows_per_class = 10 if np.isfinite(values).all() else 2
    if len(classes) > 20 and (len(classes) > len(table) / rows_per_class or np.any(np.nan_to_num(values) % 1)):
        raise ValueError(
            f"The label column {target!r} of {table.source} has {len(classes)} different values, which do not look "
            "like classes. Use problem=lad for regression, or name the label column with data.target."
        )
    return classes


def targets(table: Table, target: str, classes: list[str] | None, decimal: str) -> np.ndarray:
    """Numbers for regression, or positions in `classes`; −1 for a label that is not among them."""
    if classes is None:
        return table.numbers(target, ", name the label column with data.target, or use problem=svm for classes")
    codes, words = pd.factorize(table.words(target))
    values = [numbers.parse(word, decimal) for word in classes]
    known = {key: at for keys in (values, classes) for at, key in enumerate(keys) if key == key}  # No NaN.
    return np.array([known.get(word, known.get(numbers.parse(word, table.decimal), -1)) for word in words])[codes]


def _fit_column(table: Table, name: str, categorical: bool, standardize: bool) -> Column:
    if not categorical and table.is_numeric(name):
        values = table.numbers(name, _FIX)
        missing = np.isnan(values)
        fill = 0.0 if missing.all() else float(np.median(values[~missing]))
        values = np.where(missing, fill, values)
        if not standardize:
            return Column(name, fill)
        return Column(name, fill, float(values.mean()), float(values.std()) if np.ptp(values) else 1.0)
    counts = Counter(word for word in table.words(name) if word)
    if len(counts) > MOST_CATEGORIES:
        raise ValueError(
            f"The text column {name!r} of {table.source} has {len(counts):,} different values, and would become as "
            f"many one-hot columns; the limit is {MOST_CATEGORIES:,}. Leave an id out with data.ignore=[...]."
        )
    categories = sorted(counts)
    return Column(name, max(categories, key=counts.__getitem__, default=""), categories=categories)
