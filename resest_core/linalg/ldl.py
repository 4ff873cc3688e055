"""The gain matrix G = HᵀWH as sparse LDLᵀ factors, and the entries of G⁻¹ that H's rows need.

QDLDL orders the unknowns and finds the pattern of L, once. The numbers are then computed on that
pattern here, inside compiled loops, which cannot call it.

Forming G squares the condition number. Where that would lose too many digits, as beside a very
short line or a nearly exact meter, the same factors come from rotating the rows of H instead.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from resest_core.array_types import Bools, Floats, Ints
from resest_core.linalg.jit import kernel, leaf
from resest_core.linalg.sparse import Sparse, times, transposed_times

# The share of its terms that a sum may cancel to: of the 16 digits, 6 and 10 are then left.
_LEAST_PIVOT, _LEAST_VARIANCE = 1e-10, 1e-6
_SINGULAR = 1e-28  # rotations round a pivot by the square of 1e-16, times some growth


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
    """L and D of Hᵀ diag(weights) H. They are NaN if it is singular."""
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
    diagonal = np.empty(width)
    for j in range(width):
        diagonal[j] = factors[start[j]]
    for j in range(width):
        for e in range(start[j], start[j + 1]):
            work[rows[e]] = factors[e]
        for r in range(row_start[j], row_start[j + 1] - 1):
            k = columns[by_row[r]]
            multiple = factors[by_row[r]] * factors[start[k]]
            for e in range(np.uintp(by_row[r]), np.uintp(start[k + 1])):
                work[np.uintp(rows[e])] -= multiple * factors[e]
        if work[j] <= _LEAST_PIVOT * diagonal[j]:
            return _rotated(pattern, jacobian, weights, diagonal)
        pivot = factors[start[j]] = work[j]
        for e in range(start[j] + 1, start[j + 1]):
            factors[e] = work[rows[e]] / pivot
    return factors


@kernel
def _rotated(pattern: Pattern, jacobian: Sparse, weights: Floats, diagonal: Floats) -> Floats:
    """Givens rotations without square roots (Gentleman 1973), one row of H at a time."""
    start, rows = pattern.start, pattern.rows
    factors, work = np.zeros(len(rows)), np.zeros(len(diagonal))
    for i in range(len(weights)):
        weight = weights[i]
        j = _scatter(pattern, jacobian, i, work) if weight != 0 else -1
        while j >= 0:
            lead, work[j] = work[j], 0.0
            added = weight * lead * lead
            if added != 0:
                pivot = factors[start[j]] + added
                kept, taken = factors[start[j]] / pivot, weight * lead / pivot
                for e in range(start[j] + 1, start[j + 1]):
                    value = work[rows[e]]
                    work[rows[e]] = value - lead * factors[e]
                    factors[e] = kept * factors[e] + taken * value
                factors[start[j]], weight = pivot, weight * kept
            j = _parent(pattern, j)
    for j in range(len(diagonal)):
        if not factors[start[j]] > _SINGULAR * diagonal[j]:
            factors[:] = np.nan
            break
    return factors


@leaf
def _scatter(pattern: Pattern, jacobian: Sparse, row: int, work: Floats) -> int:
    """Add a row of H to `work`, in the order of elimination. Returns its first place, or -1."""
    first = -1
    for k in range(jacobian.start[row], jacobian.start[row + 1]):
        j = pattern.place[jacobian.columns[k]]
        work[j] += jacobian.values[k]
        first = j if first < 0 else min(first, j)
    return first


@leaf
def _parent(pattern: Pattern, j: int) -> int:
    """In the elimination tree; -1 for a root."""
    below = pattern.start[j] + 1
    return pattern.rows[below] if below < pattern.start[j + 1] else -1


@leaf
def _row_variance(
    pattern: Pattern, jacobian: Sparse, factors: Floats, row: int, work: Floats
) -> float:
    """‖D^-½ L⁻¹ Hᵢᵀ‖², a sum of squares, in which nothing cancels. `work` is zero, and stays so."""
    start, total, j = pattern.start, 0.0, _scatter(pattern, jacobian, row, work)
    while j >= 0:
        lead, work[j] = work[j], 0.0
        total += lead * lead / factors[start[j]]
        for e in range(start[j] + 1, start[j + 1]):
            work[pattern.rows[e]] -= lead * factors[e]
        j = _parent(pattern, j)
    return total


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
def _selected_inverse(pattern: Pattern, factors: Floats) -> Floats:
    """G⁻¹ on the pattern of L, by Takahashi's recurrence."""
    start, rows, width = pattern.start, pattern.rows, len(pattern.place)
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
    return inverse


def diagonal(pattern: Pattern, factors: Floats) -> Floats:
    """Of G⁻¹."""
    return _selected_inverse(pattern, factors)[pattern.start[pattern.place]]


@kernel
def variances(pattern: Pattern, jacobian: Sparse, factors: Floats) -> tuple[Floats, Floats]:
    """The diagonals of G⁻¹ and of HG⁻¹Hᵀ."""
    place, start, _, _, _, _, slots = pattern
    first, _, slopes, width = jacobian
    inverse, column, work = _selected_inverse(pattern, factors), np.zeros(width), np.empty(width)
    for j in range(width):
        work[j] = inverse[start[place[j]]]
    by_row, pair = np.empty(len(first) - 1), 0
    for i in range(len(by_row)):
        total, squares = 0.0, 0.0
        for a in range(first[i], first[i + 1]):
            across = 0.0
            for b in range(first[i], a):
                across += slopes[b] * inverse[np.uintp(slots[pair])]
                pair += 1
            square = slopes[a] * slopes[a] * inverse[slots[pair]]
            total, squares = total + 2 * slopes[a] * across + square, squares + square
            pair += 1
        if total < _LEAST_VARIANCE * squares:
            total = _row_variance(pattern, jacobian, factors, i, column)
        by_row[i] = total
    return work, by_row


def whiten(pattern: Pattern, factors: Floats, vectors: Floats) -> Floats:
    """B = D^-½ L⁻¹ V for the columns V, so that VᵀG⁻¹V = BᵀB."""
    lower = sparse.csc_array((factors, pattern.rows, pattern.start)).tocsr()
    solved = spsolve_triangular(lower, vectors[np.argsort(pattern.place)], unit_diagonal=True)
    return solved / np.sqrt(factors[pattern.start[:-1], None])


@kernel
def projected(
    pattern: Pattern, jacobian: Sparse, factors: Floats, weights: Floats, residuals: Floats
) -> Floats:
    """r − HG⁻¹HᵀWr: what a least-squares step leaves of the residuals."""
    step = solve(pattern, factors, transposed_times(jacobian, weights * residuals))
    return residuals - times(jacobian, step)


@kernel
def squares_left(
    pattern: Pattern,
    jacobian: Sparse,
    factors: Floats,
    weights: Floats,
    residuals: Floats,
    counted: Bools,
) -> Floats:
    """For each row of H, the sum of the `counted` squares of many `projected` residuals."""
    squares = np.zeros(len(weights))
    for t in range(len(residuals)):
        left = projected(pattern, jacobian, factors, weights, residuals[t])
        for i in range(len(left)):
            squares[i] += counted[t, i] * left[i] * left[i]
    return squares
