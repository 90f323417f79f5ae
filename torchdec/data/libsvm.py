"""LIBSVM files: a label and `index:value` pairs on each line."""

import io
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdec.data.table import Table

LABEL = "label"
_LINE = re.compile(r"\s*([^\s:;]+\s+)?(qid:\d+\s+)?\d+:[^\s:,;]+(\s+\S+:\S*)*\s*(#.*)?")


@dataclass(frozen=True)
class SparseTable(Table):
    """The labels are the one column of text. Column j of `features` holds the file's index j."""

    features: sparse.csr_array = None

    def take(self, rows: np.ndarray) -> "SparseTable":
        return replace(self, cells=self.cells.iloc[rows], features=self.features[rows])


def looks_like_libsvm(text: str) -> bool:
    lines = [
        line for line in text[:1_000_000].split("\n", 200)[:200] if len(line.split("#")[0].split()) > 1 or ":" in line
    ]
    lines = [line for line in lines if not line.lstrip().startswith("#")]
    return sum(bool(_LINE.fullmatch(line[:2000].rsplit(" ", len(line) > 2000)[0])) for line in lines) > len(lines) / 2


def read_libsvm(text: str, source: str) -> SparseTable:
    # Labels are split off first: scikit-learn would lose their spelling, and refuse words and unlabelled rows.
    lines, labels, rows = [], [], []
    for line, content in enumerate(text.split("\n"), 1):
        if content := content.partition("#")[0].strip():
            label, *pairs = content.split(maxsplit=1)
            if ":" in label:
                label, pairs = "", [content]
            elif "," in label:
                raise ValueError(f"{source}, line {line}: {label!r} is several labels. A row can have only one.")
            lines.append(line)
            labels.append(label)
            rows.append(" ".join(["0", *pairs]).encode())
    if not rows:
        raise ValueError(f"{source} has no rows.")
    features = _parse(rows)
    if features is None:
        low, high = 0, len(rows)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if _parse(rows[low:middle]) is None else (middle, high)
        raise ValueError(
            f"{source}, line {lines[low]}: {text.split(chr(10))[lines[low] - 1][:80]!r} is not a LIBSVM row. It must "
            "read 'label index:value ...', with finite values and rising indices below 2,147,483,648."
        )
    cells = pd.DataFrame({LABEL: pd.Categorical(labels)}, index=lines)
    return SparseTable(source, cells, features=features)


def _parse(rows: list[bytes]) -> sparse.csr_array | None:
    from sklearn.datasets import load_svmlight_file

    try:
        features = load_svmlight_file(io.BytesIO(b"\n".join(rows)), zero_based=True)[0]
    except (ValueError, OverflowError):
        return None
    return sparse.csr_array(features) if np.isfinite(features.data).all() else None
