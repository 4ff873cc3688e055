"""Gauss-Newton weighted least squares, and removal of the largest normalised residuals."""

import numpy as np

from resest_core.array_types import Bools, Floats
from resest_core.grid import ac
from resest_core.linalg import ldl
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse, dot, longest, times, transposed_times
from resest_core.measurement.branches import Network, linearise

# Round choices, as are the limit on iterations and the rule for refactorising below.
LONGEST_STEP = 0.5  # per unit or radians
_CRITICAL = 1e-6  # the share of a meter's variance left in its residual, if nothing checks it
_MOST_UPDATES = 48  # by rank one, before the factors are computed afresh


@kernel
def residuals_at(network: Network, readings: Floats, state: Floats) -> tuple[Floats, Sparse]:
    """y − h(x), and H(x)."""
    h, jacobian = linearise(network, state)
    residuals = readings - h
    ac.wrap(network.rows.kind, residuals)
    return residuals, jacobian


@kernel
def gauss_newton(
    network: Network,
    pattern: ldl.Pattern,
    readings: Floats,
    weights: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, Sparse, bool]:
    """Minimise Σ w (y − h(x))². Returns x, the residuals, H and whether it converged."""
    state, size, share = start.copy(), np.inf, 1.0
    factors: Floats = np.empty(0)
    step: Floats = np.empty(0)
    kinked = network.rows.kind.max() >= ac.CURRENT
    for iteration in range(50):
        residuals, jacobian = residuals_at(network, readings, state)
        gradient, before = transposed_times(jacobian, weights * residuals), size
        # An old factor leaves the solution where it is, and serves while the steps shrink fast.
        for fresh in range(int(before > 0.02), 2):
            if fresh:
                factors = ldl.factorise(pattern, jacobian, weights)
            step = ldl.solve(pattern, factors, gradient)
            size = longest(step)
            if size < 0.2 * before:
                break
        if np.isnan(size):
            break
        if size * share < tolerance:
            return state + share * step, residuals - share * times(jacobian, step), jacobian, True
        if kinked and iteration > 3 and 0.5 * before < size < 1e-3:
            share /= 2  # |I| has a corner at zero, around which full steps circle for ever
        state += step * min(share, LONGEST_STEP / size)
    residuals, jacobian = residuals_at(network, readings, state)
    return state, residuals, jacobian, False


@kernel
def normalised(residuals: Floats, weights: Floats, variances: Floats) -> Floats:
    """Each residual over its own standard deviation. Zero for a removed or critical meter."""
    scores = np.zeros(len(residuals))
    for i in range(len(scores)):
        left = 1 - weights[i] * variances[i]
        if left > _CRITICAL:
            scores[i] = abs(residuals[i]) * np.sqrt(weights[i] / left)
    return scores


@kernel
def fit_each(
    network: Network,
    pattern: ldl.Pattern,
    readings: Floats,
    weights: Floats,
    start: Floats,
    tolerance: float,
) -> tuple[Floats, Floats, Floats, Bools]:
    """For each row: x, the normalised residuals, the sum of squares and whether it converged."""
    states, scores = np.empty((len(readings), len(start))), np.empty(readings.shape)
    squares, converged = np.empty(len(readings)), np.empty(len(readings), dtype=np.bool_)
    targets = np.zeros(len(weights))
    for t in range(len(readings)):
        for i in range(readings.shape[1]):
            targets[i] = readings[t, i] if weights[i] else 0.0
        state, residuals, jacobian, converged[t] = gauss_newton(
            network, pattern, targets, weights, start, tolerance
        )
        variances = ldl.variances(pattern, jacobian, ldl.factorise(pattern, jacobian, weights))[1]
        own, squares[t] = (
            normalised(residuals, weights, variances),
            dot(weights * residuals, residuals),
        )
        for j in range(len(state)):
            states[t, j] = state[j]
        for i in range(readings.shape[1]):
            scores[t, i] = own[i] if weights[i] else np.nan
    return states, scores, squares, converged


@kernel
def remove_worst(
    network: Network,
    pattern: ldl.Pattern,
    readings: Floats,
    weights: Floats,
    suspect: Floats,
    state: Floats,
    threshold: float,
) -> int:
    """Zero the weight of the largest normalised residual in turn; return how many went.

    The fit follows by rank-one updates. It stops once the residuals have shrunk tenfold, since
    the state has then moved and the caller should linearise again. `suspect` is 1 where a row
    may be removed.
    """
    residuals, jacobian = residuals_at(network, readings, state)
    directions, steps = np.empty((_MOST_UPDATES, len(weights))), np.empty(_MOST_UPDATES)
    factors: Floats = np.empty(0)
    variances: Floats = np.empty(0)
    unit = np.zeros(len(weights))
    for removed in range(len(readings)):
        updates = removed % _MOST_UPDATES
        if updates == 0:
            factors = ldl.factorise(pattern, jacobian, weights)
            residuals = ldl.projected(pattern, jacobian, factors, weights, residuals)
            variances = ldl.variances(pattern, jacobian, factors)[1]
        scores = suspect * normalised(residuals, weights, variances)
        worst = int(np.argmax(scores))
        if not scores[worst] > threshold:
            return removed
        if removed == 0:
            threshold = max(threshold, scores[worst] / 10)
        # Column `worst` of HG⁻¹Hᵀ: from the factors, plus each update since.
        unit[worst] = 1.0
        column = times(jacobian, ldl.solve(pattern, factors, transposed_times(jacobian, unit)))
        for k in range(updates):
            multiple = steps[k] * directions[k, worst]
            for i in range(len(column)):
                column[i] += multiple * directions[k, i]
        steps[updates] = weights[worst] / (1 - weights[worst] * column[worst])
        moved = steps[updates] * residuals[worst]
        for i in range(len(column)):
            directions[updates, i] = column[i]
            residuals[i] += moved * column[i]
            variances[i] += steps[updates] * column[i] * column[i]
        weights[worst] = unit[worst] = 0.0
    return len(readings)
