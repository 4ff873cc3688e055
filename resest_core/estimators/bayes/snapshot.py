"""The posterior of one snapshot, when any meter may be false and the grid may have changed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.estimators.base import (
    Estimator,
    EstimatorOptions,
    Snapshot,
    SnapshotEstimate,
    Status,
)
from resest_core.estimators.bayes import events, hypotheses
from resest_core.estimators.bayes.accounts import CLEAR, MATERIAL, SUM_FAILS, WORST_FAILS, Account
from resest_core.estimators.bayes.events import Happening
from resest_core.estimators.bayes.fitting.errors import SHARES
from resest_core.estimators.bayes.fitting.problem import Problem
from resest_core.estimators.bayes.fitting.structure import Structure
from resest_core.estimators.bayes.hypotheses import Hypothesis
from resest_core.estimators.bayes.ordinary import series
from resest_core.estimators.bayes.ordinary.fits import Sites
from resest_core.estimators.bayes.ordinary.reference import Reference, reference_of, writable
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.prediction import PriorCovariance

_LEARNT_NOTHING = 0.7  # of the prior's variance, left in the median state; a round choice
_NEAR = 0.02  # twice the error that counts as a failure
_CAUSES = "", SUM_FAILS, WORST_FAILS  # by the short way's verdict


@dataclass(eq=False)
class Fitted(SnapshotEstimate):
    """With what the steps after the fit need."""

    residual: Floats | None = None  # the set-points that the meters show, less the prior's
    released: Bools | bool = False  # those that an event has moved
    disagree: bool = False  # some meters are false, and not in one coordinated attack


class Hint(NamedTuple):
    how: int = series.AFRESH
    sites: Sites | None = None  # where the short way ended
    changed: tuple[int, ...] = ()  # set-points that the intervals before show to have moved


class SnapshotBayes(Estimator):
    """p(x | y) ∝ Σ over hypotheses of p(x) Πᵢ Σₖ πₖ N(yᵢ − hᵢ(x); 0, vᵢₖ), on the AC model.

    Each meter's error is a mixture of classes k, from honest to grossly false. So is the error of
    each of the prior's set-points, whose wide classes are events (`fitting`). The hypotheses differ
    in the topology and in whether the meters are false together, and are weighed by their evidence
    (`hypotheses`). A meter's score is its probability of being false. Most snapshots need only one
    fit, and take a short way (`ordinary`).
    """

    uses_prior = fits_extra_unknowns = scores_are_probabilities = True

    def __init__(self, model: MeasurementModel, options: EstimatorOptions | None = None) -> None:
        super().__init__(model, options)
        self._structure = Structure(model)
        rate = self.options.false_alarm_rate
        self._reference = lru_cache(maxsize=4)(partial(_reference, self._structure, rate))

    def short_way(
        self, readings: Floats, predictions: Sequence[Any], seconds: Ints
    ) -> Iterable[SnapshotEstimate | None]:
        """The predictions share one covariance."""
        if predictions[0] is None:
            yield from [None] * len(readings)
            return
        present = np.isfinite(readings[0]).tobytes()
        reference = writable(self._reference(predictions[0].errors, present))
        predicted = (
            [getattr(one, name) for one in predictions] for name in series.Given._fields[1:]
        )
        given = series.Given(np.ascontiguousarray(readings), *map(np.array, predicted))
        states, deviations, residuals = (np.empty(given.state.shape) for _ in range(3))
        found = series.Found(
            states,
            deviations,
            np.empty(readings.shape),
            residuals,
            np.zeros(len(seconds), np.int64),
        )
        precision, shift = np.zeros((2, len(reference.mixtures.group)))
        sites = Sites(np.zeros(reference.equations.first_shift), precision, shift, SHARES.copy())
        first = 0
        while first < len(seconds):
            stop, how = series.run(reference, given, first, found, sites)
            rows = slice(first, stop)
            causes = [_CAUSES[verdict] for verdict in found.verdict[rows].tolist()]
            columns = states[rows], found.score[rows], found.score[rows] > 0.5, deviations[rows]
            found_rows = zip(*columns, residuals[rows], causes, strict=True)
            for state, score, flagged, deviation, residual, cause in found_rows:
                yield Fitted(
                    state,
                    Status.OK,
                    score,
                    flagged,
                    bool(cause),
                    deviation,
                    cause=cause,
                    residual=residual,
                    disagree=bool(cause),
                )
            if stop < len(seconds):
                hint = Hint(how, sites)
                yield self.long_way(readings[stop], predictions[stop], int(seconds[stop]), hint)
            first = stop + 1

    @np.errstate(all="ignore")  # a fit that fails has NaN evidence, and is dropped
    def solve(self, snapshot: Snapshot) -> SnapshotEstimate:
        rate, prediction = self.options.false_alarm_rate, snapshot.prediction
        before = prediction.spread * prediction.errors.state_variance
        problem = Problem.of(self._structure, snapshot)
        how, sites, changed = snapshot.hint if isinstance(snapshot.hint, Hint) else Hint()
        if sites and how == series.FROM_HONEST:
            stated = Account.of_agreeing(problem, sites.unknowns, sites.shares)
        elif sites and how == series.FROM_ROBUST:
            stated = Account.of_one(problem, problem.fit(*sites, frozen=1))
        else:
            stated = Account.of(problem, rate)
        found = hypotheses.weigh(stated, rate, before)
        doubted = self._doubted(found[0]) if found and self.options.events == "doubt" else None
        found = [doubted] if doubted else found
        if not found or np.isnan(found[0].evidence):
            return self.failure(snapshot, Status.SOLVER_FAILED)

        best, weights = found[0], np.exp([one.evidence - found[0].evidence for one in found])
        weights /= weights.sum()
        # The mean of states that lie far apart is none of them, and no grid is in it.
        near = weights * [np.abs(one.state - best.state).max() < _NEAR for one in found]
        state = near @ [one.state for one in found] / near.sum()
        variance = weights @ [one.variance + (one.state - state) ** 2 for one in found]
        score = (weights @ [one.p_false for one in found]).clip(0, 1)[snapshot.present]
        p_event = (best.p_event > 0.5) * (weights @ [one.p_event for one in found]).clip(0, 1)
        p_event[[*changed]] = p_event[[*changed]].clip(1 - rate)
        causes = [best.cause, best.account.disagreement]
        if not any(causes) and score.max(initial=0) > 1 - rate:
            causes = ["a meter contradicts the prior"]
        p_change = {
            branch: float(weights @ [branch in one.outages for one in found])
            for branch in best.outages
        }
        happened = events.happenings(best.problem, best.fit, p_change, p_event)
        cause, status = "; ".join(filter(None, causes)), Status.OK
        if not all(one.confirmed for one in happened):
            status = Status.UNCONFIRMED
        elif doubted or _overruled(best, state) or (cause and _learnt_nothing(variance, before)):
            status = Status.PRIOR_FALLBACK
        if happened and status == Status.OK:
            variance = np.maximum(
                variance, events.variance_of_lookalikes(best.problem, best.fit, p_event)
            )
        rows = tuple(event for one in happened for event in one.events)
        estimate = Fitted(state, status, score, score > 0.5, bool(cause), variance**0.5)
        estimate.cause, estimate.events = cause, rows
        estimate.disagree = bool(cause and not best.cause)
        estimate.residual = _shown(best.account)[: len(state)]
        common = events.common_jump(best.problem, best.fit).max() > 0.5
        estimate.released = (p_event[: len(state)] > 0.5) | common
        return estimate

    def solve_unobservable(self, snapshot: Snapshot) -> SnapshotEstimate:
        estimate = self.solve(snapshot)
        if estimate.status == Status.OK:
            estimate.status = Status.PRIOR_CARRIED
        return estimate

    def _doubted(self, best: Hypothesis) -> Hypothesis | None:
        """`best` with its unconfirmed events taken for faked, if it has any."""
        if all(one.confirmed for one in _happenings(best)):
            return None
        seen = best.credulous or best
        if seen.cause:
            return None
        faked, real = np.zeros((2, len(best.p_event)), dtype=bool)
        outages: list[int] = []
        for one in _happenings(seen):
            (real if one.confirmed and seen is best else faked)[one.setpoints] = True
            outages += one.outages * (one.confirmed and seen is best)
        return hypotheses.doubting(seen, faked, real, tuple(outages))


def _reference(
    structure: Structure, rate: float, covariance: PriorCovariance, present: bytes
) -> Reference:
    return reference_of(structure, covariance, np.frombuffer(present, dtype=bool), rate)


def _shown(account: Account) -> Floats:
    """The set-points' residuals by the meters that are believed, whatever they agree on."""
    robust = account.disagreement and account.modes
    fit = account.modes[0].fit if robust else account.least_squares
    return events.deviations(account.problem, fit)


def _happenings(one: Hypothesis) -> list[Happening]:
    return events.happenings(one.problem, one.fit, dict.fromkeys(one.outages, 1.0), one.p_event)


def _learnt_nothing(variance: Floats, before: Floats) -> bool:
    return bool(np.median(variance / before) > _LEARNT_NOTHING)


def _overruled(best: Hypothesis, state: Floats) -> bool:
    """Whether the meters agree on a state, and the estimate is clearly another."""
    if best.account.disagreement:
        return False
    plain, n = best.account.least_squares, len(state)
    limit = np.maximum(MATERIAL, CLEAR * np.sqrt(plain.variance[:n]))
    return bool((np.abs(plain.unknowns[:n] - state) > limit).any())
