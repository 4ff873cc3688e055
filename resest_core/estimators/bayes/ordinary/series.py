"""The short way over a run of snapshots, up to the first that it must give up."""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.estimators.bayes import alarm_tests
from resest_core.estimators.bayes.fitting import errors
from resest_core.estimators.bayes.fitting.errors import METER
from resest_core.estimators.bayes.ordinary import fits, signs
from resest_core.estimators.bayes.ordinary.reference import Reference
from resest_core.linalg import ldl
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import times, transposed_times
from resest_core.priors.alarm_statistics import MEMORY_INTERVALS, MEMORY_SECONDS

AGREE, SUM_FAILS, WORST_FAILS, UNSURE = range(4)  # what least squares says of the meters
# Chosen on the twin's days of 2017 and June 2018.
_GROSS = 8.0  # of the prior's deviations: no honest fit is tried with a reading that far off
_INCOHERENT = 0.3  # the least share of the misfit that false meters leave in least squares


class Given(NamedTuple):
    """A row for each snapshot: its time, its readings and the prior's prediction."""

    seconds: Ints
    readings: Floats
    state: Floats
    setpoints: Floats
    spread: Floats
    mean: Floats
    deviation: Floats


class Found(NamedTuple):
    state: Floats
    deviation: Floats
    score: Floats
    verdict: Ints


class Recent(NamedTuple):
    """The alarm's memory: the first `size[0]` rows, the oldest first."""

    seconds: Ints
    residuals: Floats
    size: Ints


@kernel
def run(
    reference: Reference, given: Given, first: int, recent: Recent, found: Found, sites: fits.Sites
) -> tuple[int, bool]:
    """Fill `found` from row `first` on. Returns the row at which it stopped, and whether its only
    reason was that the fit in `sites` shows an event."""
    m, n = given.readings.shape[1], given.state.shape[1]
    start = np.zeros(reference.equations.first_shift)
    for t in range(first, len(given.seconds)):
        gross = _prepare(reference, given, t, start)
        verdict = UNSURE
        if not gross:
            fit = fits.honest_fit(reference, start)
            verdict = _verdict(reference, fit, given.seconds[t], recent, np.bool_(False))
        if verdict != AGREE:
            if not gross and verdict == UNSURE:
                return t, False
            mean, deviation = given.mean[t], given.deviation[t]
            fit = fits.robust_fit(reference, start, mean, deviation, sites)
            verdict = _verdict(reference, fit, given.seconds[t], recent, np.bool_(True))
            if verdict == UNSURE or signs.could_hide_event(reference, fit, mean, deviation):
                return t, False
            if signs.eventful(reference, fit):
                return t, True
        for j in range(n):
            found.state[t, j], found.deviation[t, j] = fit.unknowns[j], np.sqrt(fit.variance[j])
        for i in range(m):
            p_false = min(fit.classes[i, 1] + fit.classes[i, 2] + fit.classes[i, 3], 1.0)
            found.score[t, i] = p_false if np.isfinite(given.readings[t, i]) else np.nan
        found.verdict[t] = verdict
    return len(given.seconds), False


@kernel
def _prepare(reference: Reference, given: Given, t: int, start: Floats) -> bool:
    """Write snapshot t into the reference's equations. Returns whether a reading is grossly off."""
    readings, mean, deviation = given.readings[t], given.mean[t], given.deviation[t]
    errors.fill(
        reference.sizes,
        readings,
        mean,
        deviation,
        given.setpoints[t],
        given.spread[t] * reference.own,
        reference.mixtures,
    )
    loadings, values = reference.loadings, reference.equations.linear.values
    scale, width = -np.sqrt(given.spread[t]), loadings.shape[1] + 1
    for j in range(given.state.shape[1]):
        start[j] = given.state[t, j]
        for k in range(width - 1):
            values[j * width + k] = scale * loadings[j, k]
        values[j * width + width - 1] = -given.setpoints[t, j] * reference.sizes.power[j]
    gross = False
    for i in range(len(readings)):
        gross |= abs(readings[i] - mean[i]) > _GROSS * deviation[i]
    return gross


@kernel
def _verdict(
    reference: Reference, fit: fits.Fit, now: int, recent: Recent, robust: np.bool_
) -> int:
    """AGREE only of an honest fit that passes every test. It is then remembered."""
    plain, limits, group = reference.plain, reference.limits, reference.mixtures.group
    m, n = len(reference.branch), len(reference.reach)
    gradient = transposed_times(plain.jacobian, plain.weights * fit.residuals)
    step = ldl.solve(reference.pattern, plain.factors, gradient)
    left = fit.residuals - times(plain.jacobian, step)
    before, total, worst, flagged = 0.0, 0.0, 0.0, False
    for i in range(m):
        square = plain.weights[i] * left[i] ** 2
        before, total = before + plain.weights[i] * fit.residuals[i] ** 2, total + square
        if group[i] == METER:
            worst = max(worst, square / max(1 - plain.weights[i] * plain.leverage[i], 1e-6))
            flagged |= fit.classes[i, 0] < 0.5
    verdict = SUM_FAILS if total > limits.total else WORST_FAILS if worst > limits.worst else AGREE
    if robust:
        unsure = verdict == AGREE or not flagged or total < _INCOHERENT * before
        return UNSURE if unsure or not fit.settled else verdict
    if verdict != AGREE:
        return verdict
    if flagged or not fit.settled or signs.eventful(reference, fit):
        return UNSURE
    for j in range(len(reference.own)):
        if step[j] ** 2 > max(alarm_tests.MATERIAL**2, alarm_tests.CLEAR**2 * plain.variance[j]):
            return UNSURE
    deviations = np.zeros(len(group))
    of_fit, of_step = times(reference.equations.linear, fit.unknowns), times(plain.jacobian, step)
    by_factors = times(reference.linear, step)
    for i in range(m, m + n):
        deviations[i] = of_step[i] - by_factors[i] - fit.residuals[i] - of_fit[i]
    return AGREE if _no_transfer(reference, deviations, now, recent) else UNSURE


@kernel
def _no_transfer(reference: Reference, deviations: Floats, now: int, recent: Recent) -> bool:
    """The tests of `alarm_tests`."""
    limits, honest, quick = reference.limits, reference.honest, reference.quick
    if not np.isfinite(limits.standing):
        return True
    if alarm_tests.exceeds(reference.pattern, honest, deviations, reference.loads, limits.standing):
        return False
    seconds, residuals, size = recent
    kept, change = 0, deviations.copy()
    for k in range(max(size[0] - MEMORY_INTERVALS, 0), size[0]):
        if 0 < now - seconds[k] <= MEMORY_SECONDS:
            seconds[kept] = seconds[k]
            for i in range(len(change) * (k != kept)):
                residuals[kept, i] = residuals[k, i]
            kept += 1
    size[0] = kept
    if kept and np.isfinite(limits.sudden):
        for k in range(kept):
            for i in range(len(change)):
                change[i] -= residuals[k, i] / kept
        change *= np.sqrt(kept / (kept + 1))
        if alarm_tests.exceeds(reference.pattern, quick, change, reference.loads, limits.sudden):
            return False
    for i in range(len(change)):
        residuals[kept, i] = deviations[i]
    seconds[kept], size[0] = now, kept + 1
    return True
