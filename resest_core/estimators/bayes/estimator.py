"""The estimator `bayes`: each snapshot's posterior, and then the tests on the series of them."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from resest_core.array_types import Bools, Floats, Ints
from resest_core.estimators.base import (
    EstimatorOptions,
    SnapshotEstimate,
    Status,
)
from resest_core.estimators.bayes import transfers
from resest_core.estimators.bayes.alarm_tests import AlarmTests, Memory
from resest_core.estimators.bayes.fitting.structure import Structure
from resest_core.estimators.bayes.outvoted import HeldVoltages
from resest_core.estimators.bayes.snapshot import Hint, SnapshotBayes
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.covariance.noise import Noise
from resest_core.priors.prediction import PriorCovariance

AUXILIARY_SUSPECT = "the meters contradict the auxiliary data, which is suspect and was not used"


class Bayes(SnapshotBayes):
    """Where the meters show that the auxiliary data misled the prior, the snapshot is estimated
    again without it. Then the loads are compared with the prior and with the intervals before.

    That memory raises the alarm or names an event. It never moves the estimate, so no run of false
    readings can drag it.
    """

    memory: Memory = ()

    def __init__(self, model: MeasurementModel, options: EstimatorOptions | None = None) -> None:
        super().__init__(model, options)
        rate = self.options.false_alarm_rate
        noise = cache(partial(Noise, model, model.actual.base_state))
        self._tests = lru_cache(maxsize=4)(partial(_tests, self._structure, rate, noise))

    def stretch(
        self, readings: Floats, predictions: Sequence[Any], seconds: Ints
    ) -> list[SnapshotEstimate]:
        found: list[SnapshotEstimate] = []
        for errors, alike in groupby(predictions, lambda one: one and one.errors):
            rows = slice(len(found), len(found) + len(own := list(alike)))
            given = readings[rows], own, seconds[rows]
            found += (fitted := self._hedged(*given))
            if len(errors.calibration.transfer):
                tests = self._tests(errors, np.isfinite(readings[0]).tobytes())
                self._overrule_auxiliary(tests, fitted, *given)
                self._test_transfers(tests, fitted, *given)
                found[rows] = fitted
        return found

    @cached_property
    def _held_voltages(self) -> HeldVoltages:
        return HeldVoltages(self.model)

    def _hedged(self, readings: Floats, predictions: Sequence[Any], seconds: Ints) -> list[Any]:
        """Each snapshot's fit, less sure of the voltages whose meters are mostly false."""
        found: list[Any] = super().stretch(readings, predictions, seconds)
        rows = [t for t, one in enumerate(found) if not one.status.failed and one.disagree]
        if not rows:
            return found
        fits, priors = [found[t] for t in rows], [predictions[t] for t in rows]
        states, variances = self._held_voltages.hedged(
            np.array([fit.state for fit in fits]),
            np.array([fit.deviation for fit in fits]) ** 2,
            np.array([fit.score for fit in fits]),
            _released(fits),
            np.array([prior.state for prior in priors]),
            np.outer([prior.spread for prior in priors], priors[0].errors.state_variance),
        )
        for fit, state, deviation in zip(fits, states, np.sqrt(variances), strict=True):
            fit.state, fit.deviation = state, deviation
        return found

    def _overrule_auxiliary(
        self,
        tests: AlarmTests,
        found: list[Any],
        readings: Floats,
        predictions: Sequence[Any],
        seconds: Ints,
    ) -> None:
        rows = [
            t for t, one in enumerate(found) if predictions[t].unaided and not one.status.failed
        ]
        if not rows:
            return
        aid = np.array([predictions[t].setpoints - predictions[t].unaided.setpoints for t in rows])
        misled = np.array(rows)[tests.misled(np.array([found[t].residual for t in rows]), aid)]
        if not len(misled):
            return
        unaided = [predictions[t].unaided.predict() for t in misled]
        again = self._hedged(readings[misled], unaided, seconds[misled])
        for t, estimate in zip(misled, again, strict=True):
            found[t] = _alarmed(estimate, AUXILIARY_SUSPECT)
            estimate.status = Status.WIDENED if estimate.status == Status.OK else estimate.status

    def _test_transfers(
        self,
        tests: AlarmTests,
        found: list[Any],
        readings: Floats,
        predictions: Sequence[Any],
        seconds: Ints,
    ) -> None:
        """Raise the alarm, or name the event, where loads have moved while the meters agree."""
        rows = [t for t, one in enumerate(found) if not one.alarm]
        residuals = np.array([found[t].residual for t in rows])
        released = _released([found[t] for t in rows])
        expected = np.array([predictions[t].setpoints for t in rows])
        spread = np.array([predictions[t].spread for t in rows])
        findings, self.memory = tests.transfers(
            seconds[rows], residuals, released, expected, spread, self.memory
        )
        for k, own in groupby(sorted(findings, key=lambda one: one.row), lambda one: one.row):
            t, causes, changed = rows[k], dict[tuple[int, ...], str](), set[int]()
            for _, setpoints, words, innocent in own:
                if innocent and self.options.events == "believe":
                    changed.update(j for j in setpoints if not released[k, j])
                else:
                    cause = transfers.describe(self.model.grid, setpoints, words)
                    causes.setdefault(setpoints, cause)
            if changed and not causes:
                hint = Hint(changed=tuple(changed))
                named = self.long_way(readings[t], predictions[t], int(seconds[t]), hint)
                if named.events:
                    found[t].events, found[t].status = named.events, named.status
            for cause in causes.values():
                _alarmed(found[t], cause)


def _tests(
    structure: Structure,
    rate: float,
    noise: Callable[[], Noise],
    covariance: PriorCovariance,
    present: bytes,
) -> AlarmTests:
    own = noise().reporting(np.frombuffer(present, dtype=bool).astype(float))
    return AlarmTests(structure, covariance, own, rate)


def _released(fits: list[Any]) -> Bools:
    released = np.zeros((len(fits), len(fits[0].state) if fits else 0), dtype=bool)
    for k, fit in enumerate(fits):
        if fit.released is not False:
            released[k] = fit.released
    return released


def _alarmed(estimate: SnapshotEstimate, cause: str) -> SnapshotEstimate:
    estimate.alarm, estimate.cause = True, "; ".join(filter(None, [estimate.cause, cause]))
    return estimate
