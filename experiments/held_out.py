"""Data on which no constant of any method was chosen, as `data=custom` takes it."""

import numpy as np
from sklearn import datasets

Rows = tuple[np.ndarray, np.ndarray]


def odd_digits() -> Rows:
    x, digit = datasets.load_digits(return_X_y=True)
    return x[:800], digit[:800] % 2


def correlated() -> Rows:
    """Half of the features are mixtures of others, and one label in twenty is random."""
    return datasets.make_classification(640, 40, n_informative=10, n_redundant=20, flip_y=0.05, random_state=1)


def clusters() -> Rows:
    """A third of the rows are positive."""
    return datasets.make_classification(
        640, 20, n_informative=12, n_clusters_per_class=3, weights=[0.67], random_state=2
    )


def friedman() -> Rows:
    return datasets.make_friedman1(480, 15, noise=1.0, random_state=3)
