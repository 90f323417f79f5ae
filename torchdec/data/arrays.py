"""Rows that a user's own function returns, as a table, so that they are split and encoded as a file's are."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdec.reading.libsvm import LABEL, SparseTable
from torchdec.reading.table import Table

WORKER = "worker"


def as_table(given: Any, source: str) -> tuple[Table, str]:
    """From `(features, targets)` or `(features, targets, workers)`: the table, and a fingerprint of it.

    Its last columns are named `LABEL` and `WORKER`.
    """
    if not isinstance(given, tuple | list) or len(given) not in (2, 3):
        raise ValueError(f"{source} must return (features, targets) or (features, targets, workers).")
    features = given[0] if sparse.issparse(given[0]) or isinstance(given[0], pd.DataFrame) else _array(given[0])
    if features.ndim != 2 or not min(features.shape):
        raise ValueError(f"{source} must return features of shape [rows, columns], got {list(features.shape)}.")
    columns = dict(zip((LABEL, WORKER), map(_array, given[1:]), strict=False))
    for name, values in columns.items():
        if values.size != features.shape[0]:
            raise ValueError(f"{source} has {features.shape[0]:,} rows, but {name}s of shape {list(values.shape)}.")
    if not sparse.issparse(features):
        frame = pd.DataFrame(features)
        names = list(map(str, frame.columns if isinstance(features, pd.DataFrame) else frame.columns + 1))
        if len({*names, LABEL, WORKER}) < len(names) + 2:
            raise ValueError(f"The features of {source} need distinct names, other than {LABEL!r} and {WORKER!r}.")
        columns = {name: frame.iloc[:, at].to_numpy() for at, name in enumerate(names)} | columns
    cells = pd.DataFrame({name: _as_text(values) for name, values in columns.items()})
    cells.index += 1
    fingerprint = hashlib.sha256(cells.to_csv().encode())
    if not sparse.issparse(features):
        return Table(source, cells), fingerprint.hexdigest()[:16]
    matrix = sparse.csr_array(features, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"The features of {source} hold NaN or infinite values.")
    for part in (matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)):
        fingerprint.update(part.tobytes())
    # Indices count from 1, as in a LIBSVM file.
    matrix = sparse.hstack([sparse.csr_array((matrix.shape[0], 1)), matrix], format="csr")
    return SparseTable(source, cells, features=matrix), fingerprint.hexdigest()[:16]


def _array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _as_text(values: np.ndarray) -> pd.Categorical:
    values = values.ravel().astype(np.int8) if values.dtype == bool else values.ravel()
    return pd.Categorical(
        ["" if absent else str(v) for v, absent in zip(values.tolist(), pd.isna(values), strict=True)]
    )
