"""Parallel expectation propagation (Minka 2001) for equations whose errors are mixtures.

Equation i has the error eᵢ ~ Σₖ πₖ N(0, vᵢₖ). The shares π belong to its group and have a
Dirichlet prior, so they are learnt from the snapshot as far as that prior lets them be. Each
mixture is stood in for by a Gaussian *site*, exp(νe − ½τe²). An iteration linearises, solves the
least-squares problem of the sites, and fits each site again against its *cavity*: what all the
other equations predict for its error.
"""

import math
from typing import NamedTuple

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.estimators.bayes.fitting.equations import Equations, evaluate
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.jit import inline, kernel
from resest_core.linalg.sparse import Sparse, dot, longest, times, transposed_times
from resest_core.measurement.gauss_newton import LONGEST_STEP

ABSENT = -1  # the group of an equation that says nothing, such as a silent meter's
CLASSES = 4
# These were chosen on the twin's days of 2017 and June 2018.
_DAMPING = 0.6  # the share of a site's change that is taken; more makes neighbours oscillate
SETTLED = 0.1  # the change of a site, in standard deviations, at which to stop
_UNSETTLED = 1.0  # above this change, the sites' own evidence can be far too high
_RESTLESS = 12  # iterations, after which a site that still moves matches only the mean
_LAST = 4  # and in so many before the limit
_LINEAR = 0.05  # per unit or radians: after a longer step, the cavities mean nothing
_PATIENCE = 4  # long steps, after which the sites move anyway: false meters may be the cause
# These follow from the arithmetic.
_CONVERGED = 1e-3  # a step whose square no meter can see
_CRITICAL = 1e-9  # the least share of an equation's variance that the others are taken to leave


class Mixtures(NamedTuple):
    targets: Floats
    variances: Floats  # (equations, classes), the narrowest first and the widest last
    group: Ints
    concentration: Floats  # (groups, classes); zero for a class that the group lacks


class Posterior(NamedTuple):
    unknowns: Floats
    variance: Floats
    precision: Floats  # τ of each site
    shift: Floats  # ν
    classes: Floats  # the probability of each, (equations, classes)
    shares: Floats  # π, (groups, classes)
    residuals: Floats  # each error's mean
    leverage: Floats  # and its variance
    misses: Floats  # the same two of its cavity
    spreads: Floats
    jacobian: Sparse
    factors: Floats  # of the gain matrix
    evidence: float  # its logarithm; NaN if the arithmetic failed


@inline
def log_density(
    miss: float, spread: float, variances: Floats, shares: Floats, out: Floats
) -> float:
    """log Σₖ πₖ N(miss; spread + vₖ), less ½ log 2π. Leaves the classes' probabilities in `out`."""
    total, least = weigh_classes(miss, spread, variances, shares, out)
    return np.log(total) - least


@inline
def weigh_classes(
    miss: float, spread: float, variances: Floats, shares: Floats, out: Floats
) -> tuple[float, float]:
    """The same without the logarithm: the density is the first result over e^(the second)."""
    least, total = np.inf, 0.0
    for k in range(CLASSES):
        out[k] = 0.5 * miss * miss / (spread + variances[k]) if shares[k] > 0 else np.inf
        least = min(least, out[k])
    for k in range(CLASSES):
        excess = out[k] - least
        out[k] = shares[k] * _decay(excess) / np.sqrt(spread + variances[k]) if excess < 60 else 0
        total += out[k]
    for k in range(CLASSES):
        out[k] /= total
    return total, least


@inline
def _decay(x: float) -> float:
    """e^-x. The wide classes mostly have a small x, where the series is exact to 1e-8."""
    return 1 - x * (1 - x * (0.5 - x * (1 / 6 - x / 24))) if x < 0.06 else np.exp(-x)


@inline
def cavity(residual: float, leverage: float, precision: float, shift: float) -> tuple[float, float]:
    """The mean and the variance of an equation's error, without its own site."""
    left = max(1 - precision * leverage, _CRITICAL)
    return (residual - shift * leverage) / left, max(leverage, 1e-30) / left


@kernel
def propagate(
    equations: Equations,
    pattern: ldl.Pattern,
    mixtures: Mixtures,
    start: Floats,
    precision: Floats,
    shift: Floats,
    shares: Floats,
    iterations: int,
    frozen: bool,
    settled: float,
) -> Posterior:
    """Iterate from the given sites and shares. With the sites `frozen`, this is Gauss-Newton.

    The evidence is −½ log det G, plus for each equation the log density of its cavity under the
    mixture, less what the site made of that cavity. All fits of a snapshot lack the same constant.
    """
    targets, variances, group, concentration = mixtures
    unknowns, precision, shift, shares = start.copy(), precision.copy(), shift.copy(), shares.copy()
    classes, now = np.zeros(variances.shape), np.empty(shares.shape[1])
    matched, matched_shift = precision.copy(), shift.copy()
    misses, spreads = np.zeros(len(group)), np.ones(len(group))
    density, exponent = np.ones(len(group)), np.zeros(len(group))
    restless = np.zeros(len(group), dtype=np.bool_)
    iteration, waited, misfit = 0, 0, np.inf
    while True:
        iteration += 1
        values, jacobian = evaluate(equations, unknowns)
        residuals = targets - values
        ac.wrap(equations.rows.rows.kind, residuals)
        factors = ldl.factorise(pattern, jacobian, precision)
        gradient = transposed_times(jacobian, precision * residuals - shift)
        step = ldl.solve(pattern, factors, gradient)
        size = longest(step[: equations.n_states])
        if equations.first_shift < len(step):
            size = max(size, longest(step[equations.first_shift :][: equations.n_states]))
        step *= min(1.0, LONGEST_STEP / size) if iterations > 1 else 1.0
        unknowns += step
        residuals -= times(jacobian, step)
        last = iteration >= iterations or np.isnan(size)
        waited += 1
        if frozen:  # a misfit that has stopped falling, far above its mean, will not pass a test
            before, misfit = misfit, dot(precision * residuals, residuals)
            last |= misfit > max(0.7 * before, 10.0 * len(group))
        if not last and (size > _CONVERGED if frozen else size > _LINEAR and waited < _PATIENCE):
            continue
        waited = 0
        variance, leverage = ldl.variances(pattern, jacobian, factors)
        counts, change = concentration.copy(), 0.0
        for i in range(len(group)):
            if group[i] == ABSENT:
                continue
            miss, spread = cavity(residuals[i], leverage[i], precision[i], shift[i])
            misses[i], spreads[i] = miss, spread
            density[i], exponent[i] = weigh_classes(
                miss, spread, variances[i], shares[group[i]], now
            )
            mean, square, within, widest = 0.0, 0.0, 0.0, 0.0
            for k in range(CLASSES):
                kept = variances[i, k] / (spread + variances[i, k])
                mean += now[k] * kept * miss
                square += now[k] * kept * (spread + kept * miss * miss)
                within += now[k] * kept * spread
                counts[group[i], k] += now[k]
                classes[i, k] = now[k]
                widest = variances[i, k] if concentration[group[i], k] > 0 else widest
            tilted = max(within if restless[i] else square - mean * mean, 1e-30)
            # A site that would widen its cavity is left flat, and only moves the mean.
            matched[i] = min(max(1 / tilted - 1 / spread, 1 / widest), 1 / variances[i, 0])
            matched_shift[i] = mean * matched[i] + (mean - miss) / spread
            stated = spread / (1 + matched[i] * spread)
            unsettled = max(
                abs(mean - residuals[i]) / np.sqrt(stated),
                0.3 * abs(matched[i] - precision[i]) * stated,
            )
            restless[i] |= iteration >= min(_RESTLESS, iterations - _LAST) and unsettled > SETTLED
            change = max(change, unsettled)
        if last or frozen or (change < settled and size < _CONVERGED):
            evidence = volume = -0.5 * ldl.log_determinant(pattern, factors)
            for i in range(len(group)):
                if group[i] != ABSENT:
                    evidence += np.log(density[i] * np.sqrt(1 + precision[i] * spreads[i]))
                    evidence += 0.5 * (residuals[i] - misses[i]) ** 2 / spreads[i] - exponent[i]
            if change > _UNSETTLED:
                evidence = _lower_bound(mixtures, shares, residuals, leverage, precision) + volume
            evidence += _learning(concentration, counts, shares) if size <= _LINEAR else np.nan
            return Posterior(
                unknowns,
                variance,
                precision,
                shift,
                classes,
                shares,
                residuals,
                leverage,
                misses,
                spreads,
                jacobian,
                factors,
                evidence,
            )
        for i in range(len(group)):
            precision[i] += _DAMPING * (matched[i] - precision[i])
            shift[i] += _DAMPING * (matched_shift[i] - shift[i])
        for g in range(len(shares)):
            for k in range(len(now)):
                shares[g, k] = counts[g, k] / counts[g].sum()


@kernel
def _lower_bound(
    mixtures: Mixtures, shares: Floats, residuals: Floats, leverage: Floats, precision: Floats
) -> float:
    """Jensen's bound on the evidence, but for the volume. It holds however poor the sites are."""
    total, out = 0.0, np.empty(shares.shape[1])
    for i in range(len(residuals)):
        if mixtures.group[i] != ABSENT:
            miss, own = np.sqrt(residuals[i] ** 2 + leverage[i]), shares[mixtures.group[i]]
            total += log_density(miss, 0.0, mixtures.variances[i], own, out)
            total += 0.5 * precision[i] * leverage[i]
    return total


@kernel
def _learning(concentration: Floats, counts: Floats, shares: Floats) -> float:
    """What the evidence changes by when the shares are integrated out, and not taken as given."""
    total = 0.0
    for g in range(len(shares)):
        total += math.lgamma(concentration[g].sum()) - math.lgamma(counts[g].sum())
        for k in range(shares.shape[1]):
            if concentration[g, k] > 0:
                total += math.lgamma(counts[g, k]) - math.lgamma(concentration[g, k])
                total -= (counts[g, k] - concentration[g, k]) * np.log(shares[g, k])
    return total


@kernel
def log_densities(
    mixtures: Mixtures, shares: Floats, equations: Ints, misses: Floats, spreads: Floats
) -> Floats:
    """`log_density` of each miss, under the mixture of its equation."""
    logs, out = np.zeros(len(equations)), np.empty(shares.shape[1])
    for k, i in enumerate(equations):
        if mixtures.group[i] != ABSENT:
            own = shares[mixtures.group[i]]
            logs[k] = log_density(misses[k], spreads[k], mixtures.variances[i], own, out)
    return logs
