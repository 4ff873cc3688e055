"""Reported switching, against pandapower's power flow on the switched network."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import resest_core as rs
from resest_core.api.switching import parse_switching
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import EstimatorOptions
from resest_core.estimators.switched import estimate_switched
from resest_core.grid.from_pandapower import compile_grid
from resest_core.measurement.model import MeasurementModel
from resest_core.priors import storage
from tests.exports import voltages, with_measurements
from tests.resest_core.api import station
from tests.resest_core.api.station import HOURS, NOW

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning"),
]

LINE_OUT, ISLAND = ("line", 2, "in_service", False), ("line", 17, "in_service", False)
SPLIT, LOAD_OFF = ("switch", 0, "closed", False), ("load", 1, "in_service", False)
# The changes, and the events that they are.
CASES = {
    "line": ((LINE_OUT,), [("outage", "line", 2)]),
    "trafo": ((("trafo", 1, "in_service", False),), [("outage", "trafo", 1)]),
    "island": ((ISLAND,), [("outage", "line", 17)]),
    "line switch": ((("switch", 2, "closed", False),), [("outage", "line", 4)]),
    "trafo switch": ((("switch", 3, "closed", False),), [("outage", "trafo", 1)]),
    "split": ((SPLIT,), [("outage", "switch", 0)]),
    "merge": ((("switch", 1, "closed", True),), []),
    "energise": ((("line", 16, "in_service", True),), []),
    "bus": ((("bus", 10, "in_service", False),), [("outage", "bus", 10)]),
    "tap": ((("trafo", 0, "tap_pos", 2),), [("tap", "trafo", 0)]),
    "step": ((("shunt", 0, "step", 2),), [("injection", "bus", 8)]),
    "load": ((LOAD_OFF,), [("injection", "bus", 2)]),
    "one of two loads": ((("load", 15, "in_service", False),), [("injection", "bus", 8)]),
    "generator": ((("gen", 0, "in_service", False),), [("injection", "bus", 1)]),
    "source on": ((("sgen", 0, "in_service", True),), [("injection", "bus", 9)]),
    "two at once": ((LINE_OUT, SPLIT), [("outage", "line", 2), ("outage", "switch", 0)]),
}
# Those that use the prior are drawn towards it, and ℓ1 decoding may spend its noise ellipsoid.
TOLERANCE = dict.fromkeys(ESTIMATORS, 0.01) | {"wls": 1e-6, "wls-lnr": 1e-6, "bayes": 2e-3}
TOLERANCE["prior-only"] = 0.04


@cache
def format_1():
    """The prior as the first release saved it."""
    prior = station.prior()
    arrays = prior.model.to_arrays()
    del arrays["grid.network"], arrays["meters.trusted"]
    return replace(prior, model=MeasurementModel.from_arrays(arrays))


@cache
def every_case():
    """An hour for each case, and an ordinary one before and after."""
    standing = [(), *(changes for changes, _ in CASES.values()), ()]
    hours, net = HOURS[160 : 160 + len(standing)], station.network()
    rows = []
    for hour, before, changes in zip(hours[1:], standing, standing[1:], strict=False):
        rows += [(hour, kind, i, name, net[kind].at[i, name]) for kind, i, name, _ in before]
        rows += [(hour, *change) for change in changes]
    return *station.readings(standing, hours, noise=0), pd.DataFrame(rows, columns=station.COLUMNS)


def reported(events):
    sure = events[events.confirmed & (events.probability == 1)]
    return list(sure[["kind", "element_type", "element"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_follows_every_kind_of_switching(estimator):
    readings, truth, table = every_case()
    found = rs.estimate_series(station.prior(), readings, estimator=estimator, switching=table)
    np.testing.assert_allclose(station.estimated(found), truth, atol=TOLERANCE[estimator])
    assert ((found.states.status == "unsupplied") == found.states.vm_pu.isna()).all()
    assert set(found.alarms.status) <= {"ok", "widened"}
    assert not found.alarms.alarm.any() and not found.detections.flagged.any()
    events = [reported(found.events[found.events.time == hour]) for hour in readings.index]
    assert events == [[], *(expected for _, expected in CASES.values()), []]


def test_the_prior_still_defends_a_switched_grid():
    readings, truth, table = every_case()
    rng = np.random.default_rng(0)
    false = rng.random(readings.shape) < 0.3
    errors = rng.choice([-1, 1], false.shape) * rng.uniform(20, 100, false.shape) * false
    readings = readings + rng.normal(errors) * station.meters().std_dev.to_numpy()
    found = rs.estimate_series(station.prior(), readings, switching=table)
    np.testing.assert_allclose(station.estimated(found), truth, atol=0.01)
    flagged = found.detections.pivot(index="time", columns="meter", values="flagged")
    flagged = flagged[readings.columns].eq(True).to_numpy()
    assert flagged[false].mean() > 0.85 and flagged[~false].mean() < 0.02


def test_the_switched_prior_covers_the_truth():
    readings, truth, table = every_case()
    found = rs.estimate_series(station.prior(), readings, estimator="prior-only", switching=table)
    turn = np.angle(station.estimated(found)) - np.angle(truth)
    stated = found.states.pivot(index="time", columns="bus", values="va_std_degree").to_numpy()
    scores = np.degrees(turn)[:, 1:] / stated[:, 1:]
    assert np.nanmax(np.abs(scores)) < 4 and np.nanstd(scores) > 0.3


def test_events_have_their_sizes():
    readings, _, table = every_case()
    events = rs.estimate_series(station.prior(), readings, estimator="wls", switching=table).events
    size = dict(
        zip(CASES, events.groupby("time")["size"].first().reindex(readings.index)[1:], strict=False)
    )
    net = station.network()
    step = net.trafo.tap_step_percent[0] / 100
    assert size["line"] == pytest.approx(abs(net.res_line.p_from_mw[2]))
    assert size["tap"] == pytest.approx((1 + 2 * step) / (1 + net.trafo.tap_pos[0] * step) - 1)
    assert (size["generator"], size["load"], size["step"]) == pytest.approx((40, -94.2, -19))


@pytest.mark.parametrize("prior", [station.prior, format_1])
@pytest.mark.parametrize("case", ["island", "split", "tap", "generator", "energise"])
def test_one_call_takes_the_topology_from_the_net(case, prior):
    changes, events = CASES[case]
    hour = every_case()[0].index[list(CASES).index(case) + 1]
    values, truth = station.snapshot(changes, hour)
    net = with_measurements(station.network(changes), station.meters(), values)
    flagged = rs.estimate(net, prior(), hour)
    np.testing.assert_allclose(voltages(net.res_bus_est), truth, atol=2e-3)
    assert flagged.empty and not flagged.attrs["alarm"]
    if prior is format_1 and case == "split":  # it does not know how the couplers stood
        events = []
    sure = [event for event in flagged.attrs["events"] if event["confirmed"]]
    assert [(e["kind"], e["element_type"], e["element"]) for e in sure] == events


@pytest.mark.parametrize("case", ["line", "trafo", "island"])
def test_a_prior_of_format_1_takes_outages(case):
    changes, events = CASES[case]
    readings, truth = station.readings([changes], [NOW], noise=0)
    for estimator in ("wls", "bayes"):
        table = station.switching([*changes, ("line", 0, "in_service", True)])
        found = rs.estimate_series(format_1(), readings, estimator=estimator, switching=table)
        ours = station.estimated(found)
        np.testing.assert_allclose(ours, truth, atol=TOLERANCE[estimator])
        assert reported(found.events) == events


@pytest.mark.parametrize("case", ["split", "tap", "generator", "energise"])
def test_a_prior_of_format_1_refuses_the_rest(case):
    with pytest.raises(rs.ModelMismatchError, match=r"switching, row 0: .*fit again"):
        rs.estimate_series(format_1(), every_case()[0], switching=station.switching(CASES[case][0]))


def test_a_prior_of_format_1_tells_which_of_two_loads_went_out():
    changes = (("load", 5, "in_service", False),)
    net = with_measurements(
        station.network(changes), station.meters(), station.snapshot(changes, NOW)[0]
    )
    (event,) = rs.estimate(net, format_1(), NOW, estimator="wls").attrs["events"]
    assert (event["element"], event["size"]) == (8, pytest.approx(-29.5))


def test_a_saved_prior_keeps_its_network_as_plain_json(tmp_path):
    rs.save_prior(station.prior(), tmp_path)
    assert json.loads((tmp_path / storage.MANIFEST).read_text())["format"] == 3
    readings, truth = station.readings([(SPLIT,)], [NOW], noise=0)
    loaded, table = rs.load_prior(tmp_path), station.switching([SPLIT])
    found = rs.estimate_series(loaded, readings, estimator="wls", switching=table)
    np.testing.assert_allclose(station.estimated(found), truth, atol=1e-6)


def test_an_island_keeps_its_rows_and_is_warned_of():
    readings = station.readings([(), (ISLAND,)], [HOURS[159], NOW])[0]
    with pytest.warns(rs.InputWarning, match="unsupplied: at 1 of 2 times switching cuts bus 17"):
        found = rs.estimate_series(station.prior(), readings, switching=station.switching([ISLAND]))
    assert found.states.query("bus == 17").status.tolist() == ["ok", "unsupplied"]
    assert found.detections.query("meter == 'v_17'").score.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("prior", "changes", "slack"),
    [
        (station.prior, [("ext_grid", 0, "in_service", False)], "unsupplied"),
        (station.prior, [("line", i, "in_service", False) for i in (0, 1)], "unobservable"),
        (format_1, [("line", i, "in_service", False) for i in (0, 1)], "unobservable"),
    ],
)
def test_a_blackout_is_a_status(prior, changes, slack):
    readings = station.readings([(), ()], [HOURS[159], NOW])[0]
    found = rs.estimate_series(prior(), readings, switching=station.switching(changes))
    assert found.alarms.status.tolist() == ["ok", "unsupplied"]
    dark = found.states[found.states.time == NOW]
    assert dark.status.tolist() == [slack] + ["unsupplied"] * 16 and dark.vm_pu.isna().all()
    assert len(found.events) == len(changes)


def test_a_grid_that_cannot_carry_its_base_case_is_still_estimated():
    prior, heavy = station.prior(), station.network()
    heavy.load["scaling"] = heavy.gen["scaling"] = 3.0
    model = MeasurementModel(compile_grid(heavy), prior.model.meters)
    changes = (("line", 0, "in_service", False),)
    readings, truth = station.readings([changes], [NOW], noise=0)
    for grid in (model.grid, replace(model.grid, network="")):
        loaded = replace(prior, model=MeasurementModel(grid, model.meters))
        table = station.switching(changes)
        found = rs.estimate_series(loaded, readings, estimator="wls", switching=table)
        np.testing.assert_allclose(station.estimated(found), truth, atol=1e-6)


def test_joined_buses_that_are_metered_in_part_lose_those_meters():
    changes, meters = CASES["merge"][0], station.meters().query("meter != 'p_15'")
    prior = rs.fit_prior(station.network(), meters, station.history()[meters.meter])
    readings, truth = station.readings([changes], [NOW], noise=0)
    with pytest.warns(rs.InputWarning, match="meter p_12 is not used then"):
        found = rs.estimate_series(
            prior, readings[meters.meter], estimator="wls", switching=station.switching(changes)
        )
    np.testing.assert_allclose(station.estimated(found), truth, atol=1e-6)


def test_the_prior_carries_buses_that_a_switching_leaves_unobservable():
    """Bus 16 is energised, and no meter sees what it takes."""
    meters = station.meters().query("meter not in ('p_13', 'q_13')")
    meters = meters[~meters.meter.str.contains("_16$|line16")]
    prior = rs.fit_prior(station.network(), meters, station.history()[meters.meter])
    changes = CASES["energise"][0]
    readings, truth = station.readings([changes], [NOW], noise=0)
    with pytest.warns(rs.InputWarning, match="determines bus 16; the prior carries"):
        found = rs.estimate_series(
            prior, readings[meters.meter], switching=station.switching(changes)
        )
    assert found.states.query("status != 'ok'").set_index("bus").status.to_dict() == {
        16: "prior-carried"
    }
    np.testing.assert_allclose(station.estimated(found), truth, atol=0.01)


def test_a_row_stands_from_its_time_and_no_earlier():
    times = NOW + pd.to_timedelta([0, 0.5, 0.7, 60, 120], unit="s")
    readings = station.readings([()] * 5, [NOW] * 5)[0].set_axis(times)
    rows = [(times[4], "YES"), (times[1], "true"), (times[1], " Off "), (HOURS[-1], 0)]
    table = pd.DataFrame([(str(t), "Line", 2.0, "in_service", v) for t, v in rows])
    table = table.set_axis([name.title() for name in station.COLUMNS], axis=1)
    found = rs.estimate_series(station.prior(), readings, estimator="wls", switching=table)
    assert found.events.time.tolist() == times[1:4].tolist()


def test_rows_that_restate_the_grid_change_nothing():
    readings = every_case()[0][:1]
    table = station.switching([("line", 2, "in_service", 1), ("switch", 1, "closed", "open")])
    expected = rs.estimate_series(station.prior(), readings)
    for same in (table, table.set_index("time"), table[:0]):
        found = rs.estimate_series(station.prior(), readings, switching=same)
        pd.testing.assert_frame_equal(found.states, expected.states, check_exact=True)


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        ((NOW, "cable", 1, "in_service", 0), rs.BadFileError, "'cable' is not supported"),
        ((NOW, "line", 1, "status", 0), rs.BadFileError, "'status' is not known; use in_service"),
        ((NOW, "line", 1, "closed", 0), rs.BadFileError, "a line has no closed; use in_service"),
        ((NOW, "line", "L1", "in_service", 0), rs.BadFileError, "is not an index"),
        ((NOW, "line", 1, "in_service", 2), rs.BadFileError, "is 2; give true or false"),
        ((NOW, "line", 1, "in_service", None), rs.BadFileError, "is empty; give true or false"),
        ((NOW, "trafo", 0, "tap_pos", "up"), rs.BadFileError, "give the position as a number"),
        ((NOW, "shunt", 0, "step", -1), rs.BadFileError, "from 0"),
        ((None, "line", 1, "in_service", 0), rs.BadFileError, "it has no time"),
        (("noon", "line", 1, "in_service", 0), rs.BadFileError, "'noon' cannot be read"),
        ((NOW, "line", 99, "in_service", 0), rs.ModelMismatchError, "no line 99; give an index"),
        ((NOW, "trafo", 0, "tap_pos", 4), rs.ModelMismatchError, "from -3 to 3"),
        ((NOW, "trafo", 4, "tap_pos", 1), rs.ModelMismatchError, "has no tap changer"),
    ],
)
def test_a_bad_row_is_named(row, error, message):
    table = pd.DataFrame([(NOW, *LINE_OUT), row], columns=station.COLUMNS)
    with pytest.raises(error, match=f"^switching, row 1: .*{message}"):
        rs.estimate_series(station.prior(), every_case()[0], switching=table)


def test_on_arrays_the_results_keep_the_reference_layout():
    (readings, truth, table), model = every_case(), station.prior().model
    results = estimate_switched(
        model,
        ESTIMATORS["wls"],
        EstimatorOptions(),
        readings.to_numpy(),
        [None] * len(readings),
        readings.index.as_unit("s").asi8,
        parse_switching(table, model.grid),
    )
    truth = truth[:, model.grid.buses]
    np.testing.assert_allclose(voltages(pd.DataFrame(results.by_bus())), truth.ravel(), atol=1e-6)
    whole = [SPLIT not in changes for changes in [(), *(c for c, _ in CASES.values()), ()]]
    np.testing.assert_allclose(model.grid.voltages(results.states)[whole], truth[whole], atol=1e-6)
    assert len(results.by_meter()["meter"]) == len(readings) * model.live.sum()


def fit_with(changes, since, until, period=48):
    history = station.history(
        lambda hour: changes if HOURS[since] <= hour < HOURS[until] else (), period
    )
    net = station.network()
    undone = [(kind, i, name, net[kind].at[i, name]) for kind, i, name, _ in changes]
    rows = [station.switching(changes, HOURS[since]), station.switching(undone, HOURS[until])]
    return rs.fit_prior(net, station.meters(), history, switching=pd.concat(rows))


def predicted(prior):
    table = rs.predict_readings(prior, pd.DataFrame(index=HOURS[120:144])).dropna(axis=1)
    deviation = table.filter(like="_std")
    return table[deviation.columns.str.removesuffix("_std")], deviation.to_numpy()


def test_a_history_that_spans_topologies_teaches_what_an_unswitched_one_does():
    mean, deviation = predicted(fit_with((LINE_OUT, SPLIT, *CASES["tap"][0]), 96, 120))
    expected, usual = predicted(station.prior())
    assert ((mean - expected).abs() / usual).max(axis=None) < 0.5
    np.testing.assert_allclose(deviation, usual, rtol=0.2)


def test_a_history_that_switching_leaves_nothing_of_says_so():
    table = station.switching([("ext_grid", 0, "in_service", False)], HOURS[0])
    with pytest.raises(rs.ModelMismatchError, match="120 of 120 snapshots have no estimate"):
        rs.fit_prior(station.network(), station.meters(), station.history(), switching=table)


def test_a_load_that_was_off_is_not_learnt_as_zero():
    with pytest.warns(rs.InputWarning, match="10 of 120 snapshots do not show every load"):
        mean, _ = predicted(fit_with((LOAD_OFF,), 100, 110))
    np.testing.assert_allclose(mean.p_2, predicted(station.prior())[0].p_2, rtol=0.05)
    with pytest.warns(rs.InputWarning, match="the prior is wide there"):
        mean, deviation = predicted(fit_with((LOAD_OFF,), 0, 120, period=5))
    assert deviation[:, mean.columns.get_loc("p_2")].min() > 25
