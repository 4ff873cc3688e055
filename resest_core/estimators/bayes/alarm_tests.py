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
from resest_core.linalg import ldl
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse
from resest_core.linalg.statistics import chi_square
from resest_core.priors import alarm_statistics
from resest_core.priors.prediction import quantile

# Shares of the false-alarm rate; `accounts` has the others. All sum to less than one, since a
# threshold that is read from the far tail of a month's history is passed more often after it.
_STANDING, _SUDDEN = 0.05, 0.3
_SOURCES = 3  # the most unusual loads, each of which is tried with every other
_BOTH = 4.0  # in χ², by which a transfer must beat a change of one load; a round choice

Memory = tuple[tuple[int, Floats], ...]  # the recent times, and their set-points' residuals


class Transfer(NamedTuple):
    """Load that seems to have moved between two set-points; or to have changed at just one."""

    setpoints: tuple[int, ...]
    sudden: bool


def transfers(
    account: Account, snapshot: Snapshot, released: Bools, memory: Memory, rate: float
) -> tuple[list[Transfer], Memory]:
    """Against the prior, and against the last half hour. The equations that are `released` show
    an event already, and take no part."""
    problem, fit, errors = account.problem, account.least_squares, snapshot.prediction.errors
    calibration, rows, structure = errors.calibration, problem.setpoints, problem.structure
    loads = rows.start + problem.structure.loads
    if not len(calibration.transfer) or len(loads) < 2:
        return [], ()
    residual, found = np.zeros(len(released)), []
    residual[rows] = deviations(problem, fit)
    # A short history cannot show a far quantile, so the Gaussian's is the least that is taken.
    least = chi_square(1 - _SUDDEN * rate / len(loads) ** 2 * 2, 1) ** 0.5
    weights = np.where(released, 1 / problem.mixtures.variances[:, -1], problem.narrow)
    factors = ldl.factorise(problem.pattern, fit.jacobian, weights)
    size, pair, alone = _largest(problem.pattern, fit.jacobian, factors, weights, residual, loads)
    if size > max(least, quantile(calibration.transfer, 1 - _STANDING * rate)):
        found.append(_transfer(size, pair - rows.start, alone, False))

    now = snapshot.seconds
    memory = tuple(past for past in memory if 0 < now - past[0] <= alarm_statistics.MEMORY_SECONDS)
    memory = memory[-alarm_statistics.MEMORY_INTERVALS :]
    if memory and len(calibration.jump):
        recent, sudden = np.array([past[1] for past in memory]), errors.jump_factors
        jacobian = evaluate(problem.with_loadings(sudden.loadings).equations, fit.unknowns)[1]
        quick = weights.copy()
        quick[rows] = np.where(
            released[rows] | structure.extra, weights[rows], structure.padded(1 / sudden.own)
        )
        change = alarm_statistics.change(residual, recent)
        size, pair, alone = _largest(
            problem.pattern,
            jacobian,
            ldl.factorise(problem.pattern, jacobian, quick),
            quick,
            change,
            loads,
        )
        if size > max(least, quantile(calibration.jump, 1 - _SUDDEN * rate)):
            # One that leads towards the prior is an attack's end, or that of a true excursion.
            away = _weigh(
                problem.pattern, fit.jacobian, factors, weights, residual + recent.mean(axis=0)
            )
            if away[pair[0]] > away[pair[1]]:
                found.append(_transfer(size, pair - rows.start, alone, True))
    return found, memory if released.any() else (*memory, (now, residual))


def _transfer(size: float, pair: Ints, alone: Floats, sudden: bool) -> Transfer:
    one = int(np.argmax(np.abs(alone)))
    both = size**2 - alone[one] ** 2 > _BOTH
    return Transfer(tuple(pair.tolist()) if both else (int(pair[one]),), sudden)


@kernel
def _weigh(
    pattern: ldl.Pattern, jacobian: Sparse, factors: Floats, weights: Floats, residual: Floats
) -> Floats:
    """(W⁻¹ + the meters' noise in the set-points)⁻¹ r, by Woodbury's identity."""
    return weights * ldl.projected(pattern, jacobian, factors, weights, residual)


@kernel
def _largest(
    pattern: ldl.Pattern,
    jacobian: Sparse,
    factors: Floats,
    weights: Floats,
    residual: Floats,
    loads: Ints,
) -> tuple[float, Ints, Floats]:
    """The largest z-score of a transfer, the loads that gain and lose, and their own z-scores."""
    gradient = _weigh(pattern, jacobian, factors, weights, residual)
    own = weights - weights * weights * ldl.variances(pattern, jacobian, factors)[1]
    scores, tried = np.zeros(len(own)), np.zeros(len(own), dtype=np.bool_)
    for i in loads:
        scores[i] = gradient[i] / np.sqrt(max(own[i], 1e-12))
    largest, pair, alone = 0.0, loads[:2].copy(), np.zeros(2)
    for _ in range(min(_SOURCES, len(loads))):
        a = -1
        for i in loads:
            a = i if not tried[i] and (a < 0 or abs(scores[i]) > abs(scores[a])) else a
        unit = np.zeros(len(own))
        unit[a], tried[a] = 1.0, True
        cross = _weigh(pattern, jacobian, factors, weights, unit)
        for b in loads:
            score = (gradient[a] - gradient[b]) / np.sqrt(
                max(own[a] + own[b] - 2 * cross[b], 1e-12)
            )
            if abs(score) > largest and b != a:
                largest = abs(score)
                pair[0], pair[1] = (a, b) if score > 0 else (b, a)
    alone[0], alone[1] = scores[pair[0]], scores[pair[1]]
    return largest, pair, alone
