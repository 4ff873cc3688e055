"""The public functions, on IEEE 30 data that pandapower alone made."""

import re

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from resest_core.api import series as api
from resest_core.api.live.standing import Auxiliary
from resest_core.api.tables import timed_rows
from resest_core.priors.training import PriorOptions
from tests.exports import HISTORY, meter_table, read_off, voltages, with_measurements

pytestmark = pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning")


def fit(export, history=None, meters=None):
    meters = export.meters if meters is None else meters
    history = export.history[meters.meter] if history is None else history
    return rs.fit_prior(pn.case_ieee30(), meters, history, export.auxiliary)


@pytest.fixture(scope="module")
def fitted(export):
    with pytest.warns(rs.InputWarning, match="q_9, q_23: read as counting the bus's shunt"):
        return fit(export)


def test_one_call_fills_the_net_and_returns_the_flagged(export, fitted):
    readings = export.readings.iloc[0]
    net = with_measurements(pn.case_ieee30(), export.meters, readings.to_numpy())
    flagged = rs.estimate(net, fitted, readings.name, export.auxiliary)
    assert np.abs(voltages(net.res_bus_est) / export.truth[0] - 1).max() < 0.01
    assert len(set(flagged.index) ^ set(np.flatnonzero(export.false[0]))) <= 3
    assert (flagged.attrs["status"], flagged.attrs["alarm"]) == ("ok", True)
    clean = export.clean.iloc[HISTORY]
    np.testing.assert_allclose(net.res_bus_est.q_mvar, clean.filter(regex=r"^q_\d"), atol=2)
    np.testing.assert_allclose(net.res_line_est.p_from_mw, clean.filter(regex="^p_line"), atol=5)


def test_a_net_that_does_not_fit_the_prior_is_refused(export, fitted):
    time = export.readings.index[0]
    net = with_measurements(pn.case_ieee30(), export.meters, export.clean.iloc[0].to_numpy())
    pp.create_measurement(net, "p", "line", 1.0, 0.2, 3, "to", name="new")
    with pytest.raises(rs.InputError, match=r"unknown meter new.*line 3 to"):
        rs.estimate(net, fitted, time)
    with pytest.raises(rs.InputError, match="not the grid that the prior was fitted for"):
        rs.estimate(pn.case14(), fitted, time)


def test_the_order_of_columns_and_rows_does_not_matter(export, fitted):
    readings = export.readings[:5]
    shuffled = (
        readings.iloc[::-1, ::-1]
        .tz_convert("Asia/Tokyo")
        .tz_localize(None)
        .rename(columns=str.upper)
    )
    expected = rs.estimate_series(fitted, readings, export.auxiliary)
    found = rs.estimate_series(
        fitted, shuffled.fillna(np.inf), export.auxiliary, timezone="Asia/Tokyo"
    )
    pd.testing.assert_frame_equal(found.states, expected.states)


def blind_to_bus_12(export):
    """It hangs on bus 11 by one transformer."""
    trafo = pn.case_ieee30().trafo.query("hv_bus == 12 or lv_bus == 12").index[0]
    return export.meters.meter.str.contains(rf"^[pq]_11$|_12$|_trafo{trafo}_")


def test_the_prior_carries_an_unobservable_bus_and_the_status_says_so(export, fitted):
    readings = export.clean[HISTORY:].loc[:, ~blind_to_bus_12(export).to_numpy()][:2]
    with pytest.warns(rs.InputWarning, match="determines bus 12; the prior carries"):
        states = rs.estimate_series(fitted, readings, export.auxiliary).states
    assert states.status.tolist() == ["prior-carried" if bus == 12 else "ok" for bus in states.bus]
    assert np.abs(voltages(states) / export.truth[:2].ravel() - 1).max() < 0.01
    plain = rs.estimate_series(fitted, readings, estimator="wls").states
    assert set(plain.status) == {"unobservable"} and plain.vm_pu.isna().all()


def test_an_unobservable_bus_is_named(export):
    with pytest.warns(rs.InputWarning, match=r"unobservable.*bus 12, so"):
        fit(export, meters=export.meters[~blind_to_bus_12(export)])


def test_a_unit_that_is_wrong_for_most_meters_is_refused_by_name(export):
    with pytest.raises(rs.InputError, match="about 1000 times"):
        fit(export, export.history * np.where(export.history.columns.str.match("[pq]_"), 1000, 1))


def test_other_faults_are_named(export, fitted):
    with pytest.raises(rs.InputError, match="too short a history: 30 usable"):
        fit(export, export.history[:30])
    with pytest.raises(rs.InputError, match="meter p_0 is stated in 'kWh'"):
        fit(export, pd.concat([pd.DataFrame({"p_0": ["kWh"]}, [""]), export.history]))
    with pytest.raises(rs.InputError, match="unknown meter 'stray'"):
        rs.estimate_series(fitted, export.readings.assign(stray=1))
    with pytest.raises(rs.InputError, match=r"'1O\.5' in column 'p_0' is not a number"):
        rs.estimate_series(fitted, export.readings.assign(p_0=["1O.5", *range(39)]))
    with pytest.raises(rs.InputError, match="unknown time zone"):
        rs.estimate_series(fitted, export.readings.tz_localize(None), timezone="Mars")


def test_auxiliary_data_is_never_taken_from_the_future():
    hours = pd.date_range("2024-01-01", periods=12, freq="h", tz="UTC")
    known = pd.DataFrame({"price": [0, 1, 2, np.nan, 4, 5, *[np.nan] * 5, 11]}, hours)
    times = hours[0] + pd.to_timedelta([-1, 0, 59, 60, 230, 600], unit="min")
    found = Auxiliary.empty(["price"]).with_table(known).at(times)
    np.testing.assert_array_equal(found.price, [np.nan, 0, 0, 1, 2, np.nan])


def test_daily_auxiliary_data_stands_from_its_first_row(export, fitted):
    hourly = export.auxiliary[HISTORY:]
    daily = (
        hourly.iloc[:1].reindex([hourly.index[0], hourly.index[0] + pd.Timedelta(days=1)]).ffill()
    )
    found = rs.estimate_series(fitted, export.readings[:12], daily, estimator="prior-only")
    held = daily.reindex(export.readings.index[:12], method="ffill")
    assert held.index[-1] - held.index[0] > pd.Timedelta(hours=1)
    expected = rs.estimate_series(fitted, export.readings[:12], held, estimator="prior-only")
    pd.testing.assert_frame_equal(found.states, expected.states)


def test_predicted_readings_are_in_the_meters_units(export, fitted):
    predicted = rs.predict_readings(fitted, export.auxiliary[HISTORY:]).set_index("time")
    scores = (export.clean[HISTORY:] - predicted[export.clean.columns]) / predicted.filter(
        like="_std"
    ).to_numpy()
    assert 0.6 < scores.to_numpy().std() < 1.4


def test_times_that_are_too_close_or_not_shared_are_named(export):
    rapid = pd.date_range("2024-03-01", periods=HISTORY, freq="20ms", tz="UTC")
    with pytest.raises(rs.InputError, match="too short a history"):
        fit(export, export.history.set_axis(rapid))
    late = export.history.iloc[:, 20:].shift(freq="2s")
    staggered = [
        export.history.iloc[:, :20],
        *(late.iloc[:, k::6].shift(freq=f"{k}s") for k in range(6)),
    ]
    with pytest.raises(rs.InputError, match="round their times"):
        fit(export, pd.concat(staggered))


def test_a_prior_from_phasors_alone_is_still_checked(export):
    net, times = pn.case_ieee30(), export.history.index
    meters = meter_table(net, ("v", "va")).query("element_type == 'bus'")
    pp.runpp(net, numba=False)
    meters = meters.assign(std_dev=np.where(meters.measurement_type == "v", 1e-3, 0.06))
    noise = np.random.default_rng(0).normal(0, meters.std_dev, (HISTORY, len(meters)))
    history = pd.DataFrame(read_off(net, meters) + noise, times, meters.meter)
    model = fit(export, history, meters).model
    rows = timed_rows(history, "readings")
    verdict = api.fit_model(model, rows, pd.DataFrame(), PriorOptions(min_days=1), None).verdict
    assert 0.9 < float(re.search(r"error is (\S+) σ", verdict)[1]) < 1.2
