"""The paper's sufficient conditions for the null-space property, which are cheap to check."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from resest_core.errors import InputError
from resest_core.theory.constants import restricted_isometry_constant
from resest_core.theory.matrices import MOST_SUBSETS, coding_matrix, orthogonal_parts, sparsity


@dataclass(frozen=True)
class Condition:
    """A sufficient condition, which holds if value < threshold.

    Attributes
    ----------
    value, threshold : float
        The two sides of the inequality.
    holds : bool
        Whether it holds. If not, nothing follows.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.Condition(0.4, 0.5).holds
    True
    """

    value: float
    threshold: float

    @property
    def holds(self) -> bool:
        return self.value < self.threshold


def submatrix_condition(
    matrix: ArrayLike, k: int, *, q: float = 2, limit: int = MOST_SUBSETS
) -> Condition:
    """The paper's first sufficient condition for γₖ < 1: ‖Q₁_T‖_q < ½ k^(1/q − 1) for all |T| ≤ k.

    For q > 2 the value is Riesz and Thorin's upper bound on the norm, so `holds` stays safe.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    k : int
        The number of errors, from 1 to m.
    q : float, default 2
        The norm, at least 2.
    limit : int, default 1000000
        The most subsets of rows to try.

    Returns
    -------
    Condition
        The largest norm, and its threshold.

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
    >>> theory.submatrix_condition(H, 1).holds
    True
    """
    if not q >= 2:
        raise InputError(f"q is {q}; the condition needs q ≥ 2")
    spectral = restricted_isometry_constant(matrix, k, exact=True, limit=limit).upper ** 0.5
    widest = np.abs(orthogonal_parts(coding_matrix(matrix))[0]).sum(axis=1).max()
    return Condition(float(spectral ** (2 / q) * widest ** (1 - 2 / q)), 0.5 * k ** (1 / q - 1))


def row_norm_condition(matrix: ArrayLike, k: int) -> Condition:
    """The second: the k largest of the rows' ∞-norms in Q₁ sum to less than 1/(2√n).

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    k : int
        The number of errors, from 1 to m.

    Returns
    -------
    Condition
        The sum, and its threshold.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.row_norm_condition(H, 1).holds, theory.row_norm_condition(H, 2).holds
    (True, False)
    """
    H = coding_matrix(matrix)
    largest = np.sort(np.abs(orthogonal_parts(H)[0]).max(axis=1))[-sparsity(k, len(H)) :]
    return Condition(float(largest.sum()), 0.5 / H.shape[1] ** 0.5)
