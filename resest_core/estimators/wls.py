"""Weighted least squares, plain and with the control room's bad-data removal."""

from dataclasses import dataclass

import numpy as np

from resest_core.arrays import Floats
from resest_core.estimators.base import Estimate, Estimator, Snapshot, Status
from resest_core.kernels import ac, lapack
from resest_core.kernels.least_squares import gauss_newton, normalised, remove_worst
from resest_core.kernels.sparse import gain
from resest_core.priors.belief import chi_square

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


class WeightedLeastSquares(Estimator):
    """x̂ = argmin Σ ((yᵢ − hᵢ(x)) / σᵢ)², by Gauss-Newton from the base case.

    The alarm is the χ² test. A meter's score is its normalised residual.
    """

    def solve(self, snapshot: Snapshot) -> Estimate:
        fit = self._fit(snapshot)
        score = fit.normalised_residuals(snapshot.rows)
        alarm = not fit.passes(self.options.false_alarm_rate)
        status = Status.OK if fit.converged else Status.NOT_CONVERGED
        return Estimate(fit.state, status, score, score > self.flag_threshold(snapshot), alarm)

    def _fit(self, snapshot: Snapshot) -> Fit:
        start = self.model.grid.base_state
        return least_squares(snapshot.rows, snapshot.readings, snapshot.sigma**-2, start)


class LargestNormalisedResidual(WeightedLeastSquares):
    """The same; when the χ² test fails, it raises the alarm and removes meters until it passes."""

    def solve(self, snapshot: Snapshot) -> Estimate:
        rate, first = self.options.false_alarm_rate, self._fit(snapshot)
        suspect, start = 1.0 - snapshot.virtual, self.model.grid.base_state
        fit = without_bad_data(snapshot.rows, snapshot.readings, first, suspect, start, rate)
        removed = fit.weights == 0
        kept = fit.normalised_residuals(snapshot.rows)
        score = np.where(removed, np.abs(fit.residuals) / snapshot.sigma, kept)
        status = Status.OK if fit.converged else Status.NOT_CONVERGED
        return Estimate(fit.state, status, score, removed, not first.passes(rate))
