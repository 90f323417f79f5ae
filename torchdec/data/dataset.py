"""A data set ready for training: read, split and encoded."""

import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdec.data import arrays
from torchdec.data import encoding as codec
from torchdec.data.encoding import Encoding, SparseEncoding, TableEncoding
from torchdec.data.libsvm import LABEL, SparseTable
from torchdec.data.readers import read_bundled, read_file
from torchdec.data.source import Source
from torchdec.data.table import Table
from torchdec.support import checks
from torchdec.support.memory import DEFAULT_LIMIT_GB
from torchdec.support.text import Report, natural_order, some

_Roles = tuple[str, str | None, list[str], list[str]]
"""The columns that are the label, the worker, ignored and categorical."""


@dataclass(frozen=True)
class Dataset:
    features: Any  # an array or a CSR matrix
    targets: np.ndarray
    test: tuple[Any, np.ndarray] | None
    classes: list[str] | None
    encoding: Encoding
    sites: list[str] | None  # the workers that the file names, and for each row its place among them
    site_of_row: np.ndarray | None
    fingerprint: str


def load(
    source: Source, classify: bool, seed: int, report: Report, memory_gb: float = DEFAULT_LIMIT_GB, given: Any = None
) -> Dataset:
    """`given` is what a user's own function returned, if the source is one."""
    checks.fraction("data.test_fraction", source.test_fraction, one=False)
    if source.name == "custom":
        table, fingerprint = arrays.as_table(given, "data._target_")
        roles: _Roles = LABEL, arrays.WORKER if arrays.WORKER in table.cells else None, [], []
    else:
        table, fingerprint = _read(source, report)
        roles = _roles(table, source)
    target, site, ignored, categorical = roles
    table = _labelled(table, target, report)
    classes = codec.fit_classes(table, target) if classify else None
    labels = codec.targets(table, target, classes, table.decimal)
    train, held_out = _split(labels, 0 if source.test_path else source.test_fraction, classify, seed)
    training = table.take(train) if len(held_out) else table

    encoding: Encoding
    if isinstance(table, SparseTable) and isinstance(training, SparseTable):
        first_index = int(table.features.indices.min(initial=1) > 0)
        encoding = SparseEncoding.fit(training, target, first_index, source.standardize)
    else:
        encoding = TableEncoding.fit(training, target, {site or target, *ignored}, categorical, source.standardize)
        if words := [column.name for column in encoding.columns if column.categories is not None]:
            report(f"{table.source}: one-hot encoded {some(words)}.")
        if source.path and not source.target:
            report(f"{table.source}: the label is the last column, {target!r}. data.target= chooses another.")
        for values in (classes, *(column.categories for column in encoding.columns)):
            if twins := _look_alike(values or []):
                report(f"{table.source}: {some(twins)} look alike, but count as different values.")
    features = encoding.features(table, report, memory_gb)
    test = (features[held_out], labels[held_out]) if len(held_out) else None

    if source.test_path:
        other, other_fingerprint = read_like(source.test_path, encoding, report, source.encoding, source.header)
        if target not in other.cells:
            raise ValueError(f"{other.source} lacks the label column {target!r}.")
        other = _labelled(other, target, report)
        test = (encoding.features(other, report, memory_gb), codec.targets(other, target, classes, table.decimal))
        if classify and (unknown := sorted(set(other.words(target)[test[1] < 0]))):
            report(f"{other.source}: the labels {some(unknown)} never came up in training; they count as errors.")
        fingerprint += other_fingerprint

    sites, site_of_row = _sites(table, site) if site else (None, None)
    if len(held_out):
        features, labels = features[train], labels[train]
        site_of_row = None if site_of_row is None else site_of_row[train]
    return Dataset(features, labels, test, classes, encoding, sites, site_of_row, fingerprint)


def read_like(
    path: str,
    encoding: Encoding,
    report: Report,
    text_encoding: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> tuple[Table, str]:
    """A further file of the training file's kind, lined up with it, and its fingerprint."""
    if isinstance(encoding, SparseEncoding):
        return read_file(path, report, format="libsvm", encoding=text_encoding)
    table, fingerprint = read_file(
        path,
        report,
        format="table",
        encoding=text_encoding,
        header=header,
        decimal=decimal,
        expected=encoding.file_columns,
        usual_decimal=encoding.decimal,
    )
    return encoding.align(table), fingerprint


def _read(source: Source, report: Report) -> tuple[Table, str]:
    if source.name != "file":
        if source.path:
            raise ValueError(f"data.path is set, but the data set is {source.name}. Add data=file.")
        return read_bundled(source.name), source.name
    if not source.path:
        raise ValueError("data=file needs data.path=FILE.")
    options = {key: getattr(source, key) for key in ("format", "encoding", "header", "decimal")}
    named = [source.target] if source.target and not source.target.isdecimal() else []
    return read_file(source.path, report, expected=named, **options)


def _roles(table: Table, source: Source) -> _Roles:
    if isinstance(table, SparseTable):
        if source.target or source.worker_column or source.ignore or source.categorical:
            raise ValueError(f"{table.source} is a LIBSVM file, which has no named columns to choose from.")
        return LABEL, None, [], []
    site = table.column(source.worker_column, "data.worker_column") if source.worker_column else None
    ignored = [table.column(name, "data.ignore") for name in source.ignore]
    rest = [name for name in table.cells.columns if name != site and name not in ignored]
    if len(rest) < 2:
        raise ValueError(f"{table.source} needs a column of features and one of labels, separated by , ; or tabs.")
    target = table.column(source.target, "data.target") if source.target else rest[-1]
    return target, site, ignored, [table.column(name, "data.categorical") for name in source.categorical]


def _look_alike(values: list[str]) -> list[str]:
    keys = [unicodedata.normalize("NFKC", value).casefold().rstrip(".") for value in values]
    counts = Counter(keys)
    return [value for value, key in zip(values, keys, strict=True) if counts[key] > 1]


def _labelled(table: Table, target: str, report: Report) -> Table:
    missing = np.isnan(table.numbers(target, "")) if table.is_numeric(target) else table.words(target) == ""
    if missing.all():
        raise ValueError(f"{table.source} has no labels in the column {target!r}.")
    if not missing.any():
        return table
    lines = table.cells.index[missing].tolist()
    report(f"{table.source}: left out {len(lines)} rows with no label in {target!r}, on lines {some(lines)}.")
    return table.take(np.flatnonzero(~missing))


def _split(labels: np.ndarray, fraction: float, classify: bool, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rows, size = np.arange(len(labels)), int(np.ceil(fraction * len(labels)))
    if not size:
        return rows, rows[:0]
    if size == len(rows):
        raise ValueError(f"data.test_fraction={fraction} leaves none of the {len(rows)} rows for training.")
    from sklearn.model_selection import train_test_split

    counts = np.bincount(labels) if classify else np.zeros(1)
    stratify = labels if counts.min() >= 2 and len(counts) <= min(size, len(rows) - size) else None
    train, test = train_test_split(rows, test_size=size, random_state=seed % 2**32, stratify=stratify)
    return np.sort(train), np.sort(test)


def _sites(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    names = table.cells[column].to_numpy(dtype=object)  # Not `words`: NA may well be a site.
    if len(blank := np.flatnonzero(names == "")):
        raise ValueError(f"{table.source}, line {table.cells.index[blank[0]]}: the worker column {column!r} is empty.")
    sites = natural_order(list(set(names)))
    place = {site: at for at, site in enumerate(sites)}
    return sites, np.array([place[name] for name in names])
