"""Explanations in which the meters are false in concert, so that no residual shows it.

In each, y = f(x, c) + noise for a falsification c with few non-zero entries. The meters pin down
x and c together, and the prior tells them apart. With c dense, what is left is the prior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtr, softmax

from resest_core.array_types import Floats
from resest_core.estimators.base import Snapshot
from resest_core.estimators.bayes.mixture import TAIL_DEGREES, StatePrior, log_prior, prior_terms
from resest_core.estimators.bayes.support import best_support, log_support_prior
from resest_core.grid import ac
from resest_core.grid.power_flow import PowerFlow
from resest_core.linalg.sparse import dense

Falsifier = Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]  # f, ∂f/∂x and ∂f/∂c
_SLAB = 20.0  # the size of a falsification, in the prior's standard deviations
_SETTLED = 1e-4


@dataclass(frozen=True, eq=False)
class Hypothesis:
    state: Floats
    variance: Floats
    p_false: Floats  # each channel's probability of being false
    evidence: float  # its log, less a constant that all explanations share


def blend(parts: list[Hypothesis], log_weights: Floats) -> Hypothesis:
    """The mean and variance of a mixture."""
    if len(parts) == 1:
        return parts[0]
    weights = softmax(log_weights)
    state = weights @ [part.state for part in parts]
    return Hypothesis(
        state,
        weights @ [part.variance + (part.state - state) ** 2 for part in parts],
        weights @ [part.p_false for part in parts],
        float(np.max([part.evidence for part in parts])),
    )


def _tangent(rows: ac.Rows, state: Floats) -> tuple[Floats, Floats]:
    values, jacobian = ac.linearise(rows, state)
    return values, dense(jacobian)


def along_the_jacobian(snapshot: Snapshot, prior: StatePrior) -> Hypothesis | None:
    """f = h(x) + H(x)c: the classical stealthy injection of Liu, Ning and Reiter."""

    def falsify(state: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
        h, jacobian = _tangent(snapshot.rows, state)
        bend = (_tangent(snapshot.rows, state + 1e-6 * c)[1] - jacobian) / 1e-6
        return h + jacobian @ c, jacobian + bend, jacobian

    prediction = snapshot.prediction
    return _fit(
        snapshot, prior, falsify, np.zeros(len(prediction.state)), prediction.errors.state_variance
    )


def another_state(snapshot: Snapshot, prior: StatePrior, apparent: Floats) -> Hypothesis | None:
    """f = h(x + c): the readings of a state that is wrong at a few buses."""

    def falsify(state: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
        h, jacobian = _tangent(snapshot.rows, state + c)
        return h, jacobian, jacobian

    prediction = snapshot.prediction
    return _fit(
        snapshot, prior, falsify, apparent - prediction.state, prediction.errors.state_variance
    )


def another_power_flow(
    snapshot: Snapshot, prior: StatePrior, apparent: Floats, flow: PowerFlow
) -> Hypothesis | None:
    """f = h(g⁻¹(g(x) + c)): the readings of a power flow with a few loads or set-points changed.

    The readings fix that power flow at `apparent`, so f is linearised there once and for all.
    """
    h, jacobian = _tangent(snapshot.rows, apparent)
    shown, slope = _tangent(flow.rows, apparent)
    by_setpoint = np.linalg.solve(slope.T, jacobian.T).T

    def falsify(state: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
        setpoints, slope = _tangent(flow.rows, state)
        return h + by_setpoint @ (setpoints + c - shown), by_setpoint @ slope, by_setpoint

    errors = snapshot.prediction.errors
    variance = np.diag(errors.covariance) + np.diag(errors.noise)
    return _fit(snapshot, prior, falsify, shown - prior.setpoints, variance)


def _fit(
    snapshot: Snapshot, prior: StatePrior, falsify: Falsifier, c: Floats, variance: Floats
) -> Hypothesis | None:
    """Gauss-Newton in (x, c). Each step integrates x out and chooses the support of c."""
    state, sigma, n = snapshot.prediction.state, snapshot.sigma, len(c)
    scale, unexplained = 1.0, float(n)
    for iteration in range(10):
        predicted, by_state, by_shift = falsify(state, c)
        by_state, by_shift = by_state / sigma[:, None], by_shift / sigma[:, None]
        misfit = (snapshot.readings - predicted) / sigma + by_shift @ c
        information, pull, distance = prior_terms(prior, state)
        scale = (TAIL_DEGREES + distance + unexplained) / (TAIL_DEGREES + n)
        try:
            own = cho_factor(by_state.T @ by_state + information / scale, check_finite=False)
            gradient, cross = by_state.T @ misfit + pull / scale, by_state.T @ by_shift
            inverse = cho_solve(own, np.eye(n), check_finite=False)
            follows = inverse @ cross
            left = by_shift.T @ by_shift - cross.T @ follows
            evident = by_shift.T @ misfit - follows.T @ gradient
            slab = np.maximum(_SLAB**2 * variance, c**2)
            # Until c is roughly known, the linearisation is too poor to choose by.
            support = (
                best_support(left, evident, slab) if c.any() or iteration else np.ones(n, bool)
            )
            among = left[np.ix_(support, support)] + np.diag(1 / slab[support])
            doubt = np.linalg.inv(among)
        except np.linalg.LinAlgError:
            return None
        shift = np.zeros(n)
        shift[support] = doubt @ evident[support]
        step = inverse @ gradient - follows @ shift
        covariance = inverse + follows[:, support] @ doubt @ follows[:, support].T
        unexplained = float((information * covariance).sum())
        state, c = state + step, shift
        if not np.abs(step).max() < 0.5:
            return None
        if iteration and np.abs(step).max() < _SETTLED:
            break
    misfit = (snapshot.readings - falsify(state, c)[0]) / sigma
    evidence = log_prior(prior_terms(prior, state)[2], n) + log_support_prior(int(support.sum()), n)
    evidence -= 0.5 * (misfit @ misfit + (c**2 / slab + np.log(slab))[support].sum())
    evidence -= (
        np.log(sigma).sum() + np.log(np.diag(own[0])).sum() + 0.5 * np.linalg.slogdet(among)[1]
    )

    # A meter is false if the falsification moves it by more than its noise would.
    moved = np.abs(falsify(state, c)[0] - ac.linearise(snapshot.rows, state)[0]) / sigma
    unsure = np.sqrt(((by_shift[:, support] @ doubt) * by_shift[:, support]).sum(axis=1) + 1e-12)
    p_false = ndtr((moved - 1) / unsure) + ndtr((-moved - 1) / unsure)
    return Hypothesis(state, np.diag(covariance), p_false, float(evidence))
