"""Where rows come from: a file of either kind, or a data set that ships with scikit-learn."""

import hashlib
from collections.abc import Sequence

import pandas as pd

from torchdec.data.libsvm import looks_like_libsvm, read_libsvm
from torchdec.data.table import Table, read_table
from torchdec.support import checks
from torchdec.support.text import Report, read_text

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "wine")
_DECIMALS = {"point": ".", "comma": ","}


def read_file(
    path: str,
    report: Report,
    *,
    format: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    expected: Sequence[str] = (),
    usual_decimal: str | None = None,
) -> tuple[Table, str]:
    """The file's rows, and a fingerprint of its text."""
    text = read_text(path, encoding, report)
    fingerprint = hashlib.sha256(text.encode()).hexdigest()[:16]
    if looks_like_libsvm(text) if format is None else checks.one_of("format", format, ("libsvm", "table")) == "libsvm":
        return read_libsvm(text, path), fingerprint
    mark = None if decimal is None else _DECIMALS[checks.one_of("decimal", decimal, _DECIMALS)]
    table = read_table(text, path, report, header=header, decimal=mark, expected=expected, usual_decimal=usual_decimal)
    return table, fingerprint


def read_bundled(name: str) -> Table:
    """As text, like a file, so that one encoding serves both and the model can predict from a file."""
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{checks.one_of('data', name, BUNDLED)}")()
    columns = zip([*map(str, bunch.feature_names), "target"], [*bunch.data.T, bunch.target], strict=True)
    return Table(name, pd.DataFrame({key: pd.Categorical(list(map(repr, v.tolist()))) for key, v in columns}))
