"""The label column: its classes, and each row's target."""

import numpy as np

from torchdec.data.statistics import DistributedStats
from torchdec.readers import numbers
from torchdec.readers.table import Table, is_numeric
from torchdec.support.text import Report, abbreviate, match_names, quoted

_FEW_CLASSES = 20


def labelled(tables: list[Table], target: str, stats: DistributedStats, report: Report) -> list[Table]:
    """Without the rows that have no label. A word among numbers is a slip, such as a second header, and raises."""
    numeric = is_numeric(stats.count(sum((np.array(t.votes(target)) for t in tables), np.zeros(3))))
    kept = []
    for table in tables:
        missing = np.isnan(table.numbers(target, "")) if numeric else table.words(target).cells() == ""
        if missing.all():
            raise ValueError(f"{table.source} has no labels in the column {quoted(target)}.")
        if lines := table.lines[missing].tolist():
            report(
                f"{table.source}: left out {len(lines)} rows with no label in {quoted(target)}, on {table.unit}s "
                f"{abbreviate(lines)}."
            )
        kept.append(table.take(np.flatnonzero(~missing)) if lines else table)
    return kept


def fit_classes(
    tables: list[Table], target: str, source: str, stats: DistributedStats
) -> tuple[list[str], list[float]]:
    """The labels as the files first spell them, and their values, which are NaN for words.

    They are in order: by value if all are numbers, so that 1 and +1 are one.
    """
    own = [{word: numbers.parse(word, table.decimal) for word in table.words(target).texts} for table in tables]
    for table, values in zip(tables, own, strict=True):  # Measurements must not reach other ranks.
        _require_classes(np.array(list(values.values())), np.inf, target, table.source)
    known: dict[str, float] = {}
    for values in stats.gather_sites(own):
        known |= {word: value for word, value in values.items() if word not in known}
    spellings = list(known)
    numeric = np.array(list(known.values()))
    if np.isfinite(numeric).all():
        classes = [spellings[at] for at in np.unique(numeric, return_index=True)[1]]
    else:
        classes = sorted(spellings)
    if len(classes) < 2:
        raise ValueError(f"Every row of {source} has the label {abbreviate(classes)}. A classifier needs two or more.")
    found = [known[word] for word in classes]
    _require_classes(np.array(found), int(stats.count(sum(map(len, tables)))), target, source)
    return classes, found


def targets(table: Table, target: str, classes: tuple[list[str], list[float]] | None, report: Report) -> np.ndarray:
    """Numbers for regression, or positions among the classes; −1 for a label that is none of them."""
    if classes is None:
        return table.numbers(target, ", name the label column with data.target, or use problem=svm for classes")
    column = table.words(target)
    words = column.texts
    known = {key: at for keys in classes[::-1] for at, key in enumerate(keys) if key == key}  # No NaN.
    places = {word: known.get(word, known.get(numbers.parse(word, table.decimal), -1)) for word in words}
    if alike := match_names([word for word, place in places.items() if place < 0], classes[0]):
        report(f"{table.source}: took the labels {abbreviate(list(alike))} for {abbreviate(list(alike.values()))}.")
    return np.array([known[alike[word]] if word in alike else places[word] for word in words], np.int64)[column.codes]


def unknown(table: Table, target: str, places: np.ndarray) -> list[str]:
    """Return the labels for which `targets` has found no class."""
    return sorted(set(table.words(target).cells()[places < 0])) if places.min(initial=0) < 0 else []


def _require_classes(values: np.ndarray, rows: float, target: str, source: str) -> None:
    rows_per_class = 10 if np.isfinite(values).all() else 2  # Numbers are the likelier to be measurements.
    count = len(np.unique(values)) if rows_per_class == 10 else len(values)
    if count > _FEW_CLASSES and (count > rows / rows_per_class or np.any(np.nan_to_num(values) % 1)):
        raise ValueError(
            f"The label column {quoted(target)} of {source} has {count} different values, which do not look like "
            "classes. Use problem=lad for regression, or name the label column with data.target."
        )
