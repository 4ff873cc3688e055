"""Distribution grids: synchrophasors, taps that move, few meters, and very short lines."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from resest_core.estimators import ESTIMATORS
from tests.exports import meter_table, with_measurements
from tests.resest_core.identification import plant
from tests.resest_core.identification.plant import changed, fit, run, scores

pytestmark = pytest.mark.slow


def test_currents_are_those_of_pandapower():
    net = plant.campus()
    meters = plant.synchrophasors(net).query("measurement_type in ('i', 'ia')")
    model = plant.model_of(net, meters)
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    for meter, value in zip(meters.itertuples(), model.to_meters(model.base_values), strict=True):
        flow, side = net[f"res_{meter.element_type}"].loc[meter.element], meter.side
        lag = np.angle(flow[f"p_{side}_mw"] + 1j * flow[f"q_{side}_mvar"], deg=True)
        angle = (flow[f"va_{side}_degree"] - lag + 180) % 360 - 180
        assert value == pytest.approx({"i": flow[f"i_{side}_ka"], "ia": angle}[meter[2]], abs=1e-5)


def test_a_campus_with_synchrophasors_fits_from_its_nameplates():
    net, ratios = plant.campus(), [1.01, 0.975, 1.03, 0.985]
    meters, real = plant.synchrophasors(net), copy.deepcopy(net)
    real.trafo.loc[:3, "vn_hv_kv"] *= ratios
    real.trafo.loc[1, "i0_percent"] = 2.0
    world = run(real, meters)
    readings = plant.turned(world.readings.assign(va_2=world.readings.va_2 + 0.8), meters)
    prior = fit(net, meters, readings)
    table = prior.findings
    learnt = table.query("kind == 'ratio'").sort_values("element").learnt
    np.testing.assert_allclose(learnt, ratios, atol=0.001)
    assert table.query("meter == 'va_2'").learnt.item() == pytest.approx(0.8, abs=0.05)
    assert "magnetising branch draws about 0.02 Mvar more" in "".join(table.message)
    for estimator in ESTIMATORS:
        found = scores(prior, readings, world.truth, estimator=estimator)
        assert found.error < 0.01
        assert found.alarms <= 0.03 or estimator == "rwl1-prior"
    lied = scores(prior, readings.assign(va_0=readings.va_0 + 40), world.truth)
    assert lied.error < 0.01
    assert lied.flagged.index[lied.flagged > 0.1].tolist() == ["va_0"]


def test_a_lone_voltage_meter_that_passes_for_a_ratio_widens_the_deviations():
    net = plant.campus()
    meters = meter_table(net).query("measurement_type != 'v' or element in (0, 3, 6)")
    meters = meters.assign(std_dev=np.where(meters.measurement_type == "v", 0.002, 0.005))
    world = run(net, meters, hours=200)
    world.readings["v_6"] *= 1.06
    found = scores(fit(net, meters, world.readings), world.readings, world.truth)
    assert found.error > 0.05  # nothing can tell the two apart
    assert found.sigmas < 4


def test_turned_angles_need_no_history():
    net = plant.campus()
    meters = plant.synchrophasors(net)
    world = run(net, meters, hours=1)
    values = plant.turned(world.readings, meters).iloc[0].to_numpy()
    rs.estimate(with_measurements(net, meters, values), None, "2024-03-01T00:00Z", estimator="wls")
    np.testing.assert_allclose(plant.voltages(net.res_bus_est), world.truth[0], atol=0.003)


@pytest.fixture(scope="module")
def cigre():
    net = pn.create_cigre_network_mv()
    meters = meter_table(net).query("side not in ('to', 'lv')")
    return net, meters.assign(std_dev=np.where(meters.measurement_type == "v", 0.003, 0.02))


def test_taps_that_move_through_the_day_are_followed(cigre):
    net, meters = cigre
    positions = [changed(net, "trafo", [0, 1], vn_hv_kv=ratio) for ratio in (1, 0.985, 0.97)]
    world = run(positions, meters, which=lambda times: times.hour.to_numpy() // 8)
    prior = fit(net, meters, world.readings)
    assert prior.findings.kind.tolist() == ["ratio", "ratio"]
    assert prior.findings.message.str.contains("moves unreported").all()
    for estimator in ("bayes", "wls", "rwl1"):
        found = scores(prior, world.readings, world.truth, estimator=estimator)
        assert found.magnitude < 0.01
        assert found.alarms < 0.05


def test_what_no_meter_sees_is_carried_with_an_honest_deviation(cigre):
    net, meters = cigre
    meters = meters[meters.meter.str.fullmatch(r"v_(0|1|12)|._trafo._hv|._line(0|10)_from")]
    real = copy.deepcopy(net)
    real.load["scaling"] = np.random.default_rng(0).uniform(0.3, 1.1, len(net.load))
    world = run(real, meters)
    found = scores(fit(net, meters, world.readings), world.readings, world.truth)
    status = found.found.states.groupby("bus").status.agg(pd.Series.mode)
    assert status.index[status == "ok"].tolist() == [0, 1, 2, 3, 12, 13]
    assert set(status) == {"ok", "prior-carried"}
    assert found.error < 0.01
    assert found.sigmas < 4
    assert found.alarms < 0.05


def test_exact_zero_injections_beside_a_very_short_line_lose_no_digits():
    net = pn.case9()
    coupled = pp.create_bus(net, 345)
    net.line.loc[1, "from_bus"] = coupled
    pp.create_line_from_parameters(net, 3, coupled, 1e-3, 0.03, 0.3, 0, 1)
    meters = plant.metered(net)
    zero = meters.meter.str.fullmatch(rf"[pq]_(3|5|7|{coupled})")
    meters.loc[zero, "std_dev"] = 1e-9
    world = run(net, meters)
    world.readings[meters.meter[zero]] = 0.0
    prior = fit(net, meters, world.readings)
    assert prior.findings.empty
    for estimator in ("bayes", "wls"):
        found = scores(prior, world.readings, world.truth, estimator=estimator)
        assert found.error < 0.004
        assert found.alarms < 0.05
    lied = scores(prior, world.readings.assign(p_4=world.readings.p_4 + 30), world.truth)
    assert lied.error < 0.004
    assert lied.flagged.index[lied.flagged > 0.1].tolist() == ["p_4"]
