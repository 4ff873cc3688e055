"""Errors are planted in a pandapower network or in the readings, and must be found by size."""

import copy

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from tests.resest_core.identification import plant
from tests.resest_core.identification.plant import changed, fit, run, scores

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def net():
    return pn.case14()


@pytest.fixture(scope="module")
def meters(net):
    return plant.metered(net)


@pytest.fixture(scope="module")
def exact(net, meters):
    return run(net, meters)


@pytest.fixture(scope="module")
def planted(net, meters):
    longer = changed(net, "line", 3, r_ohm_per_km=1.2, x_ohm_per_km=1.2)
    world = run(changed(longer, "trafo", 2, vn_hv_kv=1.025), meters)
    world.readings["p_line0_from"] *= 1.05
    return world


def test_an_exact_model_is_left_alone_though_a_tenth_of_the_history_is_false(net, meters, exact):
    rng, shape = np.random.default_rng(1), exact.readings.shape
    false = (rng.random(shape) < 0.1) * rng.uniform(10, 100, shape) * rng.choice([-1, 1], shape)
    assert len(fit(net, meters, exact.readings + false * meters.std_dev.to_numpy()).findings) <= 1


def test_planted_errors_are_the_first_findings_and_are_saved(net, meters, planted, tmp_path):
    named = meters.replace({"p_line0_from": "=1+1"})
    readings = planted.readings.rename(columns={"p_line0_from": "=1+1"})
    rs.save_prior(fit(net, named, readings), tmp_path)
    prior = rs.load_prior(tmp_path)
    first = prior.findings[:3].set_index(["kind", "element_type", "element"])
    sizes = (first.learnt / first.stated - 1).to_dict()
    expected = {("impedance", "line", 3): 0.2, ("ratio", "trafo", 2): 0.025}
    assert sizes == pytest.approx(expected | {("gain", "line", 0): 0.05}, rel=0.25)
    assert first.applied.all()
    line = first.loc["impedance", "line", 3]
    assert line.stated == pytest.approx(net.line.x_ohm_per_km[3] * net.line.length_km[3])
    assert line.message.startswith("line 3: reactance about 20% above the model's")
    written = pd.read_csv(tmp_path / "findings.csv")
    assert list(written) == list(prior.findings)
    assert "'=1+1" in written.meter.tolist()
    for estimator in ("bayes", "wls"):
        found = scores(prior, readings, planted.truth, estimator=estimator)
        assert found.error < 0.004
        assert found.alarms < 0.05


def test_as_stated_reports_them_and_applies_none(net, meters, planted):
    prior = fit(net, meters, planted.readings, as_stated=True)
    assert len(prior.findings) >= 3
    assert not prior.findings.applied.any()
    assert scores(prior, planted.readings, planted.truth, estimator="wls").alarms == 1


def test_errors_everywhere_leave_the_alarms_at_their_rate(net, meters, exact):
    rng, stated = np.random.default_rng(2), copy.deepcopy(net)
    stated.line[["r_ohm_per_km", "x_ohm_per_km"]] *= rng.normal(1, 0.07, (len(net.line), 2))
    readings = exact.readings * rng.normal(1, np.where(meters.measurement_type == "v", 0.003, 0.02))
    prior = fit(stated, meters.assign(std_dev=meters.std_dev / 3), readings)
    noise = prior.findings.query("kind == 'std_dev'")
    assert len(noise) > 0.9 * len(meters)
    assert (noise.learnt / noise.stated).median() == pytest.approx(3, rel=0.1)
    found = scores(prior, readings, exact.truth)
    assert found.error < 0.01
    assert found.sigmas < 4
    assert found.alarms < 0.05


def test_each_broken_meter_gets_its_own_cause(net, meters, exact):
    good, hour = exact.readings, np.arange(len(exact.readings))
    readings = good.assign(
        p_line0_from=-good.p_line0_from,
        p_line2_from=good.p_line2_from.iloc[0],
        p_13=good.p_13.where(hour < 220, good.p_13.iloc[220]),
        p_4=good.p_4 * 1000,
        p_8=good.p_8 * 0.01,
        v_3=good.v_3 * 132,
        p_line1_to=good.p_line1_to * 1.3,
    )
    with pytest.warns(rs.InputWarning) as caught:
        prior = rs.fit_prior(net, meters, readings[: -plant.NOW])
    assert any("p_4: reads about 1000 times" in str(one.message) for one in caught)
    table = prior.findings.set_index("meter")
    assert table.kind.to_dict() == {
        **{"p_line0_from": "sign", "p_line2_from": "stuck", "p_13": "stuck"},
        **dict.fromkeys(["p_4", "p_8", "v_3", "p_line1_to"], "gain"),
    }
    assert table.index[table.applied].tolist() == ["p_line0_from"]
    gains = table.learnt[["p_4", "p_8", "v_3", "p_line1_to"]]
    np.testing.assert_allclose(gains, [1000, 0.01, 132, 1.3], rtol=0.03)
    found = scores(prior, readings, exact.truth)
    assert found.error < 0.004
    assert found.alarms < 0.05
    assert found.flagged[["p_4", "p_line1_to", "p_line0_from"]].tolist() == [1, 1, 0]


def test_a_list_that_counts_generation_as_positive_is_turned_round(net, meters, exact):
    at_bus = (meters.element_type == "bus") & (meters.measurement_type != "v")
    readings = exact.readings * np.where(at_bus, -1, 1)
    prior = fit(net, meters, readings)
    assert set(prior.findings.query("kind == 'sign'").meter) == set(meters.meter[at_bus])
    predicted = rs.predict_readings(prior, readings[-1:].reset_index()[["time"]])
    assert predicted.p_2[0] == pytest.approx(readings.p_2.iloc[-1], abs=4 * predicted.p_2_std[0])


def test_an_error_beyond_real_equipment_widens_the_deviations_instead(net, meters, exact):
    prior = fit(changed(net, "line", 5, x_ohm_per_km=0.4), meters, exact.readings)
    first = prior.findings.iloc[0]
    assert (first.kind, first.element, first.applied) == ("impedance", 5, False)
    assert first.learnt / first.stated == pytest.approx(2.5, rel=0.05)
    assert not prior.findings.message.str.contains("unit").any()
    found = scores(prior, exact.readings, exact.truth)
    assert found.sigmas < 4 < found.error / 0.002
    assert found.alarms < 0.05


def test_a_line_on_the_wrong_bus_is_refused(net, meters, exact):
    miswired = copy.deepcopy(net)
    miswired.line.loc[6, "to_bus"] = 9
    with pytest.raises(rs.ModelMismatchError, match="contradict the grid"):
        fit(miswired, meters, exact.readings[:160])


def test_corrections_hold_under_reported_switching(net, meters):
    real = changed(net, "line", 3, x_ohm_per_km=1.25)
    out = copy.deepcopy(real)
    out.line.loc[1, "in_service"] = False
    world = run([real, out], meters, which=lambda times: (times.day >= 14).astype(int))
    world.readings = world.readings.fillna(0.0)
    change = ["2024-03-14T00:00Z", "line", 1, "in_service", False]
    switching = pd.DataFrame(
        [change], columns=["time", "element_type", "element", "attribute", "value"]
    )
    prior = fit(net, meters, world.readings, switching=switching)
    found = scores(prior, world.readings, world.truth, switching=switching)
    assert found.error < 0.004
    assert found.alarms < 0.05
