"""Choosing the reader for a file, by its content."""

import hashlib

from torchdec.reading import delimited, libsvm, typed, workbook
from torchdec.reading.decoding import decode
from torchdec.reading.grid import Expectation, Grid, tabulate
from torchdec.reading.options import Options
from torchdec.reading.table import Table
from torchdec.reading.unpack import unpack
from torchdec.support import checks
from torchdec.support.text import Report


def read_table(
    path: str, options: Options, report: Report, expected: Expectation, format: str | None = None
) -> tuple[Table, str]:
    """The file's rows, and a fingerprint of its content. `format` is "libsvm", or "table" for any other."""
    cells, fingerprint = read_cells(path, options, report, format, expected.keep_empty)
    return cells if isinstance(cells, Table) else tabulate(cells, options, expected, report), fingerprint


def read_cells(
    path: str, options: Options, report: Report, format: str | None, keep_empty: bool = False
) -> tuple[Grid | Table, str]:
    """A grid, if the format leaves open where the table is."""
    if format is not None:
        checks.one_of("format", format, ("libsvm", "table"))
    memory, separator = options.memory_gb, options.separating_character
    raw, kind = unpack(path, memory)
    if kind != "text":
        if format == "libsvm":
            raise ValueError(f"{path} is not a LIBSVM file: its format is {kind}.")
        if kind == "xlsx":
            return workbook.read_xlsx(raw, path, options, report), _digest(raw)
        table = typed.read_npz(raw, path, memory) if kind == "npz" else typed.read_parquet(raw, path, memory, report)
        return table, _digest(raw)
    text = decode(raw, path, options, report)
    del raw
    fingerprint = _digest(text.encode(errors="surrogatepass"))
    if format != "libsvm" and typed.looks_like_arff(text):
        return typed.read_arff(text, path, memory), fingerprint
    if format != "libsvm" and typed.looks_like_json(text):
        return typed.read_json_lines(text, path, memory), fingerprint
    if format == "libsvm" or (format is None and separator is None and libsvm.looks_like_libsvm(text)):
        return libsvm.read_libsvm(text, path, keep_empty), fingerprint
    return delimited.split(text, path, separator), fingerprint


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
