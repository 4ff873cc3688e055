"""Decoders: from y = Hx + e to x."""

from math import comb

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from resest_core.array_types import Floats
from resest_core.errors import InputError
from resest_core.theory.matrices import (
    MOST_SUBSETS,
    coding_matrix,
    orthogonal_parts,
    refuse_over,
    subsets,
    vector,
)


def decode_l0(matrix: ArrayLike, readings: ArrayLike, *, limit: int = MOST_SUBSETS) -> Floats:
    """argmin ‖y − Hx‖₀, by trying every support of e in order of size.

    Raises `TooMuchWork` before a size whose supports would bring the count over `limit`.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    readings : array_like, shape (m,)
        y.
    limit : int, default 1000000
        The most subsets of rows to try.

    Returns
    -------
    numpy.ndarray, shape (n,)
        The estimate of x.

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
    >>> theory.decode_l0(H, [3, 3, 3, 9, -4]).round(6)
    array([3.])
    """
    H = coding_matrix(matrix)
    (m, n), y, Q2 = H.shape, vector(readings, len(H), "readings"), orthogonal_parts(H)[1]
    syndrome, tolerance, tried = Q2.T @ y, 1e-10 * np.linalg.norm(y), 0
    for k in range(m - n + 1):
        tried += comb(m, k)
        refuse_over(tried, limit, f"supports of up to {k} errors among {m} rows")
        for batch in subsets(m, k, limit):
            columns = Q2[batch].transpose(0, 2, 1)
            explained = columns @ (np.linalg.pinv(columns) @ syndrome)[..., None]
            left = np.linalg.norm(syndrome - explained[..., 0], axis=1)
            if left.min() <= tolerance:
                kept = np.delete(np.arange(m), batch[left.argmin()])
                return np.linalg.lstsq(H[kept], y[kept])[0]
    raise ArithmeticError("no support fits, which only rounding can cause; rescale the matrix")


def decode_l1(matrix: ArrayLike, readings: ArrayLike) -> Floats:
    """argmin ‖y − Hx‖₁.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    readings : array_like, shape (m,)
        y.

    Returns
    -------
    numpy.ndarray, shape (n,)
        The estimate of x.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    ArithmeticError
        If the solver fails, as on a badly scaled matrix.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.decode_l1(H, [3, 3, 3, 9, -4]).round(6)
    array([3.])
    """
    H = coding_matrix(matrix)
    x = cp.Variable(H.shape[1])
    _minimise(cp.norm1(vector(readings, len(H), "readings") - H @ x), [])
    return np.asarray(x.value)


def decode_l1_parity(matrix: ArrayLike, readings: ArrayLike) -> Floats:
    """The same through Q₂: ê = argmin ‖e‖₁ subject to Q₂ᵀ(y − e) = 0, and x = R₁⁻¹Q₁ᵀ(y − ê).

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    readings : array_like, shape (m,)
        y.

    Returns
    -------
    numpy.ndarray, shape (n,)
        The estimate of x.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.
    ArithmeticError
        If the solver fails, as on a badly scaled matrix.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.decode_l1_parity(H, [3, 3, 3, 9, -4]).round(6)
    array([3.])
    """
    H = coding_matrix(matrix)
    y, e = vector(readings, len(H), "readings"), cp.Variable(len(H))
    _minimise(cp.norm1(e), [orthogonal_parts(H)[1].T @ (y - e) == 0])
    return np.linalg.lstsq(H, y - e.value)[0]


def decode_with_prior(
    matrix: ArrayLike,
    readings: ArrayLike,
    centre: ArrayLike,
    radius: float,
    *,
    norm: float = 1,
    scale: ArrayLike | None = None,
) -> Floats:
    """argmin ‖y − Hx‖₁ subject to ‖(Hx − centre) / scale‖ ≤ radius, in the given `norm`.

    The 1-norm ball is the prior set of the paper's main theorem; the 2-norm gives an ellipsoid.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    readings : array_like, shape (m,)
        y.
    centre : array_like, shape (m,)
        What the prior expects of Hx.
    radius : float
        The prior set's radius, at least 0.
    norm : float, default 1
        Its norm, at least 1.
    scale : array_like, shape (m,), optional
        Its width in each row, above 0. The default is 1.

    Returns
    -------
    numpy.ndarray, shape (n,)
        The estimate of x.

    Raises
    ------
    InputError
        If an argument is not valid, or the prior set holds no Hx.
    ArithmeticError
        If the solver fails, as on a badly scaled matrix.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> theory.decode_with_prior(H, [3, 3, 9, 9, 9], centre=[3] * 5, radius=0.5).round(6)
    array([3.1])
    """
    H = coding_matrix(matrix)
    m, x = len(H), cp.Variable(H.shape[1])
    widths = np.ones(m) if scale is None else vector(scale, m, "scale")
    if not (norm >= 1 and radius >= 0 and (widths > 0).all()):
        raise InputError("the prior set needs norm ≥ 1, radius ≥ 0 and a scale above zero")
    inside = cp.norm((H @ x - vector(centre, m, "centre")) / widths, norm) <= radius
    _minimise(cp.norm1(vector(readings, m, "readings") - H @ x), [inside])
    return np.asarray(x.value)


def _minimise(objective: cp.Expression, constraints: list[cp.Constraint]) -> None:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(solver=cp.HIGHS if problem.is_lp() else cp.CLARABEL)
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InputError("the prior set does not meet the range of the matrix; raise its radius")
    if problem.status != cp.OPTIMAL:
        raise ArithmeticError(f"the solver ended as {problem.status}; rescale the matrix")
