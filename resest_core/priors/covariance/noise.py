"""The meters' noise in set-points that least squares has estimated, known by sparse factors."""

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from resest_core.array_types import Floats
from resest_core.digests import generator
from resest_core.linalg import ldl
from resest_core.linalg.factor_analysis import Factors
from resest_core.linalg.sparse import as_scipy
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import carried_setpoints

_DRAWS = 64  # a round choice


class Noise:
    """N = J G⁻¹ Jᵀ, where G is the gain matrix at `state` and J the set-points' Jacobian.

    It is far from diagonal: an error in one flow takes from a bus what it gives to its neighbour.
    The unknowns include the ratios that move, which the set-points follow. All vectors are rows.
    """

    def __init__(self, model: MeasurementModel, state: Floats) -> None:
        solver = LeastSquares.of(model, carried=np.ones(len(state), dtype=bool))
        self._pattern, self._jacobian = solver.pattern, solver.jacobian(solver.padded(state))
        self._rows, self._matrix = solver.pseudo, as_scipy(self._jacobian)
        self._flow = self._matrix[self._rows]
        self._weights = solver.sigma**-2
        self._weights[: model.n_channels] *= ~(model.set_aside | model.unread)
        self._weights[self._rows] *= carried_setpoints(model)

    def reporting(self, shares: Floats) -> "Noise":
        """If each channel reports this share of the time."""
        weights = self._weights.copy()
        weights[: len(shares)] *= shares
        return self._weighted(weights)

    def beside(self, variances: Floats) -> "Noise":
        """If the set-points were also measured themselves, with these variances."""
        weights = self._weights.copy()
        weights[self._rows] += 1 / variances
        return self._weighted(weights)

    def _weighted(self, weights: Floats) -> "Noise":
        other = copy.copy(self)
        other._weights = weights
        for stale in ("_factors", "_whole", "diagonal", "draws"):
            vars(other).pop(stale, None)
        return other

    @cached_property
    def _factors(self) -> Floats:
        return ldl.factorise(self._pattern, self._jacobian, self._weights)

    @cached_property
    def diagonal(self) -> Floats:
        return ldl.variances(self._pattern, self._jacobian, self._factors)[1][self._rows]

    @property
    def log_gain(self) -> float:
        return ldl.log_determinant(self._pattern, self._factors)

    def times(self, rows: Floats) -> Floats:
        """With as many rows as set-points, N itself is the smaller thing to compute."""
        return rows @ self._whole if len(rows) >= rows.shape[1] else self._fitted(rows @ self._flow)

    @cached_property
    def _whole(self) -> Floats:
        return self._fitted(self._flow.toarray())

    @cached_property
    def draws(self) -> Floats:
        """A few samples of it."""
        rng, roots, transposed = generator("noise"), np.sqrt(self._weights), self._matrix.T
        pulls = [transposed @ (roots * rng.standard_normal(len(roots))) for _ in range(_DRAWS)]
        return self._fitted(np.array(pulls))

    def _fitted(self, gradients: Floats) -> Floats:
        steps = np.array(gradients, order="C")
        for step in steps:
            step[:] = ldl.solve(self._pattern, self._factors, step)
        return steps @ self._flow.T


class Precision:
    """(F Fᵀ + D + N)⁻¹: that of a prior's residuals, which hold its error and the noise.

    Woodbury's identity gives (D + N)⁻¹ = W − W J (G + JᵀWJ)⁻¹ Jᵀ W with W = D⁻¹, and then takes
    the factors in.
    """

    def __init__(self, covariance: Factors, noise: Noise) -> None:
        self._own, self._joint = covariance.own, noise.beside(covariance.own)
        weighted = self._without_factors(covariance.loadings.T)
        core = np.eye(covariance.count) + weighted @ covariance.loadings
        self._root = np.linalg.cholesky((core + core.T) / 2)
        self._correction = solve_triangular(self._root, weighted, lower=True)

    def times(self, rows: Floats) -> Floats:
        return self._without_factors(rows) - (rows @ self._correction.T) @ self._correction

    def _without_factors(self, rows: Floats) -> Floats:
        return (rows - self._joint.times(rows / self._own)) / self._own

    @cached_property
    def diagonal(self) -> Floats:
        plain = (1 - self._joint.diagonal / self._own) / self._own
        return plain - (self._correction**2).sum(axis=0)

    def distance(self, rows: Floats) -> Floats:
        return (self.times(rows) * rows).sum(axis=1)

    def surprise(self, rows: Floats) -> float:
        """Twice their negative log-likelihood, but for a constant that the noise decides."""
        volume = np.log(self._own).sum() + 2 * np.log(self._root.diagonal()).sum()
        return float(self.distance(rows).sum() + len(rows) * (volume + self._joint.log_gain))
