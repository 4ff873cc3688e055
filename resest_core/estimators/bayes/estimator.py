"""The posterior state, when any meter may be false."""

from functools import cache

import numpy as np

from resest_core.array_types import Floats
from resest_core.digests import generator
from resest_core.estimators.base import Estimator, Snapshot, SnapshotEstimate, Status
from resest_core.estimators.bayes import alarm_tests, coordinated, mixture
from resest_core.estimators.bayes.coordinated import Hypothesis
from resest_core.linalg.statistics import chi_square
from resest_core.measurement.gauss_newton import unexplained
from resest_core.measurement.least_squares import Fit, least_squares

# A false meter's error, for each class: a share of the reading, or at least so many σ.
_SHARES = np.array([0.0, 0.1, 0.7, 8.0])
_SIGMAS = np.array([1.0, 8.0, 40.0, 200.0])
_SWEEPS = np.array([5, 5, 20])  # at each linearisation
_PLAUSIBLE = 3.5  # standard deviations from the prior
_QUIET_SWEEPS = np.array([1, 2])  # enough, when the meters agree
_COORDINATED_LOG_ODDS = -3.0
_LEARNT_NOTHING = 0.7  # the share of the prior's variance that is left, in the median state


class Bayes(Estimator):
    """p(x | y) ∝ p(x) Σₛ p(s) Πᵢ N(yᵢ − hᵢ(x); 0, vᵢ(sᵢ)), on the nonlinear AC model.

    sᵢ is the class of meter i's error (`kernels.mixture`). That sum takes meters to be false
    independently. When the readings also lie close to some state's, the explanations of `concert`
    compete with it, weighted by their evidence. A meter's score is its probability of being false.

    The alarm is that of `watch`. Only the alarm remembers earlier intervals, so no run of false
    readings can drag the estimate.
    """

    uses_prior = True
    _memory: alarm_tests.Memory = ()

    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        prediction, rate, prior = (
            snapshot.prediction,
            self.options.false_alarm_rate,
            self._prior(snapshot),
        )
        fit = _coherent_fit(snapshot)
        agree = fit is not None and alarm_tests.meters_agree(snapshot, fit, rate)
        suspicious, jumped = not agree, False
        if fit is not None and agree:
            verdict = alarm_tests.judge(self.model, snapshot, fit.state, self._memory, rate)
            suspicious, jumped, self._memory = verdict.implausible, verdict.jumped, verdict.memory
        found: list[Hypothesis | None] = [
            _independent(snapshot, prior, fit.state if fit and agree else None)
        ]
        if fit is not None and suspicious:
            found.append(coordinated.along_the_jacobian(snapshot, prior))
            if fit.passes(1e-9):
                found.append(coordinated.another_state(snapshot, prior, fit.state))
                found.append(
                    coordinated.another_power_flow(
                        snapshot, prior, fit.state, self.model.power_flow
                    )
                )
        estimate = self._average(snapshot, found)
        estimate.alarm |= suspicious or jumped
        if estimate.deviation is not None and suspicious:
            before = prediction.spread * prediction.errors.state_variance
            if np.median(estimate.deviation**2 / before) > _LEARNT_NOTHING:
                estimate.status = Status.PRIOR_FALLBACK
        return estimate

    def solve_unobservable(self, snapshot: Snapshot) -> SnapshotEstimate:
        estimate = self._average(snapshot, [_independent(snapshot, self._prior(snapshot), None)])
        if not estimate.status.failed:
            estimate.status = Status.PRIOR_CARRIED
            estimate.alarm = bool((estimate.score > 1 - self.options.false_alarm_rate).any())
        return estimate

    def _prior(self, snapshot: Snapshot) -> mixture.StatePrior:
        prediction, rows = snapshot.prediction, self.model.power_flow.rows
        return mixture.StatePrior(
            rows, prediction.setpoints, prediction.errors.precision, prediction.spread
        )

    def _average(self, snapshot: Snapshot, found: list[Hypothesis | None]) -> SnapshotEstimate:
        """The first explanation is the independent one."""
        usable = [
            (rank, one) for rank, one in enumerate(found) if one and np.isfinite(one.evidence)
        ]
        if not usable:
            return self.failure(snapshot, Status.SOLVER_FAILED)
        logs = [one.evidence + _COORDINATED_LOG_ODDS * (rank > 0) for rank, one in usable]
        best = coordinated.blend([one for _, one in usable], np.array(logs))
        score, deviation = best.p_false.clip(0, 1), np.sqrt(best.variance.clip(0))
        return SnapshotEstimate(best.state, Status.OK, score, score > 0.5, False, deviation)


def _coherent_fit(snapshot: Snapshot) -> Fit | None:
    """Least squares, unless one linear step shows that the readings are far from every state's."""
    start, weights = snapshot.prediction.state, snapshot.sigma**-2
    before, after = unexplained(snapshot.rows, snapshot.readings, weights, start)
    if not after <= 0.03 * before + chi_square(1 - 1e-9, len(weights)):
        return None
    return least_squares(snapshot.rows, snapshot.readings, weights, start, tolerance=1e-6)


def _independent(
    snapshot: Snapshot, prior: mixture.StatePrior, agreed: Floats | None
) -> Hypothesis:
    """From the state that the meters agree on, with all of them honest; else from the prior."""
    prediction, sigma, readings = snapshot.prediction, snapshot.sigma, snapshot.readings
    expected, deviation = prediction.mean[snapshot.present], prediction.deviation[snapshot.present]
    miss = np.abs(readings - expected)
    errors = np.maximum(np.hypot(expected, deviation)[:, None] * _SHARES, sigma[:, None] * _SIGMAS)
    errors[:, -1] = np.maximum(errors[:, -1], miss)  # the widest class has no bound
    order = np.argsort(miss / deviation)  # the likeliest honest meter speaks first
    order = order[~snapshot.virtual[order]]
    if agreed is None:
        classes = np.where(miss < deviation, 1, len(_SHARES) - 1) * ~snapshot.virtual
        start, sweeps = prediction.state, _SWEEPS
    else:
        classes, start, sweeps = np.zeros(len(sigma), dtype=np.int64), agreed, _QUIET_SWEEPS
    plausible = int((miss[order] < _PLAUSIBLE * deviation[order]).sum())
    draws = _draws(len(snapshot.present) * int(_SWEEPS.sum()))
    return Hypothesis(
        *mixture.sample(
            snapshot.rows,
            readings,
            errors**2,
            order,
            plausible,
            classes,
            prior,
            start,
            sweeps,
            draws,
        )
    )


@cache
def _draws(size: int) -> Floats:
    """The same for every snapshot, so that an estimate depends on its input alone."""
    return generator("bayes").random(size)
