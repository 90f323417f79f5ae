"""The data sets that ship with scikit-learn."""

import pandas as pd

from torchdec.reading.table import Table
from torchdec.support import checks

BUNDLED = ("breast_cancer", "diabetes", "digits", "iris", "wine")


def read_bundled(name: str) -> Table:
    """As text, like a file, so that one encoding serves both and the model can predict from a file."""
    from sklearn import datasets

    bunch = getattr(datasets, f"load_{checks.one_of('data', name, BUNDLED)}")()
    columns = zip([*map(str, bunch.feature_names), "target"], [*bunch.data.T, bunch.target], strict=True)
    return Table(name, pd.DataFrame({key: pd.Categorical(list(map(repr, v.tolist()))) for key, v in columns}))
