"""Tests of readings that agree with each other, and yet may not be true.

They are the statistics of `priors.alarm_statistics`, computed from sparse factors. Their
thresholds come from the prior's history.
"""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.estimators.base import Snapshot
from resest_core.estimators.bayes.accounts import Account
from resest_core.estimators.bayes.events import deviations
from resest_core.estimators.bayes.fitting.equations import evaluate
from resest_core.estimators.bayes.fitting.problem import Problem
from resest_core.estimators.bayes.fitting.structure import Structure
from resest_core.linalg import ldl
from resest_core.linalg.factor_analysis import Factors
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse
from resest_core.linalg.statistics import chi_square
from resest_core.priors import alarm_statistics
from resest_core.priors.prediction import Calibration, quantile

# Shares of the false-alarm rate; `accounts` has the others. All sum to less than one, since a
# threshold that is read from the far tail of a month's history is passed more often after it.
_STANDING, _SUDDEN = 0.05, 0.3
_BOTH = 4.0  # in χ², by which a transfer must beat a change of one load; a round choice
_ALONE = 0.55  # of a transfer's z-score, one of its loads has, unless their errors move together
MATERIAL, CLEAR = 0.005, 4.0  # half of a failure's error; a silent failure's deviations

Memory = tuple[tuple[int, Floats], ...]  # the recent times, and their set-points' residuals


class Transfer(NamedTuple):
    """Load that seems to have moved between two set-points; or to have changed at just one."""

    setpoints: tuple[int, ...]
    sudden: bool


class Linear(NamedTuple):
    """The linearised equations under one choice of weights."""

    jacobian: Sparse
    factors: Floats
    weights: Floats
    variance: Floats  # of each unknown
    leverage: Floats  # the variance of each equation's value


def linear_of(pattern: ldl.Pattern, jacobian: Sparse, weights: Floats) -> Linear:
    factors = ldl.factorise(pattern, jacobian, weights)
    return Linear(jacobian, factors, weights, *ldl.variances(pattern, jacobian, factors))


def limits(structure: Structure, calibration: Calibration, rate: float) -> tuple[float, float]:
    """Of a standing and of a sudden transfer; infinite where there is no such test."""
    if not len(calibration.transfer) or len(structure.loads) < 2:
        return np.inf, np.inf
    # A short history cannot show a far quantile, so the Gaussian's is the least that is taken.
    least = chi_square(1 - _SUDDEN * rate / len(structure.loads) ** 2 * 2, 1) ** 0.5
    sudden = quantile(calibration.jump, 1 - _SUDDEN * rate) if len(calibration.jump) else np.inf
    return max(least, quantile(calibration.transfer, 1 - _STANDING * rate)), max(least, sudden)


def quick_weights(problem: Problem, sudden: Factors, weights: Floats) -> Floats:
    """`weights`, with the set-points' ordinary ones as they are for a change in half an hour."""
    quick, rows = weights.copy(), problem.setpoints
    kept = (weights != problem.narrow)[rows] | problem.structure.extra
    quick[rows] = np.where(kept, weights[rows], problem.structure.padded(1 / sudden.own))
    return quick


def transfers(
    account: Account, snapshot: Snapshot, released: Bools, memory: Memory, rate: float
) -> tuple[list[Transfer], Memory]:
    """Against the prior, and against the last half hour. The equations that are `released` show
    an event already, and take no part."""
    problem, fit, errors = account.problem, account.least_squares, snapshot.prediction.errors
    rows, pattern = problem.setpoints, problem.pattern
    loads = rows.start + problem.structure.loads
    standing_limit, sudden_limit = limits(problem.structure, errors.calibration, rate)
    if np.isinf(standing_limit):
        return [], ()
    residual, found = np.zeros(len(released)), []
    residual[rows] = deviations(problem, fit)
    weights = np.where(released, 1 / problem.mixtures.variances[:, -1], problem.narrow)
    standing = linear_of(pattern, fit.jacobian, weights)
    size, pair, alone = largest(pattern, standing, residual, loads)
    if size > standing_limit:
        found.append(_transfer(size, pair - rows.start, alone, False))

    now = snapshot.seconds
    memory = memory[-alarm_statistics.MEMORY_INTERVALS :]
    memory = tuple(past for past in memory if 0 < now - past[0] <= alarm_statistics.MEMORY_SECONDS)
    if memory and np.isfinite(sudden_limit):
        recent, sudden = np.array([past[1] for past in memory]), errors.jump_factors
        jacobian = evaluate(problem.with_loadings(sudden.loadings).equations, fit.unknowns)[1]
        quick = linear_of(pattern, jacobian, quick_weights(problem, sudden, weights))
        size, pair, alone = largest(
            pattern, quick, alarm_statistics.change(residual, recent), loads
        )
        if size > sudden_limit:
            # One that leads towards the prior is an attack's end, or that of a true excursion.
            away = _weigh(pattern, standing, residual + recent.mean(axis=0))
            if away[pair[0]] > away[pair[1]]:
                found.append(_transfer(size, pair - rows.start, alone, True))
    return found, memory if released.any() else (*memory, (now, residual))


def _transfer(size: float, pair: Ints, alone: Floats, sudden: bool) -> Transfer:
    one = int(np.argmax(np.abs(alone)))
    both = size**2 - alone[one] ** 2 > _BOTH
    return Transfer(tuple(pair.tolist()) if both else (int(pair[one]),), sudden)


@kernel
def _weigh(pattern: ldl.Pattern, linear: Linear, residual: Floats) -> Floats:
    """(W⁻¹ + the meters' noise in the set-points)⁻¹ r, by Woodbury's identity."""
    jacobian, factors, weights, _, _ = linear
    return weights * ldl.projected(pattern, jacobian, factors, weights, residual)


@kernel
def exceeds(
    pattern: ldl.Pattern, linear: Linear, residual: Floats, loads: Ints, limit: float
) -> bool:
    """Whether the `largest` transfer does. It is not sought while no load is unusual by itself."""
    gradient, weights, worst = _weigh(pattern, linear, residual), linear.weights, 0.0
    for i in loads:
        own = weights[i] - weights[i] ** 2 * linear.leverage[i]
        worst = max(worst, gradient[i] ** 2 / max(own, 1e-12))
    return worst > (_ALONE * limit) ** 2 and largest(pattern, linear, residual, loads)[0] > limit


@kernel
def largest(
    pattern: ldl.Pattern, linear: Linear, residual: Floats, loads: Ints
) -> tuple[float, Ints, Floats]:
    """The largest z-score of a transfer, the loads that gain and lose, and their own z-scores."""
    gradient, weights = _weigh(pattern, linear, residual), linear.weights
    own = weights - weights * weights * linear.leverage
    scores, tried = np.zeros(len(own)), np.zeros(len(own), dtype=np.bool_)
    for i in loads:
        scores[i] = gradient[i] / np.sqrt(max(own[i], 1e-12))
    size, pair, alone = 0.0, loads[:2].copy(), np.zeros(2)
    for _ in range(min(alarm_statistics.SOURCES, len(loads))):
        a = -1
        for i in loads:
            a = i if not tried[i] and (a < 0 or abs(scores[i]) > abs(scores[a])) else a
        unit = np.zeros(len(own))
        unit[a], tried[a] = 1.0, True
        cross = _weigh(pattern, linear, unit)
        for b in loads:
            score = (gradient[a] - gradient[b]) / np.sqrt(
                max(own[a] + own[b] - 2 * cross[b], 1e-12)
            )
            if abs(score) > size and b != a:
                size = abs(score)
                pair[0], pair[1] = (a, b) if score > 0 else (b, a)
    alone[0], alone[1] = scores[pair[0]], scores[pair[1]]
    return size, pair, alone
