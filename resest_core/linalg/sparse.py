"""Products with a Jacobian in compressed-row form."""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.linalg.jit import kernel, leaf


class Sparse(NamedTuple):
    """Row i holds values[start[i]:start[i + 1]]. A column may appear twice in a row."""

    start: Ints
    columns: Ints
    values: Floats
    width: int


@leaf
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def times(matrix: Sparse, vector: Floats) -> Floats:
    """H v."""
    start, columns, values, _ = matrix
    product = np.empty(len(start) - 1)
    for i in range(len(product)):
        total = 0.0
        for k in range(start[i], start[i + 1]):
            total += values[k] * vector[columns[k]]
        product[i] = total
    return product


@kernel
def transposed_times(matrix: Sparse, vector: Floats) -> Floats:
    """Hᵀ v."""
    start, columns, values, width = matrix
    product = np.zeros(width)
    for i in range(len(vector)):
        for k in range(start[i], start[i + 1]):
            product[columns[k]] += values[k] * vector[i]
    return product


@kernel
def gain(matrix: Sparse, weights: Floats) -> Floats:
    """Hᵀ diag(weights) H."""
    start, columns, values, width = matrix
    product = np.zeros((width, width))
    for i in range(len(weights)):
        for k in range(start[i], start[i + 1]):
            column, weighted = columns[k], weights[i] * values[k]
            for j in range(start[i], start[i + 1]):
                product[column, columns[j]] += weighted * values[j]
    return product


@leaf
def row_variance(matrix: Sparse, row: int, covariance: Floats) -> float:
    """Hᵢ C Hᵢᵀ, from the lower triangle of C."""
    start, columns, values, _ = matrix
    total = 0.0
    for k in range(start[row], start[row + 1]):
        a, across = columns[k], 0.0
        for j in range(start[row], k):
            across += values[j] * covariance[max(a, columns[j]), min(a, columns[j])]
        total += values[k] * (2 * across + values[k] * covariance[a, a])
    return total


@kernel
def row_variances(matrix: Sparse, covariance: Floats) -> Floats:
    variances = np.empty(len(matrix.start) - 1)
    for i in range(len(variances)):
        variances[i] = row_variance(matrix, i, covariance)
    return variances


@kernel
def times_row(matrix: Sparse, row: int, covariance: Floats) -> Floats:
    """C Hᵢᵀ, from the lower triangle of C."""
    start, columns, values, width = matrix
    direction = np.zeros(width)
    for k in range(start[row], start[row + 1]):
        column, value = columns[k], values[k]
        for j in range(column):
            direction[j] += value * covariance[column, j]
        for j in range(column, width):
            direction[np.uintp(j)] += value * covariance[np.uintp(j), np.uintp(column)]
    return direction


@leaf
def condition(
    matrix: Sparse, row: int, change: float, residual: float, mean: Floats, direction: Floats
) -> float:
    """Move the mean along d = C Hᵢᵀ; return the multiple of ddᵀ that C must lose."""
    start, columns, values, width = matrix
    variance = 0.0
    for k in range(start[row], start[row + 1]):
        variance += values[k] * direction[columns[k]]
    step = change / (1 + change * variance)
    for i in range(width):
        mean[i] += step * direction[i] * residual
    return step


@leaf
def subtract_outer(covariance: Floats, step: float, direction: Floats) -> None:
    for i in range(len(direction)):
        scaled = step * direction[i]
        # Whole vectors of 16 are quicker than stopping at the diagonal.
        for j in range(min((i | 15) + 1, len(direction))):
            covariance[i, j] -= scaled * direction[j]


@kernel
def reweigh(
    matrix: Sparse, row: int, change: float, residual: float, mean: Floats, covariance: Floats
) -> None:
    """Update a Gaussian in place, by rank one, when the weight of a row grows by `change`.

    Only the lower triangle of the covariance is read and kept, which halves the work.
    """
    direction = times_row(matrix, row, covariance)
    subtract_outer(covariance, condition(matrix, row, change, residual, mean, direction), direction)


@kernel
def dense(matrix: Sparse) -> Floats:
    start, columns, values, width = matrix
    full = np.zeros((len(start) - 1, width))
    for i in range(len(full)):
        for k in range(start[i], start[i + 1]):
            full[i, columns[k]] += values[k]
    return full
