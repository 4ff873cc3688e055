"""What a matrix guarantees: uniqueness, and its restricted-isometry and null-space constants."""

from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from resest_core.array_types import Floats
from resest_core.theory.matrices import (
    MOST_SUBSETS,
    coding_matrix,
    orthogonal_parts,
    refuse_over,
    refuse_subsets,
    shape_of,
    sparsity,
    submatrices,
    subsets,
)
from resest_core.theory.programs import LeastL1

# Round choices, as are the tolerances below.
MOST_PROGRAMS = 2000  # linear programs for one exact constant
_SEARCHES = 8  # starts of the local search for a lower bound
_BELOW_ONE = 1 - 1e-7  # a constant of exactly 1 guarantees nothing, however it is rounded


@dataclass(frozen=True)
class Bracket:
    """A value is known to lie from `lower` to `upper`.

    Attributes
    ----------
    lower, upper : float
        The ends, both included.
    exact : bool
        Whether they agree, but for rounding.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.Bracket(0.25, 0.5).exact
    False
    """

    lower: float
    upper: float

    @property
    def exact(self) -> bool:
        return bool(np.isclose(self.lower, self.upper, rtol=1e-7))


def decodes_uniquely(matrix: ArrayLike, k: int, *, limit: int = MOST_SUBSETS) -> bool:
    """Whether every 2k columns of Q₂ᵀ are independent, so that ℓ0 corrects any k errors.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    k : int
        The number of errors, from 1 to m.
    limit : int, default 1000000
        The most subsets of rows to try.

    Returns
    -------
    bool
        Whether any k errors leave x unique.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    TooMuchWork
        If it would take more than `limit` subsets.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.decodes_uniquely(H, 2), theory.decodes_uniquely(H, 3)
    (True, False)
    """
    m, n = shape_of(matrix)
    if possible := 2 * sparsity(k, m) <= m - n:
        refuse_subsets(m, 2 * int(k), limit)
    Q2 = orthogonal_parts(coding_matrix(matrix))[1]
    return possible and all(
        np.linalg.svd(Q2[batch], compute_uv=False).min() > 1e-9
        for batch in subsets(m, 2 * k, limit)
    )


def restricted_isometry_constant(
    matrix: ArrayLike, k: int, *, exact: bool = False, limit: int = MOST_SUBSETS
) -> Bracket:
    """δₖ(Q₂ᵀ) = max over |T| = k of ‖Q₁_T‖₂², since Q₂Q₂ᵀ = I − Q₁Q₁ᵀ.

    Past `limit` subsets it gives a greedy search's best and Gershgorin's bound, or, if `exact`
    is demanded, raises `TooMuchWork`.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    k : int
        The number of errors, from 1 to m.
    exact : bool, default False
        Whether to refuse, past `limit`, and not to give a bracket.
    limit : int, default 1000000
        The most subsets of rows to try.

    Returns
    -------
    Bracket
        Where δₖ lies.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    TooMuchWork
        If `exact` is set, and it would take more than `limit`.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> round(theory.restricted_isometry_constant(H, 2).upper, 6)
    0.4
    """
    m = shape_of(matrix)[0]
    if exact:
        refuse_subsets(m, sparsity(k, m), limit)
    Q1 = orthogonal_parts(coding_matrix(matrix))[0]
    gram = Q1 @ Q1.T
    if comb(m, sparsity(k, m)) <= limit or exact:
        value = max(np.linalg.eigvalsh(submatrices(gram, b)).max() for b in subsets(m, k, limit))
        return Bracket(float(value), float(value))
    chosen = np.zeros(0, dtype=np.int64)
    for _ in range(k):
        grown = np.array([[*chosen, row] for row in np.setdiff1d(np.arange(m), chosen)])
        values = np.linalg.eigvalsh(submatrices(gram, grown))[:, -1]
        chosen = grown[values.argmax()]
    off_diagonal = -np.sort(-np.abs(gram - np.diag(np.diag(gram))), axis=1)[:, : k - 1]
    return Bracket(
        float(values.max()), min(1.0, float((np.diag(gram) + off_diagonal.sum(axis=1)).max()))
    )


def null_space_constant(
    matrix: ArrayLike, k: int, *, exact: bool = False, limit: int = MOST_PROGRAMS
) -> Bracket:
    """γₖ = max ‖v_T‖₁ / ‖v_Tᶜ‖₁ over v in range(H) and |T| ≤ k. ℓ1 corrects any k errors exactly
    when γₖ < 1.

    The exact value takes a linear program for each support and sign pattern. Past `limit` of
    them, the lower end is the best of a local search, and the upper end adds up what single rows
    can carry; or, if `exact` is demanded, it raises `TooMuchWork`.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    k : int
        The number of errors, from 1 to m.
    exact : bool, default False
        Whether to refuse, past `limit`, and not to give a bracket.
    limit : int, default 2000
        The most linear programs to solve for one exact constant.

    Returns
    -------
    Bracket
        Where γₖ lies. It may be infinite.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    TooMuchWork
        If `exact` is set, and it would take more than `limit`.
        Also if the matrix has more rows than both `limit` and 2,000.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> round(theory.null_space_constant(H, 1).upper, 6)
    0.25
    """
    m = shape_of(matrix)[0]
    k = sparsity(k, m)
    if exact:
        refuse_over(_programs(m, k), limit, "linear programs")
    return _null_space(matrix, limit).constant(k, limit)


def correctable_errors(matrix: ArrayLike, *, limit: int = MOST_PROGRAMS) -> Bracket:
    """The largest k with γₖ < 1. ℓ1 is sure of `lower` errors, and `upper` + 1 can defeat it.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    limit : int, default 2000
        The most linear programs to solve for one exact constant.

    Returns
    -------
    Bracket
        Where that k lies.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    TooMuchWork
        If it has more rows than both `limit` and 2,000.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.correctable_errors(H)
    Bracket(lower=2, upper=2)
    """
    return _null_space(matrix, limit).correctable(limit)


def _null_space(matrix: ArrayLike, limit: int) -> "NullSpace":
    """Even a bracket takes a program for each row."""
    rows, most = shape_of(matrix)[0], max(limit, MOST_PROGRAMS)
    refuse_over(rows, most, "linear programs, one for each row", "take fewer rows")
    return NullSpace(coding_matrix(matrix))


class NullSpace:
    """Works with shares α = γ/(1 + γ) = ‖v_T‖₁/‖v‖₁, which add up over the rows of T."""

    def __init__(self, H: Floats) -> None:
        self.H, self._least = H, LeastL1(H)
        found = [self._share(np.array([row]), np.ones(1)) for row in range(len(H))]
        self._single = np.array([share for share, _ in found])
        self._witnesses = np.array([v for _, v in found])

    def constant(self, k: int, limit: int = MOST_PROGRAMS) -> Bracket:
        m = len(self.H)
        upper = min(1.0, float(np.sort(self._single)[-k:].sum()))
        if k == 1:
            lower = upper
        elif _programs(m, k) <= limit:
            lower = upper = self._exhaustive(k)
        else:
            lower = self._search(k)
        return Bracket(
            *(a / (1 - a) if a < 1 - 1e-10 else np.inf for a in (lower, max(lower, upper)))
        )

    def correctable(self, limit: int = MOST_PROGRAMS) -> Bracket:
        sure, k = 0, 1
        while (gamma := self.constant(k, limit)).lower < _BELOW_ONE:
            sure, k = k if gamma.upper < _BELOW_ONE else sure, k + 1
        return Bracket(sure, k - 1)

    def _share(self, rows: np.ndarray, signs: Floats) -> tuple[float, Floats]:
        total, v = self._least(np.ones(len(self.H)), signs @ self.H[rows])
        return float(1 / total), v

    def _exhaustive(self, k: int) -> float:
        best = self._search(k)
        for rows in map(np.array, combinations(range(len(self.H)), k)):
            if self._single[rows].sum() > best:  # else this support cannot do better
                for signs in product((1.0, -1.0), repeat=k - 1):
                    best = max(best, self._share(rows, np.array([1.0, *signs]))[0])
        return best

    def _search(self, k: int) -> float:
        """From the most concentrated single-row optima, alternate between T and v."""
        sizes = np.sort(np.abs(self._witnesses), axis=1)
        shares = sizes[:, -k:].sum(axis=1) / np.maximum(sizes.sum(axis=1), 1e-300)
        best = float(shares.max())
        for v in self._witnesses[np.argsort(-shares)[:_SEARCHES]]:
            for _ in range(2):
                rows = np.argsort(-np.abs(v))[:k]
                share, v = self._share(rows, np.sign(v[rows]))
                best = max(best, share)
        return best


def _programs(m: int, k: int) -> int:
    return comb(m, k) * 2 ** (k - 1)
