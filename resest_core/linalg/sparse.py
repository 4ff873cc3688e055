"""Products with a Jacobian in compressed-row form."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, sparray

from resest_core.array_types import Floats, Ints
from resest_core.linalg.jit import at, kernel, leaf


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


@leaf
def longest(step: Floats) -> float:
    """The largest size of an entry; NaN if one is not finite."""
    size, total = 0.0, 0.0
    for value in step:
        size, total = max(size, abs(value)), total + value
    return size if np.isfinite(total) else np.nan


@kernel
def times(matrix: Sparse, vector: Floats) -> Floats:
    """H v."""
    start, columns, values, _ = matrix
    product = np.empty(len(start) - 1)
    for i in range(len(product)):
        total = 0.0
        for k in range(at(start[i]), at(start[i + 1])):
            total += values[k] * vector[at(columns[k])]
        product[i] = total
    return product


@kernel
def transposed_times(matrix: Sparse, vector: Floats) -> Floats:
    """Hᵀ v."""
    start, columns, values, width = matrix
    product = np.zeros(width)
    for i in range(len(vector)):
        value = vector[i]
        for k in range(at(start[i]), at(start[i + 1])):
            product[at(columns[k])] += values[k] * value
    return product


@kernel
def dense(matrix: Sparse) -> Floats:
    start, columns, values, width = matrix
    full = np.zeros((len(start) - 1, width))
    for i in range(len(full)):
        for k in range(start[i], start[i + 1]):
            full[i, columns[k]] += values[k]
    return full


def as_scipy(matrix: Sparse) -> csr_array:
    start, columns, values, width = matrix
    return csr_array((values, columns, start), (len(start) - 1, width), copy=True)


def from_scipy(matrix: sparray) -> Sparse:
    rows = csr_array(matrix)
    start, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
    return Sparse(start, columns, rows.data, rows.shape[1])


def spans(first: Ints, lengths: Ints) -> Ints:
    """The ranges first[i]:first[i] + lengths[i], one after another."""
    return np.repeat(first - lengths.cumsum() + lengths, lengths) + np.arange(lengths.sum())
