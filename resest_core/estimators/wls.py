"""Weighted least squares, plain and with the control room's bad-data removal."""

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.estimators.base import NO_FIT, Estimator, Snapshot, SnapshotEstimate, Status
from resest_core.measurement.least_squares import Fit


class WeightedLeastSquares(Estimator):
    """x̂ = argmin Σ ((yᵢ − hᵢ(x)) / σᵢ)², by Gauss-Newton from the base case.

    The alarm is the χ² test. A meter's score is its normalised residual.
    """

    fits_extra_unknowns = True

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        fit = self._solver.fit(snapshot.all_readings, self._start)
        score = snapshot.of_present(self._solver.normalised_residuals(fit))
        return self._estimate(fit, fit, score, score > self.flag_threshold(snapshot))

    def _estimate(self, first: Fit, last: Fit, score: Floats, flagged: Bools) -> SnapshotEstimate:
        cause = "the residuals fail the chi-square test" if first.converged else NO_FIT
        cause = "" if self._solver.passes(first, self.options.false_alarm_rate) else cause
        status = Status.OK if last.converged else Status.NOT_CONVERGED
        state = last.unknowns[: self.model.grid.n_states]
        return SnapshotEstimate(state, status, score, flagged, bool(cause), cause=cause)


class LargestNormalisedResidual(WeightedLeastSquares):
    """The same; when the χ² test fails, it raises the alarm and removes meters until it passes.

    It never removes a trusted meter.
    """

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        first = self._solver.fit(snapshot.all_readings, self._start)
        fit = self._without_bad_data(first)
        removed = snapshot.of_present(fit.weights) == 0
        kept = snapshot.of_present(self._solver.normalised_residuals(fit))
        score = np.where(removed, np.abs(snapshot.of_present(fit.residuals)) / snapshot.sigma, kept)
        return self._estimate(first, fit, score, removed)
