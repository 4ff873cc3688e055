"""Gauss-Newton weighted least squares, and removal of the largest normalised residuals."""

import numpy as np

from resest_core.array_types import Floats
from resest_core.grid.ac import Rows, linearise
from resest_core.linalg import lapack
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import (
    Sparse,
    gain,
    reweigh,
    row_variances,
    times,
    transposed_times,
)

# Round choices, as are the limit on iterations and the rule for refactorising below.
_LONGEST_STEP = 0.5  # per unit or radians
_CRITICAL = 1e-6  # the share of a meter's variance left in its residual, if nothing checks it


@kernel
def gauss_newton(
    rows: Rows, readings: Floats, weights: Floats, start: Floats, tolerance: float
) -> tuple[Floats, Floats, bool]:
    """Minimise Σ w (y − h(x))². Returns x, the residuals and whether it converged."""
    state = start.copy()
    factored: Floats = np.empty((0, 0))
    size = np.inf
    for iteration in range(50):
        h, jacobian = linearise(rows, state)
        # An old factor slows the last steps a little, but leaves the solution where it is.
        if size > 0.02 or iteration % 6 == 5:
            factored = gain(jacobian, weights)
            if not lapack.factor(factored):
                break
        step = transposed_times(jacobian, weights * (readings - h))
        lapack.solve(factored, step)
        size = 0.0
        for value in step:
            size = max(size, abs(value))
        if size < tolerance:
            return state + step, readings - h - times(jacobian, step), np.isfinite(step.sum())
        state += step * min(1.0, _LONGEST_STEP / size)
    return state, readings - linearise(rows, state)[0], False


@kernel
def normalised(jacobian: Sparse, covariance: Floats, residuals: Floats, weights: Floats) -> Floats:
    """Each residual over its own standard deviation. Zero for a removed or critical meter."""
    leverage = row_variances(jacobian, covariance)
    scores = np.zeros(len(residuals))
    for i in range(len(scores)):
        left = 1 - weights[i] * leverage[i]
        if left > _CRITICAL:
            scores[i] = abs(residuals[i]) * np.sqrt(weights[i] / left)
    return scores


@kernel
def remove_worst(
    rows: Rows, readings: Floats, weights: Floats, suspect: Floats, state: Floats, threshold: float
) -> int:
    """Zero the weight of the largest normalised residual in turn; return how many went.

    The fit follows by rank-one updates. It stops once the residuals have shrunk tenfold, since
    the state has then moved and the caller should linearise again. `suspect` is 1 where a
    channel may be removed.
    """
    h, jacobian = linearise(rows, state)
    covariance = gain(jacobian, weights)
    if not lapack.factor(covariance):
        return 0
    step = transposed_times(jacobian, weights * (readings - h))
    lapack.solve(covariance, step)
    lapack.invert(covariance)
    for removed in range(len(readings)):
        residuals = readings - h - times(jacobian, step)
        scores = suspect * normalised(jacobian, covariance, residuals, weights)
        worst = int(np.argmax(scores))
        if not scores[worst] > threshold:
            return removed
        if removed == 0:
            threshold = max(threshold, scores[worst] / 10)
        reweigh(jacobian, worst, -weights[worst], residuals[worst], step, covariance)
        weights[worst] = 0.0
    return len(readings)
