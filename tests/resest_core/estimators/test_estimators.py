"""The estimators under attack, on generated days."""

import numpy as np
import pytest

from resest.tasks.compute.estimation import load_context
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
from resest_core.grid.grid import total_vector_error
from resest_core.simulation.scenarios import Scenario
from tests import world


@pytest.fixture(scope="module")
def both_days(workspace, prior, context):
    """A prior's errors last for hours, so one day is a small sample of them."""
    return context, load_context(workspace, world.DAYS[1], prior)


def replay(context, scenario, name):
    estimator = ESTIMATORS[name](context.model)
    falsified = Scenario.parse(scenario).apply(context, 0, estimator)
    results = EstimateBatch.of(
        context.model, estimator.run(falsified.readings, context.predictions, context.seconds)
    )
    return (
        falsified,
        results,
        total_vector_error(context.model.grid, results.usable_states, context.states),
    )


@pytest.mark.parametrize(
    ("scenario", "name", "least", "most"),
    [
        ("clean", "wls", 0.98, 1),
        ("sensor-bias:0.3", "wls", 0, 0.05),
        ("sensor-bias:0.05", "wls-lnr", 0.9, 1),
        ("sensor-bias:0.1", "rwl1", 0.9, 1),
        ("sensor-bias:0.5", "rwl1", 0, 0.1),
        ("sensor-bias:0.3", "rwl1-prior", 0.9, 1),
        ("sensor-bias:0.8", "bayes", 0.96, 1),
        ("state-bias:10", "bayes", 0.97, 1),
        ("scaling:0.5", "bayes", 0.97, 1),
        ("playback:0.3", "bayes", 0.97, 1),
    ],
)
def test_success(context, scenario, name, least, most):
    assert least <= (replay(context, scenario, name)[2] <= 0.01).mean() <= most


def test_rwl1_never_calls_impossible_voltages_ok(context):
    _, results, _ = replay(context, "state-bias:10", "rwl1")
    magnitudes = context.model.grid.by_bus(results.states)[0]
    impossible = np.abs(magnitudes - 1).max(axis=1) > 0.5
    assert impossible.any() and set(results.status[impossible]) == {"not-converged"}
    # The linear model takes the attack at its word: the ten largest errors are its 50%.
    largest = np.sort(np.abs(results.states / context.states - 1))[:, -10:]
    assert np.median(largest) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("scenario", ["sensor-bias:0.5", "state-bias:5"])
def test_bayes_finds_the_false_meters_and_knows_its_error(both_days, scenario):
    held = []
    for context in both_days:
        falsified, results, _ = replay(context, scenario, "bayes")
        labels = scoring.label_meters(
            falsified.readings - context.readings, context.model.sigma, scoring.ScoreOptions()
        )
        assert scoring.meter_scores(*labels, results.flagged, results.score)["f1"] >= 0.98
        assert results.alarm.all()
        held.append(np.abs(results.states - context.states) < 1.96 * results.deviations)
    assert 0.92 <= np.concatenate(held).mean() <= 0.98


def test_bayes_is_quiet_and_no_worse_than_wls_on_clean_readings(context):
    _, results, errors = replay(context, "clean", "bayes")
    assert results.alarm.mean() <= 0.015 and results.flagged.mean() <= 0.002
    assert np.median(errors) <= np.median(replay(context, "clean", "wls")[2])


def test_bayes_falls_back_on_the_prior_and_says_so(both_days):
    ratios = []
    for context in both_days:
        _, results, errors = replay(context, "sensor-bias:1", "bayes")
        _, alone, prior_errors = replay(context, "clean", "prior-only")
        assert (results.status == "prior-fallback").mean() > 0.9
        assert np.median(errors) < 1.1 * np.median(prior_errors)
        ratios.append(results.deviations / alone.deviations)
    assert 0.8 < np.median(np.concatenate(ratios)) < 1.2


def test_a_load_shift_raises_the_alarm_of_bayes_but_memory_never_moves_the_estimate(context):
    falsified, results, _ = replay(context, "load-shift:0.2", "bayes")
    scores = scoring.alarm_scores(results.alarm, falsified.episode, context.seconds)
    assert scores["episodes_detected"] >= 5 and scores["false_alarms"] <= 2
    for t in np.flatnonzero(falsified.episode >= 0)[::10]:
        alone = ESTIMATORS["bayes"](context.model)(falsified.readings[t], context.predictions[t])
        np.testing.assert_array_equal(alone.state, results.states[t])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_silent_and_absurd_readings_end_in_a_status(context, name):
    model, estimator = context.model, ESTIMATORS[name](context.model)
    values = model.to_meters(context.readings[0])
    values[[3, 40]], values[50] = (np.nan, np.inf), 1e300
    found = estimator(model.to_channels(values[None])[0], context.predictions[0])
    assert np.isnan(found.score[[3, 40]]).all() and not found.flagged[[3, 40]].any() and found.alarm
    if name not in ("wls", "prior-only"):
        assert (
            found.flagged[50]
            and total_vector_error(model.grid, found.state, context.states[0]) < 0.015
        )
    nothing = estimator(np.full(109, np.nan), context.predictions[0])
    assert nothing.status == (
        "prior-carried" if name in ("bayes", "prior-only") else "unobservable"
    )
