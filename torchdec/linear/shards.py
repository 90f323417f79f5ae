"""Packing rows for `dual_ascent`."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from torchdec.linear import dual_ascent, formulas, sparse_kernels
from torchdec.linear.rows import Rows, rows_of, targets_of
from torchdec.tasks.objective import Objective

_LEAST_SQUARE = 1e-12  # Without an intercept a row can be all zeros, and the ascent divides by its square.


def shards_of(
    objective: Objective,
    rows: tuple[Any, np.ndarray, np.ndarray],
    sizes: list[int],
    inverse: Any,
    *,
    decay: float,
    l1: float,
    dtype: Any,
    order: np.ndarray | None = None,
) -> dual_ascent.Shards:
    """Return the features, targets and weights in `rows` as shards of these `sizes`, after putting them in `order`.

    `inverse` is H⁻¹, which is dense or diagonal. `dtype` is that in which the duals are kept.
    """
    features, targets, weights = rows
    is_diagonal = sparse.issparse(inverse)
    if order is not None:
        targets, weights = targets[order], weights[order]
    features = sparse.csr_array(features) if is_diagonal else features
    packed = _with_constant(features, order, float(objective.fit_intercept))
    packed_inverse = rows_of(inverse)
    squares = dual_ascent.row_squares(packed, packed_inverse)
    squares[squares == 0] = _LEAST_SQUARE
    if is_diagonal:
        directions = packed._replace(values=packed.values * packed_inverse.values[packed.indices])
    else:
        directions = rows_of(np.empty((len(targets), len(inverse))))
    bounds = np.cumsum([0, *sizes])
    columns = column_bounds = np.empty(0, np.int64)
    if is_diagonal and not l1 and len(sizes) > 1:  # The L1 penalty reaches every column.
        indices, columns, column_bounds = _used_columns(packed, bounds, features.shape[1] + 1)
        packed = packed._replace(indices=indices)
        directions = directions._replace(indices=indices)
    targets, dual_bounds = targets_of(objective.loss, targets)
    return dual_ascent.Shards(
        *packed,
        *directions,
        *packed_inverse,
        has_direction=np.full(len(targets), is_diagonal),
        squares=squares,
        pivots=inverse.diagonal()[: features.shape[1] + objective.penalize_bias].copy(),
        weights=weights,
        targets=targets,
        dual_bounds=dual_bounds.astype(dtype).astype(float),  # β must be able to equal them.
        bounds=bounds,
        columns=columns,
        column_bounds=column_bounds,
        outputs=objective.loss.outputs,
        loss=formulas.code_of(objective.loss),
        decay=float(decay),
        l1=float(l1),
    )


def _with_constant(features: Any, order: np.ndarray | None, constant: float) -> Rows:
    """Return the rows, in this order, with the bias's constant as their last column."""
    count, width = features.shape
    if not sparse.issparse(features):
        return rows_of(np.hstack([features if order is None else features[order], np.full((count, 1), constant)]))
    given = rows_of(sparse.csr_array(features))
    size = features.nnz + count
    packed = Rows(np.empty(size), np.empty(size, np.uint32), np.zeros(count + 1, np.uint64))
    sparse_kernels.append_column(given, np.arange(count) if order is None else order, width, constant, packed)
    return packed


def _used_columns(rows: Rows, bounds: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each entry's place among the columns that its shard uses, those columns end to end, and their bounds."""
    indices = np.empty_like(rows.indices)
    columns = []
    for start, stop in pairwise(rows.starts[bounds].tolist()):
        is_used = np.zeros(width, bool)
        is_used[rows.indices[start:stop]] = True
        indices[start:stop] = (np.cumsum(is_used, dtype=np.uint32) - 1)[rows.indices[start:stop]]
        columns.append(np.flatnonzero(is_used))
    return indices, np.concatenate(columns), np.cumsum([0, *map(len, columns)])
