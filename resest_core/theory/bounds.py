"""The paper's error bounds. `tail` is the best k-term error of the true e, ‖e − e[k]‖₁.

Two differ from the paper's print, which tests/resest_core/test_theory.py shows not to hold.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from resest_core.errors import InputError
from resest_core.linalg.statistics import chi_square
from resest_core.theory.matrices import coding_matrix, vector


def best_k_term_error(errors: ArrayLike, k: int) -> float:
    """‖e − e[k]‖₁: the sum of all but the k largest magnitudes.

    Parameters
    ----------
    errors : array_like
        e.
    k : int
        How many of the largest to leave out, at least 0.

    Returns
    -------
    float
        The tail that the bounds take.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.best_k_term_error([5, -1, 0.5], 1)
    1.5
    """
    _require(k >= 0 and k == int(k), "a whole k ≥ 0")
    return float(-np.sort(-np.abs(np.ravel(errors)))[int(k) :].sum()) + 0.0


def restricted_isometry_error_bound(delta_2k: float, k: int, tail: float) -> float:
    """Cai and Zhang's bound on ‖ê − e‖₂. Infinite unless δ₂ₖ < 1/√2.

    Parameters
    ----------
    delta_2k : float
        The restricted-isometry constant δ₂ₖ, at least 0.
    k : int
        The number of errors, at least 1.
    tail : float
        The best k-term error of the true e, at least 0.

    Returns
    -------
    float
        The bound on ‖ê − e‖₂.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.restricted_isometry_error_bound(0.0, 4, 1.5)
    1.5
    """
    _require(delta_2k >= 0 and k >= 1 and tail >= 0, "delta_2k ≥ 0, k ≥ 1 and tail ≥ 0")
    room = 2**-0.5 - delta_2k
    if room <= 0:
        return math.inf
    return (
        2
        / math.sqrt(k)
        * ((delta_2k + math.sqrt(delta_2k * room)) / (math.sqrt(2) * room) + 1)
        * tail
    )


def null_space_error_bound(gamma: float, tail: float, *, q: float = 1) -> float:
    """‖ê − e‖₁ ≤ 2 (1 + γ^q)/(1 − γ^q) · tail, under NSP_q(k, γ). Infinite unless γ < 1.

    NSP_q(k, γ) implies NSP₁(k, γ^q), whose bound this is. The paper prints
    (m/√2)(4(1 + γ)/(m(1 − γ)))^(1/q) · tail, which ℓ1 decoding can exceed.

    Parameters
    ----------
    gamma : float
        The null-space constant γ, at least 0.
    tail : float
        The best k-term error of the true e, at least 0.
    q : float, default 1
        The norm of the null-space property, at least 1.

    Returns
    -------
    float
        The bound on ‖ê − e‖₁.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.null_space_error_bound(0.5, 1.0)
    6.0
    """
    _require(gamma >= 0 and tail >= 0 and q >= 1, "gamma ≥ 0, tail ≥ 0 and q ≥ 1")
    return 2 * (1 + gamma**q) / (1 - gamma**q) * tail if gamma < 1 else math.inf


def saturated_error_bound(gamma: float, tail: float, radius: float) -> float:
    """The main theorem: ‖ê − e‖₁ ≤ 2 sat_δ((1 + γ)/(1 − γ) · tail), when the prior set lies in a
    1-norm ball of radius δ. With γ ≥ 1 the saturated value 2δ still holds.

    Parameters
    ----------
    gamma : float
        The null-space constant γ, at least 0.
    tail : float
        The best k-term error of the true e, at least 0.
    radius : float
        δ, at least 0.

    Returns
    -------
    float
        The bound on ‖ê − e‖₁.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.saturated_error_bound(0.5, 1.0, radius=2.0)
    4.0
    """
    _require(radius >= 0, "radius ≥ 0")
    return min(null_space_error_bound(gamma, tail), 2 * radius)


def correctable_errors_limit(m: int, gamma: float, *, q: float = 1) -> int:
    """The largest k that NSP_q(k, γ) can hold for on m rows: k < m γ^q/(1 + γ^q).

    Parameters
    ----------
    m : int
        The number of rows, at least 1.
    gamma : float
        The null-space constant γ, above 0 and at most 1.
    q : float, default 1
        The norm of the null-space property, at least 1.

    Returns
    -------
    int
        The largest such k.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.correctable_errors_limit(109, 1.0)
    54
    """
    _require(m >= 1 and 0 < gamma <= 1 and q >= 1, "m ≥ 1, 0 < gamma ≤ 1 and q ≥ 1")
    return math.ceil(m * gamma**q / (1 + gamma**q) - 1e-12) - 1


def noise_tail_bound(m: int, k: int, radius: float) -> float:
    """The paper's lemma: ‖ε − ε[k]‖₁ ≤ (m − k)/√m · δ whenever ‖ε‖₂ ≤ δ.

    Parameters
    ----------
    m : int
        The length of ε, at least 1.
    k : int
        How many of its largest entries are left out, from 0 to m.
    radius : float
        δ, at least 0.

    Returns
    -------
    float
        The bound on ‖ε − ε[k]‖₁.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> from resest_core import theory
    >>> theory.noise_tail_bound(16, 4, 1.0)
    3.0
    """
    _require(0 <= k <= m and m >= 1 and radius >= 0, "0 ≤ k ≤ m and radius ≥ 0")
    return (m - k) / math.sqrt(m) * radius


def state_error_bound(
    matrix: ArrayLike,
    gamma: float,
    tail: float,
    prior_std: ArrayLike,
    noise_std: ArrayLike,
    tau: float,
) -> float:
    """‖x̂ − x‖₂ for the program with both ellipsoids, when the true (x, ε) lies in them:

        (2 / σ_min(H)) · min{ (s̄ + σ̄) χ,  (1 + γ)/(1 − γ) · (tail + ‖σ‖₂ χ) }

    s̄ and σ̄ are the largest standard deviations of the prior and of the noise, and χ² = χ²ₘ(τ).
    With v = H(x̂ − x): both points lie in both ellipsoids, which gives the first term. For the
    second, ‖ê‖₁ ≤ ‖e‖₁ gives ‖v_Tᶜ‖₁ − ‖v_T‖₁ ≤ 2 tail + ‖ε̂ − ε‖₁, and γ does the rest.

    The paper swaps s̄ and σ̄, takes the root of a standard deviation, and lets the prior's radius
    alone cap an error to which the noise adds.

    Parameters
    ----------
    matrix : array_like, shape (m, n)
        H, with m > n and full column rank.
    gamma : float
        The null-space constant γ, at least 0.
    tail : float
        The best k-term error of the true e, at least 0.
    prior_std : float or array_like, shape (m,)
        The prior's standard deviation for each row.
    noise_std : float or array_like, shape (m,)
        The noise's standard deviation for each row.
    tau : float
        The probability that each ellipsoid holds, above 0 and below 1.

    Returns
    -------
    float
        The bound on ‖x̂ − x‖₂.

    Raises
    ------
    InputError
        If the matrix is not tall, finite and of full rank, or another argument does not fit it.

    Examples
    --------
    >>> from resest_core import theory
    >>> H = [[1.0]] * 5  # five meters of one quantity
    >>> round(theory.state_error_bound(H, 0.25, 0.0, 1.0, 0.01, 0.5), 3)
    0.07
    """
    H = coding_matrix(matrix)
    prior, noise = (
        vector(np.broadcast_to(std, len(H)) if np.ndim(std) == 0 else std, len(H), name)
        for std, name in ((prior_std, "prior_std"), (noise_std, "noise_std"))
    )
    _require(0 < tau < 1 and min(prior.min(), noise.min()) >= 0, "0 < tau < 1 and deviations ≥ 0")
    chi = math.sqrt(chi_square(tau, len(H)))
    sparse = null_space_error_bound(gamma, tail + float(np.linalg.norm(noise)) * chi)
    return float(min(2 * (prior.max() + noise.max()) * chi, sparse) / np.linalg.svdvals(H)[-1])


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise InputError(f"this bound needs {what}")
