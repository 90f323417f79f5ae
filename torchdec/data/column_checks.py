"""Columns that can be encoded, but are hardly features, or that one wild cell spoils."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from torchdec.data.encoding import Column, Encoding, TableEncoding
from torchdec.readers import dates, numbers
from torchdec.readers.libsvm import SparseTable
from torchdec.readers.table import Table
from torchdec.support.text import quoted

ENOUGH_ROWS = 10
_SAMPLE = 200
_LARGEST = 1e140  # The sum of such numbers' squares is still finite.
_WILD = 100.0  # times the range of a column's other values
_WILD_SHARE = 0.01  # of the rows, at most
_FAR_OFF = 30.0  # standard deviations
_BELOW_A_LIMIT = re.compile(r"[<>≤≥]=? ?[-+]?[0-9.,]+")
_WORDS_OF_A_TEXT = 3
_WITH_UNIT = re.compile(r"(.*[0-9]) ?[^0-9]{1,8}")
_ID = re.compile(r"(?i:(.*[^a-z])?(id|index|key|row|no\.?|nr\.?))|.*[a-z](Id|ID)")


def of_categories(name: str, counts: Mapping[str, int]) -> str:
    """A warning for a text column, if one is due."""
    rows = sum(counts.values())
    sample = [value[:100] for value, _ in zip(counts, range(_SAMPLE), strict=False)]
    mostly_distinct = rows >= ENOUGH_ROWS and len(counts) > rows / 2
    limits = [value for value in counts if _BELOW_A_LIMIT.fullmatch(value)]
    if limits and sum(map(numbers.is_number, sample)) > max(len(sample) / 2, 2):
        kind = f"measurements, some of which read {quoted(limits[0])}"
    elif len(counts) > 2 and sum(map(dates.is_date, sample)) > len(sample) / 2:
        kind = "dates"
    elif (mostly_distinct or len(counts) > 20) and sum(map(_has_unit, sample)) > len(sample) / 2:
        kind = "numbers with a unit"
    elif mostly_distinct:
        kind = "free text" if np.mean([len(value.split()) for value in sample]) >= _WORDS_OF_A_TEXT else "an id"
    else:
        return ""
    return _warning(name, f"{kind}: each of its {len(counts):,} values became a category of its own")


def require_computable(table: Table, name: str, values: np.ndarray) -> None:
    if len(huge := np.flatnonzero(np.abs(values) > _LARGEST)):
        raise ValueError(
            f"{table.where(huge[0])}: {values[huge[0]]:g} in the column {quoted(name)} is too large to compute with. "
            "If it stands for a missing value, name it in data.missing=[...]."
        )


def of_encoded(tables: list[Table], encoding: Encoding, is_late: bool) -> Iterator[str]:
    """Yield the warnings for these tables' numbers. With `is_late`, they had no part in fitting the encoding."""
    if not isinstance(encoding, TableEncoding):
        yield from filter(None, (_of_entries(table) for table in tables if isinstance(table, SparseTable)))
        return
    for column in (column for column in encoding.columns if column.categories is None):
        found = [_of_an_id(table, column.name) for table in tables]
        found += [_of_wild_cells(table, column.name) for table in tables]
        found += [_of_other_units(table, column) for table in tables if is_late]
        yield from filter(None, dict.fromkeys(found))


def _of_wild_cells(table: Table, name: str) -> str:
    values = table.numbers(name, "")
    require_computable(table, name, values)
    known = values[~np.isnan(values)]
    if len(known) < ENOUGH_ROWS:
        return ""
    skipped = max(int(_WILD_SHARE * len(known)), 1)
    low, high = np.partition(known, [skipped, -1 - skipped])[[skipped, -1 - skipped]]
    distances = np.nan_to_num(np.maximum(values - high, low - values))
    row = int(distances.argmax())
    # In a column that is nearly constant, such as a rare flag, only the values' own size tells what is wild.
    if distances[row] <= (_WILD * (high - low) or _WILD**3 * max(abs(high), 1)):
        return ""
    return _wild_warning(table, row, values[row], f"the column {quoted(name)}", f"between {low:g} and {high:g}")


def _of_entries(table: SparseTable) -> str:
    """The features of a LIBSVM file are divided by their largest magnitudes."""
    entries = table.features
    sizes = np.abs(entries.data)
    if len(sizes) < ENOUGH_ROWS or sizes.max() <= _WILD * sizes[sizes > 0].min(initial=np.inf):
        return ""
    order = np.lexsort((sizes, entries.indices))
    columns, sizes = entries.indices[order], sizes[order]
    ends = np.flatnonzero(np.append(columns[1:] != columns[:-1], True))
    ends = ends[np.diff(ends, prepend=-1) >= ENOUGH_ROWS]
    if not len(wild := ends[(sizes[ends] > _WILD * sizes[ends - 1]) & (sizes[ends - 1] > 0)]):
        return ""
    at = order[wild[0]]
    row = int(np.searchsorted(entries.indptr, at, "right")) - 1
    return _wild_warning(
        table, row, entries.data[at], f"feature {entries.indices[at]}", f"within ±{sizes[wild[0] - 1]:g}"
    )


def _wild_warning(table: Table, row: int, value: float, where: str, usual: str) -> str:
    return (
        f"Warning: {table.where(row)}: {value:g} is wild in {where}, whose other values lie {usual}. Beside it they "
        "all look alike, so the model cannot use them. Correct it, or if it means missing, set data.missing=[...]."
    )


def _of_other_units(table: Table, column: Column) -> str:
    values = table.numbers(column.name, "")
    if np.isnan(values).all() or (column.centre, column.scale) == (0, 1):
        return ""
    distance = abs(np.nanmedian(values) - column.centre) / column.scale
    if distance < _FAR_OFF and not 0 < _FAR_OFF**2 * np.nanmax(np.abs(values)) < abs(column.centre) + column.scale:
        return ""
    return (
        f"Warning: {table.source} has values of about {np.nanmedian(values):g} in the column {quoted(column.name)}, "
        f"but the job has begun with {column.centre:g} ± {column.scale:g}. Check that all sites use the same unit."
    )


def _of_an_id(table: Table, name: str) -> str:
    """A warning for a column of numbers that counts the rows, or is named as an id and never repeats."""
    if len(table) < ENOUGH_ROWS or not (_ID.fullmatch(name[-100:]) or np.all(np.diff(table.numbers(name, "")) == 1)):
        return ""
    text = table.text(name)
    if len(text.texts) < len(table) or not all(map(str.isdigit, text.take(slice(_SAMPLE)).cells())):
        return ""
    return _warning(name, "an id, but is used as a number")


def _has_unit(value: str) -> bool:
    return bool((found := _WITH_UNIT.fullmatch(value)) and numbers.is_number(found[1]))


def _warning(name: str, what: str) -> str:
    return f"Warning: the column {quoted(name)} looks like {what}. Convert it, or leave it out with data.ignore=[...]."
