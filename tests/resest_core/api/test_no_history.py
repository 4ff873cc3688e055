"""Estimates with no history, against pandapower's power flow."""

import copy
import warnings
from functools import cache
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from resest_core.api.no_history import series_without_history
from resest_core.api.tables import timed_rows
from resest_core.estimators.base import EstimatorOptions
from resest_core.grid.from_pandapower import compile_grid
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from tests.exports import COLUMNS, meter_table, read_off, voltages, with_measurements

pytestmark = pytest.mark.filterwarnings("ignore::resest_core.errors.InputWarning")
NOW = "2024-03-04T00:00Z"
base_case = cache(pn.case14)


@cache
def running(load=0.8, generation=0.8, voltage=0.0):
    """IEEE 14 solved away from its base case, with each load 20% off the common level."""
    net = copy.deepcopy(base_case())
    net.load["scaling"] = load * np.random.default_rng(1).normal(1, 0.2, len(net.load))
    net.gen["scaling"] = generation
    net.gen["vm_pu"] += voltage
    net.ext_grid["vm_pu"] += voltage
    pp.runpp(net, numba=False)
    return net


def metered(net):
    """Power everywhere, and the voltage at the slack only."""
    meters = meter_table(net).query("measurement_type != 'v' or element == 0")
    return meters.assign(std_dev=np.where(meters.measurement_type == "v", 0.002, 0.3))


def attacked_series(net, meters, share, count=20):
    """The estimates; and each bus's error and standard deviation, as (times, buses)."""
    rng, true = np.random.default_rng(0), read_off(net, meters)
    shape = count, len(meters)
    false = (rng.random(shape) < share) * rng.choice([-5, 5], shape) * true
    times = pd.date_range(NOW, periods=count, freq="h", name="time")
    readings = pd.DataFrame(rng.normal(true, meters.std_dev, shape) + false, times, meters.meter)
    grid = compile_grid(base_case())
    model = MeasurementModel(grid, parse_meters(meters, grid))
    rows = timed_rows(readings, "readings")
    found = series_without_history(model, rows, pd.DataFrame(), "bayes", EstimatorOptions()).whole()
    states = found.states
    errors = np.abs(voltages(states).reshape(count, -1) / voltages(net.res_bus) - 1)
    deviations = np.hypot(states.vm_std_pu, np.radians(states.va_std_degree)).to_numpy()
    return found, errors, deviations.reshape(count, -1)


@pytest.mark.parametrize("away", [(), (0.2, 2.0), (1.8, 0.0), (0.6, 1.0, -0.05)])
def test_bayes_is_right_under_attack_far_from_the_base_case_or_says_where_it_is_not(away):
    found, errors, deviations = attacked_series(running(*away), metered(running()), 0.3)
    assert (errors.max(axis=1) < 0.01).mean() >= 0.9 and found.alarms.alarm.all()
    assert errors.ravel()[found.states.status == "ok"].max() < 0.01
    assert (errors < 2 * deviations).mean() > 0.9 and np.median(deviations) < 0.01


def test_two_false_meters_that_outvote_an_honest_one_widen_the_deviation():
    """Bus 7 hangs on one transformer, and has risen by 3%. Two of its meters hide that."""
    meters, net = metered(running()), copy.deepcopy(running())
    pp.create_load(net, 6, 60)  # so that the prior says little of bus 6's Q
    true = copy.deepcopy(net)
    true.gen.loc[true.gen.bus == 7, "vm_pu"] += 0.03
    for either in (net, true):
        pp.runpp(either, numba=False)
    held = meters.meter.isin(["q_7", "q_trafo3_lv"])
    with_measurements(net, meters, np.where(held, read_off(net, meters), read_off(true, meters)))
    net.measurement.loc[net.measurement.name == "q_6", "value"] = np.nan
    assert rs.estimate(net, None, NOW).name.tolist() == ["q_trafo3_hv"]
    error = abs(net.res_bus_est.vm_pu[7] - true.res_bus.vm_pu[7])
    assert 0.01 < error < 4 * net.res_bus_est_quality.vm_std_pu[7]
    assert net.res_bus_est_quality.query("status != 'ok'").index.tolist() == [7]


@pytest.mark.parametrize(
    ("kept", "seen"),
    [("v_0 p_line0_from q_line0_from p_line1_from q_line1_from", [0, 1, 4]), ("p_line q_line", [])],
)
def test_what_no_meter_sees_is_carried_and_marked(kept, seen):
    meters = metered(running())
    meters = meters[meters.meter.str.startswith(tuple(kept.split()))]
    with pytest.warns(rs.InputWarning, match="the prior carries them"):
        found, errors, deviations = attacked_series(running(0.5, 1.0, -0.02), meters, 0, count=5)
    assert sorted(set(found.states.query("status == 'ok'").bus)) == seen
    assert set(found.states.status) <= {"ok", "prior-carried"} and not found.alarms.alarm.any()
    assert (errors < 3 * deviations).all() and (errors[:, seen] < 0.01).all()


@pytest.mark.parametrize("counted", [False, True])
@pytest.mark.parametrize("estimator", ["bayes", "wls", "wls-lnr", "rwl1"])
def test_bus_meters_may_count_the_shunt_or_not(estimator, counted):
    true, meters = running(), metered(running())
    values = read_off(true, meters)
    values[meters.meter == "q_8"] -= true.res_shunt.q_mvar.item() * (not counted)
    net = with_measurements(copy.deepcopy(base_case()), meters, values)
    with warnings.catch_warnings(record=True, action="always") as caught:
        flagged = rs.estimate(net, None, NOW, estimator=estimator)
    said = " ".join(str(warning.message) for warning in caught)
    assert ("counting the bus's shunt" in said) == counted
    assert ("no history" in said) == (estimator == "bayes") == bool(flagged.attrs["prior"])
    assert flagged.empty and not flagged.attrs["alarm"] and flagged.attrs["status"] == "ok"
    tolerance = {"bayes": 1e-3, "rwl1": 0.01}.get(estimator, 1e-7)
    np.testing.assert_allclose(voltages(net.res_bus_est), voltages(true.res_bus), atol=tolerance)


def test_a_false_meter_at_a_shunt_is_flagged():
    meters = metered(running())
    values = read_off(running(), meters) - 8.0 * (meters.meter == "q_8")
    net = with_measurements(copy.deepcopy(base_case()), meters, values)
    assert rs.estimate(net, None, NOW).name.tolist() == ["q_8"]


def test_a_network_with_no_loads_gives_pandapowers_estimate():
    """The base case says nothing of the flows here."""
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 3, 1.0)[0])
    for start, end, r, x in ((0, 1, 0.01, 0.03), (0, 2, 0.02, 0.05), (1, 2, 0.03, 0.08)):
        pp.create_line_from_parameters(net, start, end, 1, r, x, 0, 1)
    for bus, value in ((0, 1.006), (1, 0.968)):
        pp.create_measurement(net, "v", "bus", value, 0.004, bus)
    for quantity, load, *flows in (("p", 0.501, 0.888, 1.173), ("q", 0.286, 0.568, 0.663)):
        pp.create_measurement(net, quantity, "bus", load, 0.01, 1)
        for line, flow in enumerate(flows):
            pp.create_measurement(net, quantity, "line", flow, 0.008, line, "from")
    assert pandapower.estimation.estimate(net, zero_injection=None)
    expected = voltages(net.res_bus_est)
    assert rs.estimate(net, None, NOW).attrs["status"] == "ok"
    np.testing.assert_allclose(voltages(net.res_bus_est), expected, atol=2e-4)


def test_a_shunt_that_the_readings_leave_open_widens_its_meter():
    true = copy.deepcopy(running())
    true.shunt["q_mvar"] = -4.0
    pp.runpp(true, numba=False)
    meters = metered(true).query("element_type == 'bus' and meter not in ('p_0', 'q_0')")
    meters = meters.assign(std_dev=meters.std_dev / 20)
    for values in read_off(true, meters) + np.outer([0, 4], meters.meter == "q_8"):
        with pytest.warns(rs.InputWarning, match="q_8 .*do not show clearly whether it counts"):
            rs.estimate(with_measurements(true, meters, values), None, NOW)
        errors = (true.res_bus_est.vm_pu - true.res_bus.vm_pu).abs()
        assert (errors < 2 * true.res_bus_est_quality.vm_std_pu).all()


@pytest.mark.parametrize("estimator", ["rwl1-prior", "prior-only"])
def test_estimators_that_need_a_learnt_prior_are_refused(estimator):
    with pytest.raises(rs.InputError, match="needs a prior learnt from a history; fit one, or"):
        rs.estimate(base_case(), None, NOW, estimator=estimator)


def test_only_a_net_that_changed_is_compiled_again():
    meters = metered(running())
    net = with_measurements(copy.deepcopy(running()), meters, read_off(running(), meters))
    rs.estimate(net, None, NOW, estimator="wls")
    net.measurement["value"] += 1e-4
    with patch.object(pp, "runpp", side_effect=AssertionError):
        assert not rs.estimate(net, None, NOW, estimator="wls").attrs["alarm"]
    net.line.loc[3, "x_ohm_per_km"] *= 2
    assert rs.estimate(net, None, NOW, estimator="wls").attrs["alarm"]


def test_currents_three_winding_transformers_and_impedances_as_in_pandapower():
    net = pp.create_empty_network()
    hv, mv, lv, far, end = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20))
    pp.create_ext_grid(net, hv)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_impedance(net, mv, far, 0.01, 0.03, 10)
    pp.create_line(net, far, end, 2, "NA2XS2Y 1x185 RM/25 12/20 kV")
    pp.create_loads(net, [lv, far, end], [8, 3, 2], [2, 1, 0.5])
    pp.runpp(net, numba=False)
    rows = [(None, "v", "bus", hv, None, net.res_bus.vm_pu[hv], 0.002)]
    lag = np.degrees(np.arctan2(net.res_line.q_from_mvar[0], net.res_line.p_from_mw[0]))
    rows.append((None, "ia", "line", 0, "from", net.res_bus.va_degree[far] - lag, 0.1))
    ends = [("trafo3w", side) for side in ("hv", "mv", "lv")] + [("line", "to")]
    for kind, side in [*ends, ("impedance", "from")]:
        for quantity, unit, std_dev in (("p", "mw", 0.05), ("q", "mvar", 0.05), ("i", "ka", 0.002)):
            value = net[f"res_{kind}"].at[0, f"{quantity}_{side}_{unit}"]
            at = mv if side == "mv" else side  # a side may be given as its bus
            rows.append((None, quantity, kind, 0, at, value, std_dev))
    net.measurement = pd.DataFrame(rows, columns=["name", *COLUMNS[1:], "value", "std_dev"])
    net.load["scaling"] = 0.6
    assert rs.estimate(net, None, NOW).empty
    np.testing.assert_allclose(voltages(net.res_bus_est), voltages(net.res_bus), atol=1e-3)
    assert rs.estimate(net, None, NOW, estimator="wls").empty
    for kind in ("bus", "line", "trafo3w", "impedance"):
        found = net[f"res_{kind}_est"]
        pd.testing.assert_frame_equal(found, net[f"res_{kind}"][found.columns], atol=1e-5)
