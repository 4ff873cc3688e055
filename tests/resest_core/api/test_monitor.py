"""One snapshot at a time gives what the whole series gives."""

import gc
import warnings
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from resest_core.api.live.standing import Auxiliary
from resest_core.grid.from_pandapower import compile_grid
from resest_core.simulation.example import make_example
from tests.exports import read_off
from tests.resest_core.api.station import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning")


@cache
def day():
    """IEEE 14 with a spare bus, and a day with an attack, an outage and a sudden load shift."""
    net = pn.case14()
    spare = pp.create_bus(net, net.bus.vn_kv[13])
    pp.create_line_from_parameters(net, 13, spare, 1, 1e-4, 2e-4, 0, 1, in_service=False)
    made = make_example(compile_grid(net))
    readings, shifted = made.readings.set_index("time"), pn.case14()
    pp.runpp(shifted, numba=False)
    before = read_off(shifted, made.meters)
    shifted.load.loc[[2, 5], "p_mw"] += 0.85, -0.85
    pp.runpp(shifted, numba=False)
    readings.iloc[40:44] += read_off(shifted, made.meters) - before
    readings = readings.iloc[28:62]
    readings = readings.mask(np.random.default_rng(0).random(readings.shape) < 0.02)
    prior = rs.fit_prior(net, made.meters, made.history, made.auxiliary)
    auxiliary = made.auxiliary.set_index("time").loc[readings.index]
    return SimpleNamespace(prior=prior, readings=readings, auxiliary=auxiliary, event=made.event)


def assert_same(steps, whole):
    for name in ("states", "detections", "alarms", "events"):
        joined = pd.concat([getattr(step, name) for step in steps], ignore_index=True)
        pd.testing.assert_frame_equal(joined, getattr(whole, name), rtol=0, atol=1e-7)


def test_the_jump_alarm_fires_as_in_a_series_and_no_power_flow_is_run():
    given, monitor = day(), rs.Monitor(day().prior)
    with patch.object(pp, "runpp", side_effect=AssertionError):
        steps = [
            monitor.step(time, row.to_dict(), given.auxiliary.loc[time])
            for time, row in given.readings.iterrows()
        ]
    whole = rs.estimate_series(given.prior, given.readings, given.auxiliary)
    assert_same(steps, whole)
    assert "within half an hour" in whole.alarms.cause[12] and len(whole.events)
    alone = rs.estimate_series(given.prior, given.readings[12:13], given.auxiliary)
    assert not alone.alarms.alarm.item()


@pytest.mark.parametrize(
    ("estimator", "when"), [("bayes", "on time"), ("wls", "first"), ("wls", "always")]
)
def test_switching_and_coarse_auxiliary_data_stand_from_step_to_step(estimator, when):
    given, times = day(), day().readings.index
    rows = [(times[at], "line", 15, "in_service", on) for at, on in ((11, True), (12, False))]
    rows.append((times[28], "line", given.event.element, "in_service", False))
    switching = pd.DataFrame(rows, columns=COLUMNS)
    auxiliary = given.auxiliary.iloc[[0, 4, 10, 12]].assign(price=[30, 31, np.nan, 35])
    monitor, steps = rs.Monitor(given.prior, estimator=estimator), []
    with warnings.catch_warnings(record=True, action="always") as stepwise:
        for time, row in given.readings.iterrows():
            news = auxiliary, switching
            if when == "on time":
                known = auxiliary.loc[time].to_dict() if time in auxiliary.index else None
                news = known, switching[switching.time == time].drop(columns="time")
            elif when == "first" and steps:
                news = ()
            steps.append(monitor.step(time, row, *news))
    with warnings.catch_warnings(record=True, action="always") as at_once:
        whole = rs.estimate_series(
            given.prior, given.readings, auxiliary, estimator=estimator, switching=switching
        )
    assert_same(steps, whole)
    assert whole.states.query("bus == 14").time.tolist() == [times[11]]
    assert whole.events.query("confirmed").time.tolist() == times[28:].tolist()
    kinds = [{str(w.message).split()[0] for w in said} for said in (stepwise, at_once)]
    assert kinds[0] == kinds[1] and ("auxiliary" in kinds[0]) == (estimator == "bayes")


def test_an_auxiliary_value_stands_for_three_of_the_steps_that_led_up_to_it():
    start = pd.Timestamp("2024-01-01", tz="UTC")
    table = pd.DataFrame({"PRICE": [1.0, 2, 3]}, start + pd.to_timedelta([0, 2, 20], "h"))
    times = start + pd.to_timedelta([-0.1, 1, 1.9, 2, 8, 8.1, 50, 50.1], "h")
    known = Auxiliary.empty(["price"]).with_table(table).at(times).price
    np.testing.assert_array_equal(known, [np.nan, 1, 1, 2, 2, np.nan, 3, np.nan])


def test_what_it_keeps_does_not_grow():
    given, monitor, sizes = day(), rs.Monitor(day().prior), []
    time, row, known = given.readings.index[8], given.readings.iloc[8], given.auxiliary.iloc[8]
    for step in range(80):
        switching = pd.DataFrame([("line", 15, "in_service", False)], columns=COLUMNS[1:])
        monitor.step(time + pd.Timedelta(seconds=step), row, known, switching)
        if step in (39, 79):
            sizes.append(bytes_held(monitor))
    assert sizes[1] <= sizes[0]


def bytes_held(root):
    """Of every array and container that it leads to, short of modules, classes and functions."""
    seen, pending, total = set(), [root], 0
    while pending:
        if id(part := pending.pop()) not in seen and not callable(part) | (type(part) is type(gc)):
            seen.add(id(part))
            total += part.nbytes if isinstance(part, np.ndarray) else 1
            pending += gc.get_referents(part)
    return total


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"time": "2024-03-14T07:00Z"}, rs.InputError, "is not after the last step's"),
        ({"time": "2024-03-14T06:00Z"}, rs.InputError, "is not after the last step's"),
        ({"time": "soon"}, rs.BadFileError, "'soon' cannot be read"),
        ({"time": None}, rs.BadFileError, "give a timestamp"),
        ({"readings": {"p_bus_99": 1}}, rs.ModelMismatchError, "unknown meter 'p_bus_99'"),
        ({"readings": [1.0]}, rs.InputError, "give a dict or a pandas Series"),
        ({"auxiliary": 30.0}, rs.InputError, "give a dict or a pandas Series"),
        (
            {"switching": pd.DataFrame([("line", 99, "in_service", 0)], columns=COLUMNS[1:])},
            rs.ModelMismatchError,
            "no line 99",
        ),
    ],
)
def test_a_bad_step_is_named_and_leaves_nothing_behind(change, error, message):
    given, monitor = day(), rs.Monitor(day().prior, estimator="prior-only")
    (first, row), (time, next_row) = given.readings[:2].iterrows()
    steps = [monitor.step(first, row, given.auxiliary[:1])]
    outage = pd.DataFrame([("line", 3, "in_service", False)], columns=COLUMNS[1:])
    bad = {"time": time, "readings": next_row, "auxiliary": {"price": 99}, "switching": outage}
    with pytest.raises(error, match=message):
        monitor.step(**bad | change)
    steps.append(monitor.step(time, next_row))
    whole = rs.estimate_series(
        given.prior, given.readings[:2], given.auxiliary[:1], estimator="prior-only"
    )
    assert_same(steps, whole)


def test_local_times_run_on_through_the_hour_that_repeats():
    monitor = rs.Monitor(day().prior, estimator="wls", timezone="America/New_York")
    row = day().readings.iloc[8]
    times = [
        monitor.step(f"2024-11-03 {time}", row).alarms.time.item().strftime("%H:%M")
        for time in ("00:30", "01:00", "01:30", "01:00", "01:30", "02:00")
    ]
    assert times == ["04:30", "05:00", "05:30", "06:00", "06:30", "07:00"]


def test_it_needs_a_prior():
    with pytest.raises(rs.InputError, match=r"With no history, use estimate\(net, None"):
        rs.Monitor(None)
