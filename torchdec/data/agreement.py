"""Signs that the sites' files do not mean the same by the same column."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from torchdec.data.column_checks import ENOUGH_ROWS
from torchdec.data.statistics import DistributedStats
from torchdec.readers.table import Table
from torchdec.support.text import Report, abbreviate, quoted

_FEW_VALUES = 4
_FAR_APART = 6  # powers of two. Centimetres and metres are farther apart than that, and pounds and kilograms are not.


def note_units(tables: list[Table], names: list[str], stats: DistributedStats, report: Report) -> None:
    """Warn of each column of numbers whose values are far larger at one site than at another.

    A site tells only the power of two that is nearest to the median size of its values.
    """
    gathered = stats.gather_sites([[_magnitude(table.numbers(name, "")) for name in names] for table in tables])
    for name, magnitudes in zip(names, np.array(gathered, dtype=float).T, strict=True):
        if np.count_nonzero(~np.isnan(magnitudes)) < 2:
            continue
        largest = int(np.nanargmax(magnitudes))
        smallest = int(np.nanargmin(magnitudes))
        if (apart := magnitudes[largest] - magnitudes[smallest]) >= _FAR_APART:
            ratio = float(f"{2 ** min(apart, 1000):.1g}")
            report(
                f"Warning: the values in the column {quoted(name)} are about {ratio:,g} times as large at "
                f"{stats.site(largest)} as at {stats.site(smallest)}. Check that both use the same unit."
            )


def note_labels(
    targets: np.ndarray, site_of_row: np.ndarray, classes: list[str], stats: DistributedStats, report: Report
) -> None:
    """Warn if no site has all classes, as when one writes yes and no, and another 1 and 0."""
    own = np.unique(site_of_row * len(classes) + targets).tolist()
    held = defaultdict(set)
    for pair in sorted(pair for of_rank in stats.all_gather(own) for pair in of_rank):
        held[pair // len(classes)].add(classes[pair % len(classes)])
    most = max(held, key=lambda place: len(held[place]))
    if 1 < len(held[most]) < len(classes):
        other = max(held, key=lambda place: len(held[place] - held[most]))
        report(
            f"Warning: no site has all labels. There are {abbreviate(sorted(held[most]))} at {stats.site(most)}, but "
            f"{abbreviate(sorted(held[other]))} at {stats.site(other)}, and each is a class of its own. If the sites "
            "mean the same classes, spell the labels alike."
        )


def note_spellings(name: str, counts: Sequence[Mapping[str, int]], stats: DistributedStats, report: Report) -> None:
    """Warn of a text column in which two sites have the same few values each, and none in common."""
    few = {place: set(own) for place, own in enumerate(counts) if 1 < len(own) <= _FEW_VALUES}
    for (a, ours), (b, theirs) in combinations(few.items(), 2):
        if len(ours) == len(theirs) and ours.isdisjoint(theirs):
            return report(
                f"Warning: the column {quoted(name)} has {abbreviate(sorted(ours))} at {stats.site(a)}, but "
                f"{abbreviate(sorted(theirs))} at {stats.site(b)}. If they mean the same, spell them alike."
            )


def check_numbering(
    firsts: Sequence[int], ends: Sequence[int], zero_based: bool, stats: DistributedStats, report: Report
) -> None:
    """Raise a `ValueError` if some LIBSVM files seem to count their features from 0, and others from 1.

    `firsts` has 0 for each site with the index 0, and `ends` has each site's largest index plus one.
    """
    if zero_based or len(set(firsts)) == 1:
        return
    from_zero = max((place for place, first in enumerate(firsts) if not first), key=ends.__getitem__)
    from_one = max((place for place, first in enumerate(firsts) if first), key=ends.__getitem__)
    found = (
        f"The indices run from 0 to {ends[from_zero] - 1} at {stats.site(from_zero)}, but {stats.site(from_one)} has "
        f"no index 0 and runs to {ends[from_one] - 1}."
    )
    if ends[from_one] == ends[from_zero] + 1:
        raise ValueError(
            f"{found} The same feature would have two numbers. Number the features of all files alike, or set "
            "data.zero_based=true if all of them count from 0."
        )
    report(f"Warning: {found} All files were read as counting from 0. Check that, and set data.zero_based=true.")


def _magnitude(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(round(math.log2(np.median(sizes)))) if len(sizes) >= ENOUGH_ROWS else math.nan
