"""The gain matrix G = HᵀWH as sparse LDLᵀ factors, and the entries of G⁻¹ that H's rows need.

QDLDL orders the unknowns and finds the pattern of L, once. The numbers are then computed on that
pattern here, inside compiled loops, which cannot call it.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from resest_core.array_types import Floats, Ints
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse


class Pattern(NamedTuple):
    """Column j of L is entries start[j]:start[j + 1]. The first is the diagonal, and holds D."""

    place: Ints  # of each unknown in the order of elimination
    start: Ints
    rows: Ints
    columns: Ints
    row_start: Ints  # `by_row` lists the entries again, row by row, each ending on its diagonal
    by_row: Ints
    slots: Ints  # for each two entries of a row of H, in turn, where their product goes


def analyse(start: Ints, columns: Ints, width: int) -> Pattern:
    """The pattern for every H with these entries."""
    shape = len(start) - 1, width
    ones = sparse.csr_array((np.ones(len(columns)), columns, start), shape, copy=True)
    lower, _, order = qdldl.Solver((ones.T @ ones + sparse.eye_array(width)).tocsc()).factors()
    lower.data[:] = 1.0
    lower = (lower + sparse.eye(width)).tocsc().sorted_indices()
    place, rows = np.argsort(order), lower.indices.astype(np.int64)
    of_entry = np.repeat(np.arange(width), np.diff(lower.indptr))
    partners = np.arange(len(columns)) - np.repeat(start[:-1], np.diff(start)) + 1
    first = np.repeat(np.arange(len(columns)), partners)
    second = first - (np.repeat(np.cumsum(partners), partners) - 1 - np.arange(len(first)))
    a, b = place[columns[first]], place[columns[second]]
    return Pattern(
        place,
        lower.indptr.astype(np.int64),
        rows,
        of_entry,
        np.append(0, np.cumsum(np.bincount(rows))),
        np.argsort(rows, kind="stable"),
        np.searchsorted(of_entry * width + rows, np.minimum(a, b) * width + np.maximum(a, b)),
    )


@kernel
def factorise(pattern: Pattern, jacobian: Sparse, weights: Floats) -> Floats:
    """L and D of Hᵀ diag(weights) H. A pivot that is not positive becomes NaN, and spreads."""
    _, start, rows, columns, row_start, by_row, slots = pattern
    first, unknown, slopes, width = jacobian
    factors, work, pair = np.zeros(len(rows)), np.zeros(width), 0
    for i in range(len(weights)):
        for a in range(first[i], first[i + 1]):
            weighted = weights[i] * slopes[a]
            for b in range(first[i], a + 1):
                twice = a != b and unknown[a] == unknown[b]
                factors[np.uintp(slots[pair])] += weighted * slopes[b] * (1 + twice)
                pair += 1
    for j in range(width):
        for e in range(start[j], start[j + 1]):
            work[rows[e]] = factors[e]
        for r in range(row_start[j], row_start[j + 1] - 1):
            k = columns[by_row[r]]
            multiple = factors[by_row[r]] * factors[start[k]]
            for e in range(np.uintp(by_row[r]), np.uintp(start[k + 1])):
                work[np.uintp(rows[e])] -= multiple * factors[e]
        pivot = factors[start[j]] = work[j] if work[j] > 0 else np.nan
        for e in range(start[j] + 1, start[j + 1]):
            factors[e] = work[rows[e]] / pivot
    return factors


@kernel
def solve(pattern: Pattern, factors: Floats, vector: Floats) -> Floats:
    """G⁻¹ v."""
    place, start, rows = pattern.place, pattern.start, pattern.rows
    work, solution = np.empty(len(place)), np.empty(len(place))
    for j in range(len(place)):
        work[place[j]] = vector[j]
    for j in range(len(place)):
        for e in range(start[j] + 1, start[j + 1]):
            work[np.uintp(rows[e])] -= factors[e] * work[j]
    for j in range(len(place) - 1, -1, -1):
        total = work[j] / factors[start[j]]
        for e in range(start[j] + 1, start[j + 1]):
            total -= factors[e] * work[np.uintp(rows[e])]
        work[j] = total
    for j in range(len(place)):
        solution[j] = work[place[j]]
    return solution


@kernel
def log_determinant(pattern: Pattern, factors: Floats) -> float:
    total = 0.0
    for j in range(len(pattern.place)):
        total += np.log(factors[pattern.start[j]])
    return total


@kernel
def variances(pattern: Pattern, jacobian: Sparse, factors: Floats) -> tuple[Floats, Floats]:
    """The diagonals of G⁻¹ and of HG⁻¹Hᵀ, by Takahashi's recurrence on the pattern of L."""
    place, start, rows, _, _, _, slots = pattern
    first, _, slopes, width = jacobian
    inverse, column, work = np.empty(len(rows)), np.zeros(width), np.zeros(width)
    for j in range(width - 1, -1, -1):
        for e in range(start[j] + 1, start[j + 1]):
            column[rows[e]], work[rows[e]] = factors[e], 0.0
        for e in range(start[j] + 1, start[j + 1]):
            k = rows[e]
            total = inverse[start[k]] * factors[e]
            for below in range(np.uintp(start[k] + 1), np.uintp(start[k + 1])):
                work[np.uintp(rows[below])] -= inverse[below] * factors[e]
                total += inverse[below] * column[np.uintp(rows[below])]
            work[k] -= total
        total = 1 / factors[start[j]]
        for e in range(start[j] + 1, start[j + 1]):
            inverse[e], column[rows[e]] = work[rows[e]], 0.0
            total -= factors[e] * inverse[e]
        inverse[start[j]] = total
    for j in range(width):
        work[j] = inverse[start[place[j]]]
    by_row, pair = np.empty(len(first) - 1), 0
    for i in range(len(by_row)):
        total = 0.0
        for a in range(first[i], first[i + 1]):
            across = 0.0
            for b in range(first[i], a):
                across += slopes[b] * inverse[np.uintp(slots[pair])]
                pair += 1
            total += slopes[a] * (2 * across + slopes[a] * inverse[slots[pair]])
            pair += 1
        by_row[i] = total
    return work, by_row
