from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from resest_core.grid.from_pandapower import compile_grid
from resest_core.simulation import twin
from resest_core.simulation.operating_range import PEAK_MW, TROUGH_MW, carried
from tests.exports import voltages
from tests.resest_core.simulation.days import network

SECONDS = 1_517_461_200 + 300 * np.arange(288)
OPTIONS = twin.TwinOptions()


def test_the_default_grid_has_the_papers_size(model):
    assert (model.n_channels, model.grid.n_states) == (109, 27)
    np.testing.assert_allclose(
        model.sigma[:-1], np.maximum(0.002, 0.01 * np.abs(model.base_values[:-1]))
    )
    assert model.sigma[-1] == 0.002


def test_the_batch_power_flow_matches_runpp(model):
    levels = np.random.default_rng(1).uniform(0.5, 2.0, (288, 11))
    loads = twin.bus_loads(model.grid, SECONDS, levels * OPTIONS.reference_loads_mw, OPTIONS, 3)
    states = twin.true_states(model, SECONDS, loads, OPTIONS, 3)
    generation, held = (
        twin.drift(SECONDS, 4, 2.0, 3, "generation"),
        twin.drift(SECONDS, 5, 2.0, 3, "voltage"),
    )
    reactive = twin.drift(SECONDS, 11, 2.0, 3, "reactive")
    for t in (0, 100, 287):
        net = pn.case14()
        net.gen["p_mw"] *= (
            (net.load.p_mw @ levels[t]) / net.load.p_mw.sum() * (1 + 0.1 * generation[t])
        )
        net.load["p_mw"] *= levels[t]
        net.load["q_mvar"] *= levels[t] * (1 + 0.05 * reactive[t])
        net.ext_grid["vm_pu"] += 0.003 * held[t, 0]
        net.gen["vm_pu"] += 0.003 * held[t, 1:]
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        np.testing.assert_allclose(model.grid.voltages(states[t]), voltages(net.res_bus), atol=1e-8)


def test_a_load_with_no_power_flow_gives_nan_and_spares_the_rest(model):
    zones = np.outer([1, 40, 1.2], OPTIONS.reference_loads_mw)
    loads = twin.bus_loads(model.grid, SECONDS[:3], zones, OPTIONS, 0)
    states = twin.true_states(model, SECONDS[:3], loads, OPTIONS, 0)
    assert np.isnan(states).all(axis=1).tolist() == [False, True, False]


def test_drift_is_ar1_with_a_two_hour_constant():
    series = twin.drift(300 * np.arange(20_000), 20, 2.0, 0)
    assert series.var() == pytest.approx(1, abs=0.05)
    assert (series[24:] * series[:-24]).mean() == pytest.approx(np.exp(-1), abs=0.04)


def test_randomness_is_a_function_of_seed_and_time(model):
    states = np.tile(model.grid.base_state, (288, 1))
    whole = twin.noisy_readings(model, SECONDS, states, 0)
    np.testing.assert_array_equal(
        twin.noisy_readings(model, SECONDS[200::3], states[200::3], 0), whole[200::3]
    )
    assert not np.allclose(twin.noisy_readings(model, SECONDS, states, 1), whole)
    np.testing.assert_allclose(
        twin.drift(SECONDS[250:], 3, 2.0, 0), twin.drift(SECONDS, 3, 2.0, 0)[250:], atol=1e-8
    )
    assert ((model.to_channels(whole) - model.base_values) / model.sigma).std() == pytest.approx(
        1, abs=0.02
    )


def test_the_default_grid_is_narrowed_only_under_settings_that_it_cannot_carry(model):
    assert carried(model.power_flow, OPTIONS) == OPTIONS
    wild = carried(model.power_flow, replace(OPTIONS, load_swing=8.0, voltage_drift_pu=0.1))
    assert 1 < wild.load_swing < 8 and 0.003 < wild.voltage_drift_pu < 0.1
    assert wild.generation_drift == OPTIONS.generation_drift


@pytest.mark.parametrize("name", ["case57", "case300"])
def test_a_grid_that_would_collapse_is_carried_from_trough_to_peak(name):
    model = twin.default_model(grid := compile_grid(network(name)), OPTIONS)
    seconds, rng = SECONDS[::9], np.random.default_rng(0)
    zones = np.linspace(TROUGH_MW, PEAK_MW / 1.1, 32) * rng.uniform(0.93, 1.07, (32, 11))
    loads = twin.bus_loads(grid, seconds, zones, OPTIONS, 0)
    assert np.isnan(twin.true_states(model, seconds[-2:], loads[-2:], OPTIONS, 0)).all()

    options = carried(model.power_flow, OPTIONS)
    loads = twin.bus_loads(grid, seconds, zones, options, 0)
    voltage = np.abs(grid.voltages(twin.true_states(model, seconds, loads, options, 0)))
    assert voltage.min() > np.abs(grid.base_voltage).min() - 0.08
    assert loads.real.sum(axis=1).max() > 1.3 * loads.real.sum(axis=1).min()
