from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import Event, SnapshotEstimate, Status
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
from resest_core.simulation.events import TrueEvent
from resest_core.simulation.scenarios import Falsified
from tests.resest_core.simulation.days import day, play

OPTIONS = scoring.ScoreOptions()
TRIP = TrueEvent("injection", "bus", 1, other_kinds=("voltage",), joined_buses=(30,))
OUTAGE = TrueEvent("outage", "line", 1)


def estimate(off=0.0, deviation=None, status=Status.OK, alarm=False, events=()):
    """The base case of IEEE 14, with its last bus's voltage `off` per unit too high."""
    state = day("case14").model.grid.base_state + off * (np.arange(27) == 26)
    stated = None if deviation is None else np.full(27, deviation)
    told = tuple(Event(*event, 1.0, 1.0, False) for event in events)
    flagged = np.zeros(109, dtype=bool)
    return SnapshotEstimate(state, status, np.zeros(109), flagged, alarm, stated, events=told)


def scores(*intervals):
    """Each interval is its attack episode, its events and its estimate."""
    model, (episode, events, estimates) = day("case14").model, zip(*intervals, strict=True)
    states = np.tile(model.grid.base_state, (len(intervals), 1))
    readings = model.measure(states)
    played = Falsified(readings, np.array(episode), readings, states, events)
    results = EstimateBatch.of(model, estimates)
    return scoring.day_scores(played, results, 300 * np.arange(len(intervals)), OPTIONS)


@pytest.mark.parametrize(
    ("given", "silent"),
    [
        ({"off": 0.02}, 1),
        ({"off": 0.02, "alarm": True}, 1),
        ({"off": np.nan, "deviation": 1.0}, 1),
        ({"off": 0.009, "deviation": 1e-6}, 0),
        ({"off": 0.02, "deviation": 0.0035}, 1),  # 4 √2 × 0.0035 < 0.02
        ({"off": 0.02, "deviation": 0.0036}, 0),
        ({"off": 0.02, "status": Status.UNCONFIRMED}, 0),
        ({"off": np.nan, "status": Status.NOT_CONVERGED}, 0),
    ],
)
def test_a_silent_failure_is_wrong_sure_and_ok(given, silent):
    found = scores((-1, (OUTAGE,), estimate(**given)), (-1, (), estimate()))
    assert found["silent_failures"] == found["disturbed_silent_failures"] == silent
    assert found["silent_failure_rate"] == silent / 2
    assert scoring.rates(found)["scenario_silent_rate"] == silent


def test_events_are_found_by_kind_and_element():
    found = scores(
        (-1, (TRIP,), estimate(events=[("voltage", "bus", 1)])),
        (-1, (TRIP,), estimate(events=[("tap", "trafo", 0), ("injection", "bus", 30)])),
        (-1, (TRIP,), estimate(events=[("outage", "line", 1)], alarm=True)),
        (-1, (TRIP, OUTAGE), estimate(0.02, events=[("outage", "line", 1)])),
        (0, (), estimate(events=[("voltage", "bus", 1)])),
        (-1, (), estimate(events=[("voltage", "bus", 1), ("voltage", "bus", 2)])),
        *[(-1, (), estimate())] * 4,
    )
    expected = {"event_intervals": 4, "events_found": 2, "events_found_rate": 0.5}
    expected |= {"event_success_rate": 0.75, "false_events": 2, "false_event_rate": 0.4}
    expected |= {"false_alarms": 1, "false_alarm_rate": 1 / 9}
    assert {name: found[name] for name in expected} == expected


def test_an_unconfirmed_event_notices_an_attack_unless_it_happened():
    unconfirmed = estimate(status=Status.UNCONFIRMED, events=[("injection", "bus", 1)])
    found = scores(
        *[(0, (), estimate()), (0, (), unconfirmed), (0, (), estimate(alarm=True))],
        *[(1, (), unconfirmed), (2, (TRIP,), unconfirmed), (3, (OUTAGE,), unconfirmed)],
        (-1, (), unconfirmed),
    )
    assert (found["episodes"], found["episodes_detected"], found["episodes_noticed"]) == (4, 1, 3)
    assert (found["mean_delay_minutes"], found["mean_notice_minutes"]) == (10, 5 / 3)
    assert found["false_alarms"] == 0


def test_least_squares_follows_a_trip_and_is_scored_on_the_attack_alone():
    context = day("case14")

    def scored(played):
        found = ESTIMATORS["wls"](context.model).run(
            played.readings, context.predictions, context.seconds
        )
        results = EstimateBatch.of(context.model, found)
        return scoring.day_scores(played, results, context.seconds, OPTIONS)

    trip = play(context, "generator-trip")
    found = scored(trip)
    assert (found["event_success_rate"], found["silent_failures"]) == (1, 0)
    assert found["true_positives"] + found["false_negatives"] + found["unscored_readings"] == 0
    assert scored(replace(trip, states=context.states))["event_success_rate"] < 0.5
    assert scored(play(context, "fake-trip"))["disturbed_silent_failures"] > 12


def test_rates_take_numbers_and_columns_alike():
    counts = pd.DataFrame(
        {
            "intervals": [10, 10, 10],
            "successes": [7, 7, 7],
            "attacked_intervals": [4, 0, 0],
            "attacked_successes": [1, 0, 0],
            "event_intervals": pd.array([4, 5, None], dtype="Int64"),
            "event_successes": [1, 2, None],
            "true_positives": [6, 0, 0],
            "false_positives": [2, 1, 0],
            "false_negatives": [4, 0, 0],
        }
    )
    table = pd.DataFrame(scoring.rates(counts))
    np.testing.assert_allclose(table.scenario_success_rate, [0.25, 0.4, 0.7])
    np.testing.assert_allclose(
        table[["precision", "recall", "f1"]], [[0.75, 0.6, 2 / 3], [np.nan] * 3, [np.nan] * 3]
    )
    assert table.silent_failure_rate.isna().all()
    for row, numbers in enumerate(counts.astype(float).to_dict("records")):
        assert scoring.rates(numbers) == pytest.approx(table.loc[row].to_dict(), nan_ok=True)
