"""Weighted least squares on the AC model, with the χ² test and bad-data removal."""

from dataclasses import dataclass

import numpy as np

from resest_core.array_types import Floats
from resest_core.grid import ac
from resest_core.linalg import lapack
from resest_core.linalg.sparse import gain
from resest_core.linalg.statistics import chi_square
from resest_core.measurement.gauss_newton import gauss_newton, normalised, remove_worst

_REMOVAL_THRESHOLD = 3.0  # Abur and Expósito's customary value


@dataclass(frozen=True, eq=False)
class Fit:
    state: Floats
    residuals: Floats
    weights: Floats  # zero for a removed channel
    converged: bool

    def passes(self, false_alarm_rate: float) -> bool:
        """The χ² test of the weighted sum of squares."""
        degrees = np.count_nonzero(self.weights) - len(self.state)
        limit = chi_square(1 - false_alarm_rate, degrees) if degrees > 0 else np.inf
        return self.converged and bool(self.weights @ self.residuals**2 <= limit)

    def normalised_residuals(self, rows: ac.Rows) -> Floats:
        """Zero for a removed channel."""
        jacobian = ac.linearise(rows, self.state)[1]
        covariance = gain(jacobian, self.weights)
        if not lapack.factor(covariance):
            return np.abs(self.residuals) * np.sqrt(self.weights)
        lapack.invert(covariance)
        return normalised(jacobian, covariance, self.residuals, self.weights)


def least_squares(
    rows: ac.Rows, readings: Floats, weights: Floats, start: Floats, tolerance: float = 1e-8
) -> Fit:
    state, residuals, converged = gauss_newton(rows, readings, weights, start, tolerance)
    return Fit(state, residuals, weights, converged)


def without_bad_data(
    rows: ac.Rows, readings: Floats, fit: Fit, suspect: Floats, start: Floats, rate: float
) -> Fit:
    """Remove the largest normalised residual in turn, until the χ² test passes."""
    while not fit.passes(rate):
        # Gross errors can keep Gauss-Newton from converging; the start is then the safer point.
        point, weights = fit.state if fit.converged else start, fit.weights.copy()
        if not remove_worst(rows, readings, weights, suspect, point, _REMOVAL_THRESHOLD):
            break
        fit = least_squares(rows, readings, weights, point)
    return fit
