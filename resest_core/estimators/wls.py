"""Weighted least squares, plain and with the control room's bad-data removal."""

import numpy as np

from resest_core.estimators.base import NO_FIT, Estimator, Snapshot, SnapshotEstimate, Status
from resest_core.measurement.least_squares import Fit, least_squares, without_bad_data


class WeightedLeastSquares(Estimator):
    """x̂ = argmin Σ ((yᵢ − hᵢ(x)) / σᵢ)², by Gauss-Newton from the base case.

    The alarm is the χ² test. A meter's score is its normalised residual.
    """

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        fit = self._fit(snapshot)
        score = fit.normalised_residuals(snapshot.rows)
        flagged, cause = score > self.flag_threshold(snapshot), self._cause(fit)
        status = Status.OK if fit.converged else Status.NOT_CONVERGED
        return SnapshotEstimate(fit.state, status, score, flagged, bool(cause), cause=cause)

    def _cause(self, fit: Fit) -> str:
        if fit.passes(self.options.false_alarm_rate):
            return ""
        return "the residuals fail the chi-square test" if fit.converged else NO_FIT

    def _fit(self, snapshot: Snapshot) -> Fit:
        start = self.model.grid.base_state
        return least_squares(snapshot.rows, snapshot.readings, snapshot.sigma**-2, start)


class LargestNormalisedResidual(WeightedLeastSquares):
    """The same; when the χ² test fails, it raises the alarm and removes meters until it passes.

    It never removes a trusted meter.
    """

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        rate, first = self.options.false_alarm_rate, self._fit(snapshot)
        suspect, start = 1.0 - (snapshot.virtual | snapshot.trusted), self.model.grid.base_state
        fit = without_bad_data(snapshot.rows, snapshot.readings, first, suspect, start, rate)
        removed = fit.weights == 0
        kept = fit.normalised_residuals(snapshot.rows)
        score = np.where(removed, np.abs(fit.residuals) / snapshot.sigma, kept)
        status = Status.OK if fit.converged else Status.NOT_CONVERGED
        cause = self._cause(first)
        return SnapshotEstimate(fit.state, status, score, removed, bool(cause), cause=cause)
