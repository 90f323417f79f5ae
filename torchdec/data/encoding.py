"""Turning a table into features and targets, by rules fitted on the training rows and saved with the model."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchdec.data import missing
from torchdec.readers import numbers
from torchdec.readers.api import read_table
from torchdec.readers.libsvm import SparseTable
from torchdec.readers.options import Options
from torchdec.readers.structure import SchemaHint
from torchdec.readers.table import Table
from torchdec.support.memory import require_memory
from torchdec.support.text import Report, abbreviate, match_names


class Layout(NamedTuple):
    """Of the training file, or of the first site's."""

    columns: list[str]
    target: str
    has_header: bool
    decimal: str

    def align(self, table: Table, needed: list[str]) -> Table:
        """Another file's columns under these names: by name if both have a header, else by position."""
        found = table.names
        if table.has_header and self.has_header:
            alike = match_names(found, set(self.columns) - set(found))
            names = [alike.get(name, name) for name in found]
            uses = Counter([*names, *(first for name, first in table.repeated.items() if name not in self.columns)])
            if twice := [name for name in needed if uses[name] > 1 and name in table.repeated.values()]:
                raise ValueError(f"{table.source} has two columns named {abbreviate(twice[:1])}. Rename one.")
            if absent := [name for name in needed if uses[name] != 1]:
                raise ValueError(f"{table.source} lacks the column{'s' * (len(absent) > 1)} {abbreviate(absent)}.")
        else:
            layouts = (self.columns, [name for name in self.columns if name != self.target], needed)
            names = next((own for own in layouts if len(own) == len(found) and set(needed) <= set(own)), [])
            if not names:
                raise ValueError(
                    f"{table.source} has {len(found)} columns, but the training file had {len(self.columns)} with "
                    "its label. Without a header on both, the columns must be the same and in the same order."
                )
        return replace(table, columns=dict(zip(names, table.columns.values(), strict=True)))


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
    missing_codes: list[str] = field(default_factory=list)

    @property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names]

    @property
    def width(self) -> int:
        return len(self.feature_names)

    def features(self, table: Table, report: Report, memory_gb: float) -> np.ndarray:
        shape = (len(table), self.width)
        what = f"{shape[0]:,} rows × {shape[1]:,} columns after one-hot encoding"
        require_memory(16 * shape[0] * shape[1], memory_gb, what, "Leave columns out with data.ignore=[...]")
        out = np.zeros(shape)
        at = 0
        imputed = []
        for column in self.columns:
            if column.categories is None:
                values = table.numbers(column.name, "")
                is_missing = np.isnan(values)
                out[:, at] = (np.where(is_missing, column.fill, values) - column.centre) / column.scale
            else:
                codes, is_missing = _category_codes(table, column, report)
                known = np.flatnonzero(codes >= 0)
                out[known, at + codes[known]] = 1
            if is_missing.any():
                fill = f"{column.fill:g}" if column.categories is None else repr(column.fill)
                imputed.append(f"{is_missing.sum()} in {column.name!r} with {fill}")
            at += len(column.feature_names)
        if imputed:
            more = f", and in {len(imputed) - 8} more columns" if len(imputed) > 8 else ""
            report(f"{table.source}: imputed missing values, {', '.join(imputed[:8])}{more}.")
        return out


def _category_codes(table: Table, column: Column, report: Report) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's place among the column's categories, or −1; and whether its cell is missing."""
    words = table.words(column.name)
    places = {category: place for place, category in enumerate(column.categories or ())}
    by_code = {numbers.as_code(category): place for category, place in reversed(places.items())}
    places = {text: by_code[code] for text in words.texts if (code := numbers.as_code(text)) in by_code} | places
    if alike := match_names(filter(None, words.texts), places):
        report(
            f"{table.source}: took {abbreviate(list(alike))} in {column.name!r} for {abbreviate([*alike.values()])}."
        )
    texts = [alike.get(text, text) for text in words.texts]
    codes = np.array([places.get(text or str(column.fill), -1) for text in texts], dtype=np.intp)
    if unseen := sorted({text for text, code in zip(texts, codes, strict=True) if code < 0}):
        report(f"{table.source}: {abbreviate(unseen)} in {column.name!r} never came up in training; ignored.")
    return codes[words.codes], np.array([not text for text in texts], dtype=bool)[words.codes]


@dataclass(frozen=True)
class SparseEncoding:
    """LIBSVM features stay sparse: they are divided by their largest magnitude, and never centred."""

    first_index: int
    width: int
    scaled: list[int]  # the features whose scale is not 1
    scales: list[float]
    target: str

    @property
    def feature_names(self) -> list[str]:
        return [str(index + self.first_index) for index in range(self.width)]

    def features(self, table: Table, report: Report, memory_gb: float) -> sparse.csr_array:
        assert isinstance(table, SparseTable)
        entries = table.features.tocoo()
        column = entries.col.astype(np.int64) - self.first_index
        if len(zero := entries.row[column < 0]):
            raise ValueError(
                f"{table.where(zero[0])}: has the index 0, but the training file counts "
                "from 1. Number the features of both files alike."
            )
        if not self.first_index and len(column) and column.min() > 0 and column.max() == self.width:
            raise ValueError(
                f"{table.source} has no index 0 and runs to {self.width}, but the training data runs from 0 to "
                f"{self.width - 1}. Number the features of both alike."
            )
        known = column < self.width
        if extra := np.count_nonzero(entries.data[~known]):
            last = self.width + self.first_index - 1
            report(f"{table.source}: ignored {extra} values with indices above {last}, the last in training.")
        row = entries.row[known]
        column = column[known]
        values = entries.data[known]
        values = values / np.append(self.scales, 1.0)[pd.Index(self.scaled, dtype=np.int64).get_indexer(column)]
        return sparse.csr_array((values, (row, column)), shape=(len(table), self.width))


Encoding = TableEncoding | SparseEncoding


def encoding_from(saved: dict[str, Any]) -> Encoding:
    """Raise a `TypeError` or a `KeyError` unless this is what `asdict` makes of an encoding."""
    encoding: Encoding
    if "columns" not in saved:
        encoding = SparseEncoding(**saved)
        is_sound = _are(int, [encoding.first_index, encoding.width, *encoding.scaled]) and _are_scales(encoding.scales)
        is_sound = is_sound and len(set(encoding.scaled)) == len(encoding.scales)
    else:
        encoding = TableEncoding(**{**saved, "columns": [Column(**column) for column in saved["columns"]]})
        is_sound = all(map(_is_sound, encoding.columns)) and encoding.decimal in (".", ",")
        is_sound = is_sound and _are(str, encoding.file_columns) and _are(str, encoding.missing_codes)
    if not is_sound or not isinstance(encoding.target, str):
        raise TypeError("A field of the encoding has a wrong value.")
    return encoding


def _is_sound(column: Column) -> bool:
    if column.categories is not None:
        return _are(str, [column.name, column.fill]) and _are(str, column.categories)
    return isinstance(column.name, str) and _are_finite([column.fill, column.centre]) and _are_scales([column.scale])


def _are(kind: Any, values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _are_finite(values: Any) -> bool:
    return _are(int | float, values) and bool(np.isfinite(np.array(values, float)).all())


def _are_scales(values: Any) -> bool:
    return _are_finite(values) and all(value > 0 for value in values)


def read_like(
    path: str, encoding: Encoding, options: Options, report: Report, keep_empty: bool = False
) -> tuple[Table, str]:
    """A further file of the training file's kind, lined up with it, and its fingerprint."""
    if isinstance(encoding, SparseEncoding):
        return read_table(path, options, report, SchemaHint(keep_empty=keep_empty), "libsvm")
    expected = SchemaHint(encoding.file_columns, encoding.decimal, keep_empty)
    table, fingerprint = read_table(path, options, report, expected, "table")
    layout = Layout(encoding.file_columns, encoding.target, encoding.has_header, encoding.decimal)
    names = [column.name for column in encoding.columns]
    table, _ = missing.blanked(layout.align(table, names), [*names, encoding.target], encoding.missing_codes)
    return table, fingerprint
