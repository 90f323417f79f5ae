"""Fitting an encoding to the training rows, from summaries of each site. A single file is one site."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from torchdec.data import agreement, column_checks
from torchdec.data.encoding import Column, SparseEncoding
from torchdec.data.source import Source
from torchdec.data.statistics import DistributedStats
from torchdec.readers import numbers
from torchdec.readers.table import Table, is_numeric
from torchdec.support.text import Report, abbreviate, likeness, look_alike, quoted

MOST_CATEGORIES = 1000
_FIX = ", or name the column in categorical=[...] or ignore=[...]"
_PRIVATE_ABOVE = 0.8  # distinct values per row


def fit_columns(
    tables: list[Table],
    names: list[str],
    categorical: Collection[str],
    source: Source,
    stats: DistributedStats,
    report: Report,
) -> list[Column]:
    votes = stats.count(sum(np.array([table.votes(name) for name in names]) for table in tables))
    numeric = [name for name, own in zip(names, votes, strict=True) if name not in categorical and is_numeric(own)]
    columns = _numbers(tables, numeric, source.standardize, stats)
    others = [name for name in names if name not in columns]
    columns |= _categories(tables, others, categorical, source.merge_codes is not False, stats, report)
    return [columns[name] for name in names if name in columns]


def fit_sparse(
    tables: list[Any], whole: list[Any], target: str, source: Source, stats: DistributedStats, report: Report
) -> SparseEncoding:
    """The `whole` tables, with their held-out rows, show how the features are numbered."""

    def summary(training: Any, table: Any) -> tuple[Any, ...]:
        used, largest = _largest(training.features.indices, np.abs(training.features.data))
        scales = (used.tolist(), largest.tolist()) if source.standardize else ([], [])
        return int(table.features.indices.min(initial=1) > 0), table.features.shape[1], *scales

    firsts, ends, indices, values = zip(*stats.gather_sites(list(map(summary, tables, whole))), strict=True)
    used, largest = _largest(np.concatenate(indices).astype(np.int64), np.concatenate(values))
    agreement.check_numbering(firsts, ends, source.zero_based, stats, report)
    first = 0 if source.zero_based else min(firsts)
    scaled = (largest != 0) & (largest != 1)
    if max(ends) == first:
        raise ValueError(f"{tables[0].source} has no features.")
    return SparseEncoding(first, max(ends) - first, (used[scaled] - first).tolist(), largest[scaled].tolist(), target)


def _largest(indices: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    column, used = pd.factorize(indices, sort=True)  # np.unique would sort all entries.
    largest = np.zeros(len(used))
    np.maximum.at(largest, column, values)
    return used, largest


def _numbers(tables: list[Table], names: list[str], standardize: bool, stats: DistributedStats) -> dict[str, Column]:
    values = [[table.numbers(name, _FIX) for table in tables] for name in names]
    for name, parts in zip(names, values, strict=True):
        for table, own in zip(tables, parts, strict=True):
            column_checks.require_computable(table, name, own)
    middles, _ = stats.quantile_bounds([(own := np.concatenate(parts))[~np.isnan(own)] for parts in values], 0.5)
    fills = middles.mean(axis=1).tolist()
    if not standardize or not names:
        return {name: Column(name, fill) for name, fill in zip(names, fills, strict=True)}

    def summary(own: np.ndarray, fill: float) -> list[float]:
        own = np.where(np.isnan(own), fill, own)
        return [len(own), float(own.mean()), float(own.var()), bool((own != fill).any())]

    gathered = [
        [summary(parts[at], fill) for parts, fill in zip(values, fills, strict=True)] for at in range(len(tables))
    ]
    counts, means, variances, varies = np.array(stats.gather_sites(gathered)).transpose(2, 0, 1)
    shares = counts / counts.sum(axis=0)
    centres = (shares * means).sum(axis=0)
    scales = np.where(varies.any(axis=0), np.sqrt((shares * (variances + (means - centres) ** 2)).sum(axis=0)), 1.0)
    scales[scales == 0] = 1  # The values' squares have underflowed.
    return {column[0]: Column(*column) for column in zip(names, fills, centres.tolist(), scales.tolist(), strict=True)}


def _categories(
    tables: list[Table],
    names: list[str],
    declared: Collection[str],
    merges: bool,
    stats: DistributedStats,
    report: Report,
) -> dict[str, Column]:
    own = {name: [_word_counts(table, name) for table in tables] for name in names}
    sizes = stats.gather_sites(
        [[(len(own[name][at]), own[name][at].total()) for name in names] for at in range(len(tables))]
    )
    columns = {}
    for name, sites in zip(names, np.array(sizes).swapaxes(0, 1), strict=True):
        distinct, rows = sites[sites[:, 1] >= column_checks.ENOUGH_ROWS].sum(axis=0)
        if len(sites) > 1 and name not in declared and distinct > _PRIVATE_ABOVE * rows:
            report(
                f"Warning: the column {quoted(name)} looks like an id, a date or free text, and was left out: its "
                "categories would spell out the sites' rows. Name it in data.ignore=[...] or data.categorical=[...]."
            )
            continue
        _require_few(int(sites[:, 0].max()), name)
        by_site = stats.gather_sites(list(map(dict, own[name])))
        counts = sum(map(Counter, by_site), Counter[str]())
        counts = _merged(counts, name, report) if merges else counts
        _require_few(len(counts), name)
        categories = sorted(counts)
        columns[name] = Column(name, max(categories, key=counts.__getitem__, default=""), categories=categories)
        if name not in declared and (warning := column_checks.of_categories(name, counts)):
            report(warning)
        if similar := look_alike(categories, _likeness):
            report(f"In {quoted(name)}, {abbreviate(similar)} look alike, but count as different values.")
        elif len(counts) == len(set().union(*by_site)):  # Otherwise their spellings were merged.
            agreement.note_spellings(name, by_site, stats, report)
    return columns


def _merged(counts: Counter[str], name: str, report: Report) -> Counter[str]:
    """Return the counts with 1 and 1.0 as one category, under the shortest of its spellings."""
    spellings: dict[str, str] = {}
    merged = Counter[str]()
    for text in sorted(counts, key=lambda text: (len(text), text)):
        merged[spellings.setdefault(numbers.as_code(text), text)] += counts[text]
    if longer := sorted(counts.keys() - merged.keys()):
        report(
            f"In {quoted(name)}, took {abbreviate(longer)} for the same categories as the whole numbers. "
            "data.merge_codes=false keeps them apart."
        )
    return merged


def _likeness(category: str) -> str:
    """2.5, 2.50 and 2,5 look alike too."""
    plain = likeness(category)
    value = numbers.parse(plain.replace(",", "."), ".")
    return plain if np.isnan(value) else str(value)


def _word_counts(table: Table, name: str) -> Counter[str]:
    words = table.words(name)
    return Counter({text: count for text, count in zip(words.texts, words.counts().tolist(), strict=True) if text})


def _require_few(count: int, name: str) -> None:
    if count > MOST_CATEGORIES:
        raise ValueError(
            f"The text column {quoted(name)} has {count:,} different values, and would become as many one-hot columns; "
            f"the limit is {MOST_CATEGORIES:,}. Leave an id, a date or free text out with data.ignore=[...]."
        )
