"""The short way's two fits."""

from typing import Any, NamedTuple

import numpy as np

from resest_core.array_types import Floats
from resest_core.estimators.bayes.fitting import errors, propagation
from resest_core.estimators.bayes.fitting.equations import evaluate
from resest_core.estimators.bayes.fitting.errors import METER
from resest_core.estimators.bayes.fitting.propagation import ABSENT, CLASSES
from resest_core.estimators.bayes.ordinary.reference import Reference
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse, longest, times, transposed_times
from resest_core.measurement.gauss_newton import LONGEST_STEP

# Chosen on the twin's days of 2017 and June 2018, so that the hypotheses agree with what passes.
_NEAR = 0.03  # per unit or radians: after a longer step, the factors are computed again
_CONVERGED = 2e-4  # the step after it is a fiftieth of that
_SETTLED, _HONEST_ITERATIONS = 0.35, 12
_ROOM = np.zeros(len(errors.SHARES))  # the share of a jump's variance that a first site allows
_ROOM[errors.SETPOINT], _ROOM[errors.TAP] = 0.002, 0.05


class Sites(NamedTuple):
    """Where the last fit ended. An honest one leaves `precision` and `shift` alone."""

    unknowns: Floats
    precision: Floats
    shift: Floats
    shares: Floats


class Fit(NamedTuple):
    unknowns: Floats
    variance: Floats
    residuals: Floats
    misses: Floats
    spreads: Floats
    classes: Floats
    shares: Floats
    jacobian: Sparse
    factors: Floats
    settled: bool


@kernel
def honest_fit(reference: Reference, start: Floats) -> Fit:
    """Every equation in its narrowest class. Gauss-Newton keeps its factors while that serves."""
    equations, pattern = reference.equations, reference.pattern
    targets, variances, group, concentration = reference.mixtures
    weights, counts = np.zeros(len(group)), concentration.copy()
    for i in range(len(group)):
        if group[i] != ABSENT:
            weights[i] = 1 / variances[i, 0]
            counts[group[i], 0] += 0.95 if group[i] != METER else 1.0
            counts[group[i], 1] += 0.045 * (concentration[group[i], 1] > 1)
    unknowns, size, travelled = start.copy(), np.inf, np.inf
    factors, step = start, start
    values, factored = evaluate(equations, unknowns)
    jacobian, residuals = factored, values
    for iteration in range(_HONEST_ITERATIONS):
        if iteration:
            values, jacobian = evaluate(equations, unknowns)
        residuals, before = targets - values, size
        ac.wrap(equations.rows.rows.kind, residuals)
        gradient = transposed_times(jacobian, weights * residuals)
        for fresh in range(int(travelled > _NEAR), 2):
            if fresh:
                factored, factors, travelled = (
                    jacobian,
                    ldl.factorise(pattern, jacobian, weights),
                    0.0,
                )
            step = ldl.solve(pattern, factors, gradient)
            size = longest(step[: equations.n_states])
            if size < 0.2 * before:
                break
        step *= min(1.0, LONGEST_STEP / size)
        unknowns, travelled = unknowns + step, travelled + size
        if not size > _CONVERGED:
            break
    residuals -= times(jacobian, step)
    variance, leverage = ldl.variances(pattern, factored, factors)
    misses, spreads, classes = np.zeros(len(group)), np.ones(len(group)), np.zeros(variances.shape)
    for g in range(len(counts)):
        total = counts[g].sum()
        for k in range(CLASSES):
            counts[g, k] /= total
    for i in range(len(group)):
        if group[i] != ABSENT:
            miss, spread = propagation.cavity(residuals[i], leverage[i], weights[i], 0.0)
            propagation.weigh_classes(miss, spread, variances[i], counts[group[i]], classes[i])
            misses[i], spreads[i] = miss, spread
    return Fit(
        unknowns,
        variance,
        residuals,
        misses,
        spreads,
        classes,
        counts,
        factored,
        factors,
        size <= _CONVERGED,
    )


@kernel
def robust_fit(
    reference: Reference, start: Floats, mean: Floats, deviation: Floats, sites: Sites
) -> Fit:
    """Expectation propagation, from the sites that the prior alone gives the meters."""
    targets, variances, group, _ = reference.mixtures
    precision, shift, now = np.zeros(len(group)), np.zeros(len(group)), np.empty(CLASSES)
    for i in range(len(group)):
        if group[i] == METER:
            miss, spread = targets[i] - mean[i], max(deviation[i] ** 2 - variances[i, 0], 0.0)
            propagation.weigh_classes(miss, spread, variances[i], errors.SUSPICIOUS[METER], now)
            wide = spread + variances[i, 0] + (1 - now[0]) * variances[i, 3] * (now[0] < 0.5)
            precision[i] = 1 / wide
        elif group[i] != ABSENT:
            precision[i] = 1 / (variances[i, 0] + _ROOM[group[i]] * variances[i, 2])
    frozen: Any = np.bool_(False)  # a literal would make Numba compile `propagate` a second time
    found = propagation.propagate(
        reference.equations,
        reference.pattern,
        reference.mixtures,
        start,
        precision,
        shift,
        np.copy(errors.SUSPICIOUS),
        reference.iterations,
        frozen,
        _SETTLED,
    )
    for i in range(len(group)):
        sites.precision[i], sites.shift[i] = found.precision[i], found.shift[i]
    return Fit(
        found.unknowns,
        found.variance,
        found.residuals,
        found.misses,
        found.spreads,
        found.classes,
        found.shares,
        found.jacobian,
        found.factors,
        bool(np.isfinite(found.evidence)),
    )


@kernel
def keep(fit: Fit, sites: Sites) -> None:
    for j in range(len(fit.unknowns)):
        sites.unknowns[j] = fit.unknowns[j]
    for g in range(len(fit.shares)):
        for k in range(CLASSES):
            sites.shares[g, k] = fit.shares[g, k]
