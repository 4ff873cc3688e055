"""The prior's mean, which shows what the meters add."""

import numpy as np

from resest_core.estimators.base import Estimate, Estimator, Snapshot, Status


class PriorOnly(Estimator):
    """x̂ = μ(z). The meters are only judged: a score is the distance from the prior, in σ."""

    uses_prior = True

    def solve(self, snapshot: Snapshot) -> Estimate:
        belief, present = snapshot.belief, snapshot.present
        score = np.abs(snapshot.readings - belief.mean[present]) / belief.deviation[present]
        flagged = (score > self.flag_threshold(snapshot)) & ~snapshot.virtual
        deviation = np.sqrt(belief.spread * belief.errors.state_variance)
        return Estimate(belief.state, Status.OK, score, flagged, bool(flagged.any()), deviation)

    def solve_unobservable(self, snapshot: Snapshot) -> Estimate:
        estimate = self.solve(snapshot)
        estimate.status = Status.PRIOR_CARRIED
        return estimate
