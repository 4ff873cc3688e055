"""Weighted least squares, plain and with the control room's bad-data removal."""

from collections.abc import Iterator, Sequence

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.estimators.base import NO_FIT, Estimator, Snapshot, SnapshotEstimate, Status
from resest_core.priors.prediction import PriorPrediction


class WeightedLeastSquares(Estimator):
    """x̂ = argmin Σ ((yᵢ − hᵢ(x)) / σᵢ)², by Gauss-Newton from the base case.

    The alarm is the χ² test. A meter's score is its normalised residual.
    """

    fits_extra_unknowns = True

    def short_way(
        self, readings: Floats, predictions: Sequence[PriorPrediction | None], seconds: Ints
    ) -> Iterator[SnapshotEstimate | None]:
        model, rate = self.model, self.options.false_alarm_rate
        unknowns, scores, passed, converged = self._solver.fit_many(readings, self._start, rate)
        threshold = self.flag_threshold(Snapshot.of(model, readings[0], None))
        flagged = (scores > threshold) & ~(model.virtual | model.trusted)
        states = unknowns[:, : model.grid.n_states]
        for t, (passes, settled) in enumerate(
            zip(passed.tolist(), converged.tolist(), strict=True)
        ):
            yield _estimate(
                states[t], scores[t], flagged[t], "" if passes else _cause(settled), settled
            )


class LargestNormalisedResidual(WeightedLeastSquares):
    """The same; when the χ² test fails, it raises the alarm and removes meters until it passes.

    It never removes a trusted meter.
    """

    def short_way(
        self, readings: Floats, predictions: Sequence[PriorPrediction | None], seconds: Ints
    ) -> Iterator[SnapshotEstimate | None]:
        for estimate in super().short_way(readings, predictions, seconds):
            if estimate:
                estimate.flagged[:] = False
            yield None if not estimate or estimate.alarm else estimate

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        first = self._solver.fit(snapshot.all_readings, self._start)
        fit = self._without_bad_data(first)
        removed = snapshot.of_present(fit.weights) == 0
        kept = snapshot.of_present(self._solver.normalised_residuals(fit))
        score = np.where(removed, np.abs(snapshot.of_present(fit.residuals)) / snapshot.sigma, kept)
        state = fit.unknowns[: self.model.grid.n_states]
        return _estimate(state, score, removed, _cause(first.converged), fit.converged)


def _cause(converged: bool) -> str:
    return "the residuals fail the chi-square test" if converged else NO_FIT


def _estimate(
    state: Floats, score: Floats, flagged: Bools, cause: str, converged: bool
) -> SnapshotEstimate:
    status = Status.OK if converged else Status.NOT_CONVERGED
    return SnapshotEstimate(state, status, score, flagged, bool(cause), cause=cause)
