"""The prior's mean, which shows what the meters add."""

import numpy as np

from resest_core.estimators.base import Estimator, Snapshot, SnapshotEstimate, Status


class PriorOnly(Estimator):
    """x̂ = μ(z). The meters are only judged: a score is the distance from the prior, in σ."""

    uses_prior = True

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        prediction, present = snapshot.prediction, snapshot.present
        misses = self.model.residuals(snapshot.all_readings, prediction.mean)
        score = np.abs(misses / prediction.deviation)[present]
        flagged = (score > self.flag_threshold(snapshot)) & ~snapshot.virtual
        deviation = np.sqrt(prediction.spread * prediction.errors.state_variance)
        cause = "a reading is far from what the prior expects" if flagged.any() else ""
        return SnapshotEstimate(
            prediction.state, Status.OK, score, flagged, bool(cause), deviation, cause=cause
        )

    def solve_unobservable(self, snapshot: Snapshot) -> SnapshotEstimate:
        estimate = self.solve(snapshot)
        estimate.status = Status.PRIOR_CARRIED
        return estimate
