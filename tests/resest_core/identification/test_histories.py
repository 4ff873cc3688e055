"""Histories that change on the way, or follow other conventions; and one night after another."""

import copy

import numpy as np
import pandapower.networks as pn
import pandas as pd
import pytest

import resest_core as rs
from resest_core.identification.findings import faults
from resest_core.identification.whole import identified_history
from resest_core.measurement.moves import moved, watched
from tests.resest_core.identification import plant
from tests.resest_core.identification.plant import changed, fit, run, scores

pytestmark = pytest.mark.slow
HOURS = np.arange(160)


@pytest.fixture(scope="module")
def net():
    return pn.case14()


@pytest.fixture(scope="module")
def meters(net):
    return plant.metered(net)


@pytest.fixture(scope="module")
def model(net, meters):
    return plant.model_of(net, meters)


@pytest.fixture(scope="module")
def exact(net, meters):
    return run(net, meters, hours=len(HOURS))


def learn(model, readings):
    """The history, its findings and its notices, without the cost of a prior."""
    history, notices = identified_history(model, readings[[]], readings.to_numpy())
    return history, history.model.corrections.findings, [notice.message for notice in notices]


def test_an_unreported_outage_is_told_from_a_terminal_that_sends_zeros(net, meters, model, exact):
    out = copy.deepcopy(net)
    out.line.loc[3, "in_service"] = False
    world = run([net, out], meters, hours=len(HOURS), which=lambda _: (HOURS >= 70).astype(int))
    history, findings, (notice,) = learn(model, world.readings.fillna(0.0))
    assert findings.empty
    assert notice.startswith("line 3: the readings show it out of service in 90 of 160 snapshots")
    assert np.abs(model.grid.voltages(history.states) - exact.truth).max() < 0.004

    zeros, names = exact.readings.copy(), exact.readings.filter(like="line3_").columns
    zeros.loc[HOURS >= 70, names] = 0.0
    _, findings, notices = learn(model, zeros)
    assert not notices
    assert set(findings.query("kind == 'stuck'").meter) == set(names)


def test_a_tap_that_has_only_just_moved_is_no_error_of_the_model(net, meters, model):
    nets = [net, changed(net, "trafo", 0, vn_hv_kv=1.03)]
    world = run(nets, meters, hours=len(HOURS), which=lambda _: (HOURS >= 150).astype(int))
    assert learn(model, world.readings)[1].empty


def test_a_repair_ends_a_correction_but_a_late_fault_teaches_none(model, exact):
    readings = exact.readings.assign(
        p_line0_from=exact.readings.p_line0_from * np.where(HOURS < 120, -1, 1),
        p_line2_from=exact.readings.p_line2_from * np.where(HOURS < 120, 1, -1),
        p_line4_from=-exact.readings.p_line4_from,
    )
    assert learn(model, readings)[1][["kind", "meter"]].to_numpy().tolist() == [
        ["sign", "p_line4_from"]
    ]


def test_reactive_power_may_have_the_other_sign_everywhere(meters, model, exact):
    reactive = meters.measurement_type == "q"
    findings = learn(model, exact.readings * np.where(reactive, -1, 1))[1]
    assert set(findings.kind) == {"sign"}
    assert set(findings.meter) == set(meters.meter[reactive])


def test_coarse_rounding_is_noise_and_no_error_of_the_grid(net, meters, exact):
    step = np.where(meters.measurement_type == "v", 0.01, 1.0)
    readings = (exact.readings / step).round() * step
    prior = fit(net, meters, readings)
    assert set(prior.findings.kind) == {"std_dev"}
    found = scores(prior, readings, exact.truth)
    assert found.error < 0.005
    assert found.alarms < 0.1


def test_a_vector_group_that_the_model_lacks_is_refused():
    net = plant.campus()
    meters = plant.synchrophasors(net)
    readings = plant.turned(run(net, meters, hours=len(HOURS)).readings, meters)
    net.trafo["shift_degree"] = 0.0
    with pytest.raises(rs.ModelMismatchError, match=r"about 30 degrees .* shift_degree"):
        fit(net, meters, readings)


def test_a_ratio_that_one_voltage_meter_shows_is_neither_certain_nor_moving():
    net = plant.campus()
    meters = plant.meter_table(net).query("measurement_type != 'v' or element in (0, 3, 6)")
    meters = meters.assign(std_dev=np.where(meters.measurement_type == "v", 0.002, 0.005))
    readings = run(net, meters, hours=len(HOURS)).readings
    (message,) = learn(plant.model_of(net, meters), readings.assign(v_6=readings.v_6 * 1.06))[
        1
    ].message
    assert "does not single this out" in message
    assert "moves" not in message


def test_a_steadily_wrong_model_is_reported_once_and_a_creep_in_the_end(net, meters, model):
    rng, real = np.random.default_rng(3), copy.deepcopy(net)
    real.line[["r_ohm_per_km", "x_ohm_per_km"]] *= rng.normal(1, 0.1, (len(net.line), 2))
    readings = run(real, meters, hours=3 * len(HOURS)).readings
    readings *= rng.normal(1, np.where(meters.measurement_type == "v", 0.002, 0.02))
    readings["p_4"] *= 1000
    reported, nights = None, []
    for night in range(3):  # no two share a snapshot, so they wobble more than real ones
        own = readings[night::3]
        history, findings, _ = learn(model, own.assign(p_2=own.p_2 * (1 + 0.03 * night)))
        lines, reported = moved(
            watched(history.model, history.readings), faults(findings), reported
        )
        nights.append(pd.Series(lines, dtype=str))
    assert nights[0][0].startswith("meter p_4: reads about 1000 times")
    assert nights[0].str.contains("error of the flow meters' gains has moved").any()
    assert nights[1].tolist() == []
    assert [line.partition(":")[0] for line in nights[2]] == ["meter p_2"]


def test_among_a_thousand_honest_meters_the_noisiest_by_chance_is_no_finding():
    net = pn.case118()
    meters = plant.metered(net)
    readings = run(net, meters, seed=14, hours=200).readings  # one lies 4 standard errors out
    assert len(learn(plant.model_of(net, meters), readings)[1]) == 0
