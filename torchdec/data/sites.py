"""One file for each site: finding the files, and the rank that will open each."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torchdec.data.statistics import DistributedStats
from torchdec.support.text import Report, abbreviate, natural_order

_ENDINGS = re.compile(r"(\.[a-z][a-z0-9]{0,6})?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
_NO_DATA = re.compile(r"[._~].*|(readme|licen[cs]e)(\..*)?|thumbs\.db|desktop\.ini", re.IGNORECASE)


class Sites(NamedTuple):
    names: list[str]  # of all, in order
    holders: list[int]  # each one's rank
    paths: dict[int, str]  # of this rank's, by their places among the names


def are_several(paths: Any) -> bool:
    """Whether this is a list, a folder or a pattern."""
    return isinstance(paths, list) or (paths is not None and (os.path.isdir(str(paths)) or _is_pattern(str(paths))))


def require_any(paths: Any, option: str) -> None:
    """Raise a `ValueError` unless this process finds a file."""
    found, absent = _visible(paths, lambda note: None)
    if not found:
        raise ValueError(f"{option} names {abbreviate(absent)}, where there is no file.")


def locate(paths: Any, option: str, stats: DistributedStats, report: Report) -> Sites:
    """Ranks that see the same files share them evenly. No file is opened.

    The files of a rank that comes later follow those that were there at the start.
    """
    found, absent = _visible(paths, report)
    me = stats.job.own_rank
    if stats.job.site_names:
        named = _own_files(found, absent, option, stats.job.site_names, me)
        names, holders = stats.once(option, lambda: _in_order_of_ranks(list(named), stats))
    else:
        by_folder = stats.once(f"{option} by folder", lambda: _go_by_folder(found, stats))
        named = _named(found, _folder if by_folder else _stem, option)
        names, holders = stats.once(option, lambda: _shared_out(named, absent, option, stats))
    if stats.is_late and me not in holders:
        new = natural_order([name for name in named if name not in names])
        names, holders = [*names, *new], [*holders, *[me] * len(new)]
    own = {place: name for place, name in enumerate(names) if holders[place] == me}
    if (stats.job.site_names and len(own) != len(named)) or not set(own.values()) <= set(named):
        raise ValueError(
            f"{option} named the files of {abbreviate(list(own.values()))} when the job began. Give those."
        )
    return Sites(names, holders, {place: named[name] for place, name in own.items()})


def _go_by_folder(found: list[str], stats: DistributedStats) -> bool:
    """Files of one name in different folders, such as */train.csv, go by their folders' names."""
    stems, folders = zip(*stats.all_gather((list(map(_stem, found)), list(map(_folder, found)))), strict=True)
    return len(set().union(*stems)) == 1 and len(set().union(*folders)) > 1


def _named(found: list[str], name_of: Callable[[str], str], option: str) -> dict[str, str]:
    named = {name_of(path): path for path in found}
    if similar := [path for path in found if named[name_of(path)] != path]:
        raise ValueError(
            f"{option} has several files for one site, such as {abbreviate(similar)}. Give each a name of its own."
        )
    return named


def _shared_out(
    named: dict[str, str], absent: list[str], option: str, stats: DistributedStats
) -> tuple[list[str], list[int]]:
    """Return the names of all sites, and the rank that opens each one's file."""
    gathered = stats.all_gather(({name: os.path.getsize(path) for name, path in named.items()}, absent))
    sizes = [own for own, _ in gathered]
    if nowhere := [path for path in absent if all(path in theirs for _, theirs in gathered)]:
        raise ValueError(f"{option} names {abbreviate(nowhere)}, where there is no file.")
    if not (names := natural_order(list({name for own in sizes for name in own}))):
        raise ValueError(f"{option} holds no file.")
    if unlike := [name for name in names if len({own[name] for own in sizes if name in own}) > 1]:
        raise ValueError(
            f"Ranks have different files for the site {abbreviate(unlike)}. Give each site a name of its own."
        )
    seen_by = defaultdict(list)
    holders = [0] * len(names)
    for place, name in enumerate(names):
        seen_by[tuple(rank for rank, own in zip(stats.comm.members, sizes, strict=True) if name in own)].append(place)
    for viewers, places in seen_by.items():
        for at, place in enumerate(places):
            holders[place] = viewers[at * len(viewers) // len(places)]
    return names, holders


def _own_files(found: list[str], absent: list[str], option: str, sites: list[str], rank: int) -> dict[str, str]:
    """With a peers file, the files that a site names are its own, and take its name from that file.

    So that all sites can try one folder on one machine, files that are named after the other sites are left to them.
    """
    others = list(sites)
    me = others.pop(rank)

    def is_anothers(path: str) -> bool:
        return _stem(path) in others or (_folder(path) in others and _stem(path) != me)

    if any(me in (_stem(path), _folder(path)) and not is_anothers(path) for path in found):
        found = [path for path in found if not is_anothers(path)]
        absent = [path for path in absent if not is_anothers(path)]
    if absent or not found:
        raise ValueError(f"{option} names {abbreviate(absent)}, where there is no file.")
    named = {f"{me}/{_stem(path)}" if len(found) > 1 else me: path for path in found}
    if len(named) < len(found):
        raise ValueError(f"{option} has several files of one name, among {abbreviate(found)}. Give each its own.")
    return named


def _in_order_of_ranks(own: list[str], stats: DistributedStats) -> tuple[list[str], list[int]]:
    each = zip(stats.comm.members, stats.all_gather(natural_order(own)), strict=True)
    listed = [(name, rank) for rank, names in each for name in names]
    return [name for name, _ in listed], [rank for _, rank in listed]


def _visible(paths: Any, report: Report) -> tuple[list[str], list[str]]:
    """The files, and the entries that stand for none here."""
    found = []
    absent = []
    for entry in map(str, paths if isinstance(paths, list) else [paths]):
        if os.path.isdir(entry) or _is_pattern(entry):
            pattern = entry if _is_pattern(entry) else os.path.join(glob.escape(entry), "*")
            every = sorted(glob.glob(pattern, recursive=True))
            own = [path for path in every if os.path.isfile(path) and not _NO_DATA.fullmatch(Path(path).name)]
            if skipped := sorted(set(every) - set(own)):
                report(f"{entry}: took {abbreviate([Path(path).name for path in skipped])} for no site's file.")
        else:
            own = [entry] if os.path.isfile(entry) else []
        found += own
        absent += [] if own else [entry]
    return list(dict.fromkeys(found)), absent


def _is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?[]", path)) and not os.path.exists(path)


def _stem(path: str) -> str:
    name = Path(path).name
    return _ENDINGS.sub("", name, count=1) or name


def _folder(path: str) -> str:
    return Path(path).absolute().parent.name
