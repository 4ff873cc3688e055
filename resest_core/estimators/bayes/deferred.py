"""Rank-one updates of a large covariance, saved up and applied together.

One at a time, each would carry the whole matrix through the cache. Until they are applied, the
covariance is C − DᵀD, where D is the first `count` rows of `saved`.
"""

import numpy as np

from resest_core.array_types import Floats
from resest_core.linalg import lapack
from resest_core.linalg.jit import kernel, leaf
from resest_core.linalg.sparse import Sparse, condition, subtract_outer, times_row

CAPACITY = 16


@leaf
def overstated(matrix: Sparse, row: int, saved: Floats, count: int, along: Floats) -> float:
    """‖DHᵢᵀ‖², by which C overstates the row's variance. Leaves DHᵢᵀ in `along`."""
    start, columns, values, _ = matrix
    total = 0.0
    for j in range(count):
        part = 0.0
        for k in range(start[row], start[row + 1]):
            part += values[k] * saved[j, np.uintp(columns[k])]
        along[j] = part
        total += part * part
    return total


@kernel
def reweigh_later(
    matrix: Sparse,
    row: int,
    change: float,
    residual: float,
    mean: Floats,
    covariance: Floats,
    saved: Floats,
    count: int,
    along: Floats,
) -> int:
    """As `sparse.reweigh`, after `overstated` for the same row. Returns the new count."""
    direction = times_row(matrix, row, covariance)
    for j in range(count):
        part = along[j]
        for i in range(len(direction)):
            direction[i] -= part * saved[j, i]
    step = condition(matrix, row, change, residual, mean, direction)
    if not step > 0:  # it has no square root
        subtract_outer(covariance, step, direction)
        return count
    root = np.sqrt(step)
    for i in range(len(direction)):
        saved[count, i] = root * direction[i]
    if count + 1 < CAPACITY:
        return count + 1
    lapack.subtract_gram(covariance, saved, CAPACITY)
    return 0
