"""A data set ready for training: read, split and encoded."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torchdec.comm import Communicator
from torchdec.data import agreement, column_checks, fitting, labels, missing, sites
from torchdec.data.encoding import Encoding, TableEncoding, encoding_from, read_like
from torchdec.data.source import Source
from torchdec.data.statistics import AGREED, DistributedStats
from torchdec.data.tables import Read, read_one, read_sites
from torchdec.readers.libsvm import SparseTable
from torchdec.readers.options import Options
from torchdec.readers.table import Table
from torchdec.support import checks
from torchdec.support.memory import DEFAULT_LIMIT_GB
from torchdec.support.text import Report, abbreviate, look_alike, natural_order, quoted

Rows = tuple[Any, np.ndarray]
"""Features, as an array or a CSR matrix, and targets."""

NO_SITE = -1


@dataclass(frozen=True)
class Dataset:
    """With `holders`, the rows are only those of this rank's sites. The counts are those of all at the job's start."""

    features: Any
    targets: np.ndarray
    test: Rows | None
    classes: list[str] | None
    encoding: Encoding
    sites: list[str] | None  # the workers that the data names, and for each row its place among them
    site_of_row: np.ndarray | None
    site_of_test_row: np.ndarray | None
    holders: list[int] | None  # for one file per site: each site's rank
    rows_by_class: np.ndarray  # one entry for regression
    test_rows: int
    fingerprint: str
    own_fingerprint: str = ""  # of this rank's files, if it has joined after the start
    first_sites: int | None = None  # how many of the sites were there at the start, if each has a file


def load(
    source: Source,
    classify: bool,
    seed: int,
    report: Report,
    memory_gb: float = DEFAULT_LIMIT_GB,
    given: Any = None,
    comm: Communicator | None = None,
) -> Dataset:
    """`given` is what a user's own function returned, if the source is one. Every rank must call it."""
    checks.fraction("data.test_fraction", source.test_fraction, one=False)
    if source.path and source.name != "file":
        raise ValueError(f"data.path is set, but the data set is {source.name}. Add data=file.")
    if source.name == "file" and not source.path:
        raise ValueError("data=file needs data.path=FILE.")
    options = source.options(memory_gb)
    comm = comm or Communicator()
    all_ranks = DistributedStats(comm, is_late=bool(comm.recorded(f"{AGREED}by site")))
    is_by_site = bool(comm.site_names) or sites.are_several(source.path)
    if source.name != "file" or not all_ranks.once("by site", lambda: any(all_ranks.all_gather(is_by_site))):
        return _prepare(
            read_one(source, options, given, report), None, source, options, classify, seed, DistributedStats(), report
        )

    def by_site() -> Dataset:
        notes: list[str] = []
        noted = report if comm.world_size == 1 else notes.append
        with all_ranks.failing_together():
            located = sites.locate(source.path, "data.path", all_ranks, noted)
            stats = all_ranks.at(list(located.paths), located.names)
            read = read_sites(source, located, options, stats, noted)
            data = _prepare(read, located.names, source, options, classify, seed, stats, noted)
            for note in _notes_of_all(notes, stats):
                report(note)
        return replace(data, holders=located.holders, first_sites=stats.once("sites", lambda: len(located.names)))

    return by_site() if all_ranks.is_late else comm.run_in_quorum(by_site, "reading the data")


def _notes_of_all(own: list[str], stats: DistributedStats) -> list[str]:
    """Return the notes of all ranks. Sites often give their files one name, so a note says where it is from."""

    def labelled(note: str, rank: int) -> str:
        return f"At {stats.job.name(rank)}: {note}" if stats.job.site_names else note

    def gathered() -> list[str]:
        each = stats.all_gather(own)
        is_common = len(each) > 1
        return [
            note if is_common and all(note in theirs for theirs in each) else labelled(note, rank)
            for rank, notes in zip(stats.comm.members, each, strict=True)
            for note in notes
        ]

    first = stats.once("notes", gathered)
    return list(dict.fromkeys([*first, *(labelled(note, stats.job.own_rank) for note in own if note not in first)]))


def _prepare(
    read: Read,
    names: list[str] | None,
    source: Source,
    options: Options,
    classify: bool,
    seed: int,
    stats: DistributedStats,
    report: Report,
) -> Dataset:
    """`names` are those of all sites, if each has a file."""
    roles = read.roles
    fingerprint = read.fingerprint
    tables = labels.labelled(_without_codes(read, source.missing, stats, report), roles.target, stats, report)
    classes = (
        stats.once("classes", lambda: labels.fit_classes(tables, roles.target, read.name, stats)) if classify else None
    )
    targets = [labels.targets(table, roles.target, classes, report) for table in tables]
    for table, y in zip(tables, targets, strict=True):
        if classes and (unknown := labels.unknown(table, roles.target, y)):
            raise ValueError(
                f"{table.source} has the labels {abbreviate(unknown)}, but the job has begun with the classes "
                f"{abbreviate(classes[0])}. Spell them alike, or start another job with this site."
            )
    fraction = 0 if source.test_path else source.test_fraction
    splits = [_split(own, fraction, classify, seed, alone=read.name == tables[0].source) for own in targets]
    training = [table.take(train) if len(test) else table for table, (train, test) in zip(tables, splits, strict=True)]
    encoding = encoding_from(
        stats.once("encoding", lambda: asdict(_fit(training, tables, read, source, stats, report)))
    )
    for warning in column_checks.of_encoded(tables, encoding, stats.is_late):
        report(warning)
    if classes and (similar := look_alike(classes[0])):
        report(f"The labels {abbreviate(similar)} look alike, but count as different classes.")

    train = []
    test = []
    for table, y, (kept, apart) in zip(tables, targets, splits, strict=True):
        x = encoding.features(table, report, options.max_memory_gb)
        train.append((x[kept], y[kept]) if len(apart) else (x, y))
        test.append((x[apart], y[apart]))
    site_of_row = np.repeat(stats.places, [len(kept) for kept, _ in splits])
    site_of_test_row = np.repeat(stats.places, [len(apart) for _, apart in splits])
    if roles.worker:
        names, workers = _named_workers(tables[0], roles.worker)
        site_of_row, site_of_test_row = (workers[rows] for rows in splits[0])
    if source.test_path:
        files, digest = _test_files(source.test_path, encoding, classes, options, stats, report)
        test = test + [file.rows for file in files]
        of_files = [_sites_of(file, names or [], roles.worker, stats) for file in files]
        site_of_test_row = np.concatenate([site_of_test_row, *of_files])
        fingerprint = fingerprint + digest
    features, labelled = _joined(train)
    held_out = _joined(test)
    test_rows = stats.once("test rows", lambda: int(stats.count(len(held_out[1]))))
    own_counts = np.bincount(labelled, minlength=len(classes[0])) if classes else [len(labelled)]
    if classes and names and not stats.is_late:
        agreement.note_labels(labelled, site_of_row, classes[0], stats.at(stats.places, names), report)
    return Dataset(
        features=features,
        targets=labelled,
        test=held_out if test_rows else None,
        classes=classes[0] if classes else None,
        encoding=encoding,
        sites=names,
        site_of_row=site_of_row,
        site_of_test_row=site_of_test_row,
        holders=None,
        rows_by_class=np.array(stats.once("rows by class", lambda: stats.count(own_counts).tolist())),
        test_rows=test_rows,
        fingerprint=fingerprint,
        own_fingerprint=read.own_fingerprint,
    )


def _without_codes(read: Read, codes: list[str], stats: DistributedStats, report: Report) -> list[Table]:
    if not codes:
        return read.tables
    names = [*read.roles.features, read.roles.target]
    tables, counts = zip(*(missing.blanked(table, names, codes) for table in read.tables), strict=True)
    if not stats.count(sum(counts)) and not stats.is_late:
        report(f"No cell of {read.name} holds one of data.missing, {abbreviate(codes)}.")
    return list(tables)


def _fit(
    training: list[Table], tables: list[Table], read: Read, source: Source, stats: DistributedStats, report: Report
) -> Encoding:
    _, roles, layout, *_ = read
    if isinstance(tables[0], SparseTable):
        return fitting.fit_sparse(training, tables, roles.target, source, stats, report)
    columns = fitting.fit_columns(training, roles.features, roles.categorical, source, stats, report)
    if not any(column.feature_names for column in columns):
        raise ValueError(f"No column of features is left in {read.name}.")
    if words := [column.name for column in columns if column.categories is not None]:
        report(f"One-hot encoded {abbreviate(words)}.")
    numeric = [column.name for column in columns if column.categories is None]
    if stats.comm.size > 1 or len(tables) > 1:
        agreement.note_units(training, numeric, stats, report)
    return TableEncoding(columns, *layout, list(source.missing))


class _TestFile(NamedTuple):
    name: str  # as a site's would be
    table: Table
    rows: Rows


def _sites_of(file: _TestFile, names: list[str], worker_column: str | None, stats: DistributedStats) -> np.ndarray:
    """Return the site of each test row: the one in its worker column, or the one that the file is named after."""
    places = {name: place for place, name in enumerate(names)}
    if worker_column and worker_column in file.table.columns:
        return np.array([places.get(name, NO_SITE) for name in file.table.text(worker_column).cells()])
    is_own = bool(stats.job.site_names) and len(stats.places) == 1
    return np.full(len(file.table), stats.places[0] if is_own else places.get(file.name, NO_SITE))


def _test_files(
    paths: Any, encoding: Encoding, classes: Any, options: Options, stats: DistributedStats, report: Report
) -> tuple[list[_TestFile], str]:
    """Return those that fall to this rank, and a fingerprint of all."""
    located = sites.Sites([""], [0], {0: str(paths)})
    if stats.job.world_size > 1 or sites.are_several(paths):
        located = sites.locate(paths, "data.test_path", stats, report)
    # data.decimal is the training file's. Another shows its own, or else has the same.
    read = [read_like(path, encoding, replace(options, decimal=None), report) for path in located.paths.values()]
    stats = stats.at(list(located.paths))
    for table, _ in read:
        if encoding.target not in table.columns:
            raise ValueError(f"{table.source} lacks the label column {quoted(encoding.target)}.")
    files = []
    tables = labels.labelled([table for table, _ in read], encoding.target, stats, report)
    for place, table in zip(located.paths, tables, strict=True):
        features = encoding.features(table, report, options.max_memory_gb)
        targets = labels.targets(table, encoding.target, classes, report)
        files.append(_TestFile(located.names[place], table, (features, targets)))
        if classes and (unknown := labels.unknown(table, encoding.target, targets)):
            if targets.max() < 0:
                raise ValueError(
                    f"None of the labels of {table.source}, {abbreviate(unknown)}, is among those of the training "
                    f"rows, {abbreviate(classes[0])}. Spell them alike."
                )
            report(f"{table.source}: the labels {abbreviate(unknown)} never came up in training; they count as errors.")
    return files, stats.once("test digests", lambda: "".join(stats.gather_sites([digest for _, digest in read])))


def _split(
    targets: np.ndarray, fraction: float, classify: bool, seed: int, alone: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A site that is not `alone` keeps its last row for training."""
    rows = np.arange(len(targets))
    size = int(np.ceil(fraction * len(targets)))
    if size == len(rows) and alone:
        raise ValueError(f"data.test_fraction={fraction} leaves none of the {len(rows)} rows for training.")
    if not (size := min(size, len(rows) - 1)):
        return rows, rows[:0]
    from sklearn.model_selection import train_test_split

    counts = np.unique_counts(targets).counts if classify else np.zeros(1)
    stratify = targets if counts.min() >= 2 and len(counts) <= min(size, len(rows) - size) else None
    train, test = train_test_split(rows, test_size=size, random_state=seed % 2**32, stratify=stratify)
    return np.sort(train), np.sort(test)


def _joined(parts: Any) -> Rows:
    features, targets = zip(*parts, strict=True)
    if len(parts) == 1:
        return features[0], targets[0]
    stacked = sparse.vstack(features, format="csr") if sparse.issparse(features[0]) else np.vstack(features)
    return stacked, np.concatenate(targets)


def _named_workers(table: Table, column: str) -> tuple[list[str], np.ndarray]:
    names = table.text(column).cells()  # Not `words`: NA may well be a site.
    if len(blank := np.flatnonzero(names == "")):
        raise ValueError(f"{table.where(blank[0])}: the worker column {quoted(column)} is empty.")
    ordered = natural_order(list(set(names)))
    place = {site: at for at, site in enumerate(ordered)}
    return ordered, np.array([place[name] for name in names])
