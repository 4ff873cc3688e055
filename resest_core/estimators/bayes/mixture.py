"""A collapsed Gibbs sampler over which meters are false, and by roughly how much.

Meter i has the error N(0, vᵢₖ), where the class k = 0 is honest and the others are ever wider.
The classes' shares have a Dirichlet prior, so they are learnt from the snapshot. With the state
integrated out, a meter's class is drawn against what the prior and all the other meters predict
for it, and a change of class is a rank-one update of the state's Gaussian.
"""

import math
from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.estimators.bayes import deferred
from resest_core.estimators.bayes.rivals import challenge, held_out
from resest_core.grid.ac import Rows, linearise
from resest_core.linalg import lapack
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse, dot, gain, reweigh, row_variance, transposed_times

TAIL_DEGREES = 8.0  # the prior is Student's t: it errs widely more often than a Gaussian would
# On a large grid, a move between false classes that barely touches the state is left to the next
# linearisation: it would cost as much as any other update.
_LARGE, _NEGLIGIBLE = 80, 0.03
_CONCENTRATION = (1.0, 0.1, 0.1, 0.1)


class StatePrior(NamedTuple):
    """g(x) ~ t(setpoints, spread · precision⁻¹)."""

    rows: Rows
    setpoints: Floats
    precision: Floats
    spread: float


@kernel
def prior_terms(prior: StatePrior, state: Floats) -> tuple[Floats, Floats, float]:
    """The prior's precision and gradient in x at `state`, and its squared distance there."""
    g, flow = linearise(prior.rows, state)
    start, columns, values, n = flow
    precision, half, information = prior.precision, np.zeros((n, n)), np.zeros((n, n))
    error, pull = prior.setpoints - g, np.empty(n)
    for i in range(n):
        pull[i] = dot(precision[i], error) / prior.spread
        for k in range(start[i], start[i + 1]):
            column, value = columns[k], values[k] / prior.spread
            for j in range(n):
                half[column, j] += value * precision[i, j]
    half = half.T.copy()
    for i in range(n):
        for k in range(start[i], start[i + 1]):
            column, value = columns[k], values[k]
            for j in range(n):
                information[column, j] += value * half[i, j]
    return information, transposed_times(flow, pull), dot(pull, error)


@kernel
def log_prior(distance: float, n: int) -> float:
    return -0.5 * (TAIL_DEGREES + n) * np.log1p(distance / TAIL_DEGREES)


@kernel
def _sweep(
    jacobian: Sparse,
    residuals: Floats,
    variances: Floats,
    order: Ints,
    draws: Floats,
    classes: Ints,
    counts: Floats,
    step: Floats,
    covariance: Floats,
    p_false: Floats,
    busy: bool,
) -> None:
    """Draw each meter's class once, and add its probability of being false to `p_false`.

    In a `busy` sweep many classes change, and it pays to save up the updates.
    """
    odds, large = np.empty(len(counts)), len(step) >= _LARGE
    saved, along, n_saved = np.empty((deferred.CAPACITY, len(step))), np.empty(deferred.CAPACITY), 0
    for i in order:
        old, leverage = classes[i], row_variance(jacobian, i, covariance)
        if n_saved:
            leverage -= deferred.overstated(jacobian, i, saved, n_saved, along)
        residual, miss, doubt = held_out(
            jacobian, i, residuals[i], variances[i, old], step, leverage
        )
        counts[old] -= 1
        total = 0.0
        for k in range(len(counts)):
            variance = doubt + variances[i, k]
            exponent = 0.5 * miss * miss / variance
            odds[k] = counts[k] * np.exp(-exponent) / np.sqrt(variance) if exponent < 200 else 0.0
            total += odds[k]
        new, threshold = 0, draws[i] * total
        while new < len(counts) - 1 and threshold >= odds[new]:
            threshold -= odds[new]
            new += 1
        counts[new] += 1
        p_false[i] += 1 - odds[0] / total if total > 0 else 1.0
        if new != old:
            classes[i] = new
            change = 1 / variances[i, new] - 1 / variances[i, old]
            if large and min(old, new) > 0 and abs(change) * doubt <= _NEGLIGIBLE:
                continue
            if large and busy:
                n_saved = deferred.reweigh_later(
                    jacobian, i, change, residual, step, covariance, saved, n_saved, along
                )
            else:
                reweigh(jacobian, i, change, residual, step, covariance)
    if n_saved:
        lapack.subtract_gram(covariance, saved, n_saved)


@kernel
def sample(
    rows: Rows,
    readings: Floats,
    variances: Floats,
    order: Ints,
    plausible: int,
    classes: Ints,
    prior: StatePrior,
    start: Floats,
    sweeps: Ints,
    draws: Floats,
) -> tuple[Floats, Floats, Floats, float]:
    """Run sweeps[r] sweeps at the r-th linearisation, and average over the last of them.

    A sweep visits the meters of `order`; any others keep their class. At each new
    linearisation, the first `plausible` of them may `challenge` their neighbours.

    Returns the state's mean and variances, each meter's probability of being false, and the
    Laplace evidence of the final classes (NaN if a factorisation failed).
    """
    m, n = len(readings), len(start)
    state, counts, weights = start.copy(), np.array(_CONCENTRATION), np.empty(m)
    for i in order:
        counts[classes[i]] += 1
    variance, p_false, unexplained, drawn = np.zeros(n), np.zeros(m), 0.0, 0
    for stage in range(len(sweeps) + 1):
        h, jacobian = linearise(rows, state)
        residuals = readings - h
        for i in range(m):
            weights[i] = 1 / variances[i, classes[i]]
        information, pull, distance = prior_terms(prior, state)
        # The t's scale, by expectation-maximisation.
        scale = (TAIL_DEGREES + distance + unexplained) / (TAIL_DEGREES + n) if stage else 1.0
        covariance = gain(jacobian, weights)
        for i in range(n):
            for j in range(n):
                covariance[i, j] += information[i, j] / scale
        if not lapack.factor(covariance):
            break
        gradient = transposed_times(jacobian, weights * residuals) + pull / scale
        step = gradient.copy()
        lapack.solve(covariance, step)
        if stage == len(sweeps):
            evidence = log_prior(distance, n) + 0.5 * dot(gradient, step)
            for i in range(m):
                evidence += 0.5 * (np.log(weights[i]) - weights[i] * residuals[i] ** 2)
            for j in range(n):
                evidence -= np.log(covariance[j, j])
            for k in range(len(counts)):
                evidence += math.lgamma(counts[k]) - math.lgamma(_CONCENTRATION[k])
            evidence -= math.lgamma(counts.sum()) - math.lgamma(sum(_CONCENTRATION))
            return state, variance, p_false / sweeps[-1], evidence
        lapack.invert(covariance)
        if stage:
            challenge(
                jacobian, residuals, variances, order, plausible, classes, counts, step, covariance
            )
        mean, variance, p_false = np.zeros(n), np.zeros(n), np.zeros(m)
        for _ in range(sweeps[stage]):
            drawn += 1
            uniform = draws[drawn * m - m : drawn * m]
            _sweep(
                jacobian,
                residuals,
                variances,
                order,
                uniform,
                classes,
                counts,
                step,
                covariance,
                p_false,
                stage == 0,
            )
            for j in range(n):
                mean[j] += step[j] / sweeps[stage]
                variance[j] += (covariance[j, j] + step[j] ** 2) / sweeps[stage]
        variance -= mean * mean
        unexplained = 0.0
        for i in range(n):
            unexplained += 2 * dot(information[i, :i], covariance[i, :i])
            unexplained += information[i, i] * covariance[i, i]
        state += mean if stage == len(sweeps) - 1 else step
    return state, variance, p_false, np.nan
