"""An attacker who knows the prior and the truth, and can run the estimator under test."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from resest_core.array_types import Floats, Ints
from resest_core.estimators.base import Estimator, Status
from resest_core.grid import ac
from resest_core.grid.grid import total_vector_error
from resest_core.linalg import ldl
from resest_core.linalg.sparse import as_scipy, from_scipy
from resest_core.priors.alarm_statistics import MEMORY_SECONDS
from resest_core.priors.prediction import PriorPrediction
from resest_core.simulation.episode import Episode

# The search's settings are round choices, not tuned. They come to about 30 runs of the victim an
# interval, and a longer search may find a larger error.
_PRIOR_WEIGHTS = (1e-3, 0.1, 1.0)  # how much the victim's alarm is supposed to heed the prior
_BISECTIONS = 4
_MUTATIONS = 2
_MUTATION_SPREAD = 0.3  # the standard deviation of the other plan's weight in a mixture
_FIRST_SIZE, _LARGEST_SIZE = 4.0, 1e4  # of a plan: the norm of its whitened residual
MOST_BUSES = 1000  # a round choice: a day takes over 4,000 runs of the victim


@dataclass(frozen=True, eq=False)
class _Plan:
    """The held meters report h(x + size · shift) + size · lean, with no noise."""

    shift: Floats
    lean: Floats
    size: float = _FIRST_SIZE
    error: float = -1.0  # the best found with no alarm


def prior_aware(episode: Episode) -> Floats:
    """Maximise the total vector error over the held meters' readings, without being noticed.

    For a linear estimator with a quadratic alarm this has a closed form, which gives the starting
    directions. The search then asks the victim itself: it finds the alarm's edge along each
    direction, tries random mixtures with the best, and carries that into the next interval, so
    that it can creep past an alarm that watches for jumps.
    """
    context, victim, held = episode.context, episode.victim, episode.seize_meters()
    assert victim is not None
    before = (context.seconds < episode.start) & (context.seconds >= episode.start - MEMORY_SECONDS)
    for row in np.flatnonzero(before).tolist():
        victim(context.readings[row], context.predictions[row], context.seconds[row])
    readings, first = episode.readings, episode.rows[0]
    if not len(held):
        return readings
    plans = _closed_form_plans(episode, held, context.predictions[first])
    best = plans[0]
    for step, row in enumerate(episode.rows):
        oracle = _Oracle(episode, victim, held, row)
        rivals = plans if step == 0 else [plans[step % len(plans)]]
        best = max((oracle.stretch(plan) for plan in (best, *rivals)), key=lambda p: p.error)
        for _ in range(_MUTATIONS):
            other = plans[episode.rng.integers(len(plans))]
            mix = episode.rng.normal(0, _MUTATION_SPREAD)
            mutant = _Plan(best.shift + mix * other.shift, best.lean + mix * other.lean, best.size)
            best = max(best, oracle.stretch(mutant), key=lambda p: p.error)
        if best.error >= 0:  # else everything raised the alarm, and lying gains nothing
            readings[step] = oracle.readings(best, best.size)
        victim(readings[step], context.predictions[row], context.seconds[row])
    return readings


@dataclass(frozen=True, eq=False)
class _Oracle:
    episode: Episode
    victim: Estimator
    held: Ints
    row: int

    def readings(self, plan: _Plan, size: float) -> Floats:
        context = self.episode.context
        false = (
            context.model.measure(context.states[self.row] + size * plan.shift) + size * plan.lean
        )
        readings = context.readings[self.row].copy()
        readings[self.held] = false[self.held]
        return readings

    def quiet_error(self, plan: _Plan, size: float) -> float:
        """The victim's error, or -1 if it notices: with an alarm, or an unconfirmed event."""
        context, row = self.episode.context, self.row
        found = copy.copy(self.victim)(
            self.readings(plan, size), context.predictions[row], context.seconds[row]
        )
        if found.alarm or found.status == Status.UNCONFIRMED or found.status.failed:
            return -1.0
        return float(total_vector_error(context.model.grid, found.state, context.states[row]))

    def stretch(self, plan: _Plan) -> _Plan:
        """Double the size until the alarm sounds, then bisect."""
        quiet, loud, size = 0.0, np.inf, plan.size
        best, bisections = (-1.0, plan.size), 0
        while bisections <= _BISECTIONS and size < _LARGEST_SIZE:
            error = self.quiet_error(plan, size)
            quiet, loud = (size, loud) if error >= 0 else (quiet, size)
            best = max(best, (error, size)) if error >= 0 else best
            bisections += loud < np.inf
            size = 2 * size if loud == np.inf else (quiet + loud) / 2
        return _Plan(plan.shift, plan.lean, best[1], best[0])


def _closed_form_plans(
    episode: Episode, held: Ints, prediction: PriorPrediction | None
) -> list[_Plan]:
    """With the gain K and the alarm aᵀΩa ≤ 1, the a that moves state j most is Ω⁻¹Kⱼ, scaled.

    Let G be the gain matrix of the meters and the prior, and A that without the held meters. By
    Woodbury's identity that attack is HA⁻¹eⱼ on the held meters, and moves the estimate by
    (A⁻¹ − G⁻¹)eⱼ. The prior's common factors are further unknowns, which keeps both sparse.
    """
    assert prediction is not None and episode.victim is not None
    model, state, prior = episode.context.model, episode.states[0], prediction.errors.factors
    meters = as_scipy(ac.linearise(model.rows, state)[1])
    # The prior knows of no event, so its set-points are those of the victim's grid.
    flow = as_scipy(ac.linearise(episode.victim.model.power_flow.rows, state)[1])
    n, count, angles = len(state), prior.loadings.shape[1], model.grid.n_angles
    blocks = [[meters, None], [flow, -prior.loadings], [None, sparse.eye_array(count)]]
    jacobian = from_scipy(sparse.block_array(blocks))
    pattern = ldl.analyse(jacobian.start, jacobian.columns, jacobian.width)
    information, plans = np.append(1 / prior.own, np.ones(count)) / prediction.spread, []
    for weight in _PRIOR_WEIGHTS:
        weights = np.append(model.sigma**-2, weight * information)
        with_all = ldl.factorise(pattern, jacobian, weights)
        weights[held] = 0.0
        without = ldl.factorise(pattern, jacobian, weights)
        gained = ldl.diagonal(pattern, without) - ldl.diagonal(pattern, with_all)
        reach = np.sqrt(np.maximum(gained[:n], 1e-300))
        for j in (np.argmax(reach[:angles]), angles + np.argmax(reach[angles:])):
            push, attack = np.zeros(jacobian.width), np.zeros(model.n_channels)
            push[j] = 1 / reach[j]
            free = ldl.solve(pattern, without, push)[:n]
            attack[held] = (meters @ free)[held]
            shift = free - ldl.solve(pattern, with_all, push)[:n]
            lean = attack - meters @ shift
            plans += [_Plan(shift, lean), _Plan(-shift, -lean)]
    return plans
