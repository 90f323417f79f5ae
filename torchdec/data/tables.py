"""A source's rows as tables, with the role of each column."""

import hashlib
from collections import Counter
from typing import Any, NamedTuple

from torchdec.data import arrays, sites
from torchdec.data.bundled import read_bundled
from torchdec.data.encoding import Layout
from torchdec.data.source import Source
from torchdec.data.statistics import DistributedStats
from torchdec.readers.api import read_table
from torchdec.readers.libsvm import LABEL, SparseTable
from torchdec.readers.options import Options
from torchdec.readers.structure import SchemaHint
from torchdec.readers.table import Table
from torchdec.support.text import Report, abbreviate, quoted


class Roles(NamedTuple):
    target: str
    features: list[str]
    categorical: list[str]
    worker: str | None = None


class Read(NamedTuple):
    tables: list[Table]  # one for each site that this rank holds, or the only one
    roles: Roles
    layout: Layout
    fingerprint: str
    name: str  # of them all, for messages
    own_fingerprint: str = ""  # of this rank's files, if it has joined after the start


def read_one(source: Source, options: Options, given: Any, report: Report) -> Read:
    if source.name == "custom":
        table, fingerprint = arrays.as_table(given, "data._target_")
        names = [name for name in table.columns if name not in (LABEL, arrays.WORKER)]
        roles = Roles(LABEL, names, [], arrays.WORKER if arrays.WORKER in table.columns else None)
    else:
        table, fingerprint = (
            _read(str(source.path), source, options, report)
            if source.path
            else (read_bundled(source.name), source.name)
        )
        roles = _roles(table, source, report)
    layout = Layout(table.names, roles.target, table.has_header, table.decimal)
    return Read([table], roles, layout, fingerprint, table.source)


def read_sites(source: Source, located: sites.Sites, options: Options, stats: DistributedStats, report: Report) -> Read:
    """The first site's columns are the data's."""
    if source.worker_column:
        raise ValueError("With one file per site, the files' names are the workers. Leave data.worker_column out.")
    if idle := sorted(({stats.job.own_rank} if stats.is_late else set(stats.comm.members)) - set(located.holders)):
        raise ValueError(
            f"Rank {idle[0]} is left without a site: there are only {abbreviate(located.names)}. "
            "Start fewer ranks, or give "
            "each a file with a name of its own."
        )
    tables, digests = zip(*(_read(path, source, options, report) for path in located.paths.values()), strict=True)
    own_kinds = [isinstance(table, SparseTable) for table in tables]
    first_kinds = stats.once("kinds", lambda: stats.gather_sites(own_kinds))
    kinds = dict(enumerate(first_kinds)) | dict(zip(located.paths, own_kinds, strict=True))
    if len(set(kinds.values())) > 1:
        libsvm, other = (next(located.names[at] for at in kinds if kinds[at] == kind) for kind in (True, False))
        raise ValueError(f"The site {quoted(libsvm)} has a LIBSVM file, but {quoted(other)} has a table.")

    def columns() -> Any:
        first = tables[0]
        described = None
        if 0 in located.paths:
            roles = _roles(first, source, report)
            described = tuple(roles), (first.names, roles.target, first.has_header, first.decimal)
        return next(filter(None, stats.all_gather(described)))

    gathered = stats.once("columns", columns)
    roles = Roles(*gathered[0])
    layout = Layout(*gathered[1])
    aligned = [layout.align(table, [*roles.features, roles.target]) for table in tables]
    for table in aligned:
        if extra := [name for name in table.columns if name not in (*layout.columns, *source.ignore)]:
            report(f"{table.source}: left out the columns {abbreviate(extra)}, which {quoted(located.names[0])} lacks.")
    first_digests = stats.once("digests", lambda: stats.gather_sites(digests))
    own_digests = dict(zip(located.paths, digests, strict=True))
    all_digests = own_digests | dict(enumerate(first_digests))
    if changed := [located.paths[at] for at, own in own_digests.items() if own != all_digests[at]]:
        raise ValueError(f"{changed[0]} has changed since the job first read it. Restore it, or start another job.")
    counts = Counter(all_digests.values())
    if copies := [located.names[at] for at, own in sorted(all_digests.items()) if counts[own] > 1]:
        report(f"Warning: the sites {abbreviate(copies)} have files with the same content, so rows count repeatedly.")
    fingerprint = hashlib.sha256(repr([located.names[: len(first_digests)], first_digests]).encode()).hexdigest()[:16]
    later = "".join(own for at, own in own_digests.items() if at >= len(first_digests))
    return Read(aligned, roles, layout, fingerprint, "the sites' files", later)


def _read(path: str, source: Source, options: Options, report: Report) -> tuple[Table, str]:
    named = [source.target] if source.target and not source.target.isdecimal() else []
    return read_table(path, options, report, SchemaHint(named), source.format)


def _roles(table: Table, source: Source, report: Report) -> Roles:
    if isinstance(table, SparseTable):
        if source.missing:
            raise ValueError(f"{table.source} is a LIBSVM file, which has no missing values. Leave data.missing out.")
        if source.target or source.worker_column or source.ignore or source.categorical:
            raise ValueError(f"{table.source} is a LIBSVM file, which has no named columns to choose from.")
        return Roles(LABEL, [], [])
    worker = table.column(source.worker_column, "data.worker_column") if source.worker_column else None
    ignored = [table.column(name, "data.ignore") for name in source.ignore]
    ignored += [name for name, shared in table.repeated.items() if shared in map(str.strip, source.ignore)]
    for name, shared in table.repeated.items():
        if sum(table.repeated.get(own, own) == shared for own in table.columns if own not in ignored) > 1:
            raise ValueError(
                f"{table.source} has two columns named {quoted(shared)}. Rename one, or leave out one by its position "
                f"with data.ignore=[{table.names.index(name) + 1}], or both by their name."
            )
    rest = [name for name in table.columns if name != worker and name not in ignored]
    if len(rest) < 2:
        raise ValueError(
            f"{table.source} needs a column of features and one of labels. If its cells were not told apart, set "
            "data.separator=."
        )
    target = table.column(source.target, "data.target") if source.target else rest[-1]
    if source.path and not source.target:
        report(f"{table.source}: the label is the last column, {quoted(target)}. data.target= chooses another.")
    categorical = [*table.categorical, *(table.column(name, "data.categorical") for name in source.categorical)]
    return Roles(target, [name for name in rest if name != target], categorical, worker)
