"""The measurement model against pandapower, on the IEEE cases and on awkward networks."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.estimation import estimate

from resest_core.errors import InputError
from resest_core.estimators import ESTIMATORS
from resest_core.grid.from_pandapower import compile_grid, named_network
from resest_core.measurement.meters import parse_meters
from resest_core.measurement.model import MeasurementModel
from tests.exports import meter_table, read_off, voltages, with_measurements


def awkward():
    """Gaps in the indices, a base of 7 MVA, a tap with a phase shift, a shunt, parallel lines,
    closed and open switches, a three-winding transformer, and elements out of service."""
    net, cable = pp.create_empty_network(sn_mva=7), "NA2XS2Y 1x240 RM/25 12/20 kV"
    pp.create_bus(net, 110, index=40)
    pp.create_buses(net, 7, 20, index=[3, 5, 8, 13, 21, 34, 55])
    pp.create_bus(net, 10, index=2)
    net.bus.loc[55, "in_service"] = False
    pp.create_ext_grid(net, 40, vm_pu=1.02, va_degree=-40)
    pp.create_transformer(net, 40, 3, "25 MVA 110/20 kV", tap_pos=-2, index=9)
    pp.create_transformer3w(net, 40, 34, 2, "63/25/38 MVA 110/20/10 kV")
    pp.create_switch(net, 3, 5, "b")
    for index, (a, b, more) in enumerate(
        [
            (5, 8, {"parallel": 2}),
            (5, 8, {}),
            (8, 13, {}),
            (13, 21, {}),
            (21, 3, {}),
            (8, 21, {"in_service": False}),
            (21, 55, {}),
        ]
    ):
        pp.create_line(net, a, b, 2.0, cable, index=3 * index + 1, **more)
    pp.create_switch(net, 21, 13, "l", closed=False)
    pp.create_loads(net, [3, 5, 8, 21, 34, 2], [1, 2, 3, 1.5, 4, 2], q_mvar=0.5)
    pp.create_sgen(net, 21, 0.8)
    pp.create_shunt(net, 8, -0.7)
    return net


NETWORKS = {
    name: getattr(pn, name)
    for name in ("case14", "case30", "case57", "case89pegase", "case118", "case300")
}
NETWORKS |= {
    "cigre_mv": pn.create_cigre_network_mv,
    "oberrhein": pn.mv_oberrhein,
    "awkward": awkward,
}


def model_of(net, table):
    grid = compile_grid(net)
    meters = parse_meters(table, grid)
    return MeasurementModel(grid, replace(meters, counts_shunt=meters.element_type == "bus"))


@pytest.mark.parametrize("name", NETWORKS)
def test_h_matches_runpp_and_wls_finds_the_truth(name):
    net = NETWORKS[name]()
    table = meter_table(net, ("p", "q", "v", "va"))
    model = model_of(net, table)
    net.load["scaling"] *= 0.99
    pp.runpp(net, calculate_voltage_angles=True, numba=False, tolerance_mva=1e-11, max_iteration=30)
    result = net.res_bus.loc[model.grid.buses]
    truth = model.grid.states_of(result.vm_pu.to_numpy(), result.va_degree.to_numpy())
    readings = model.to_channels(read_off(net, table)[None])[0]
    np.testing.assert_allclose(model.measure(truth), readings, atol=1e-8, rtol=0)

    found = ESTIMATORS["wls"](model)(readings, None)
    assert found.status == "ok"
    assert np.abs(truth - model.grid.base_state).max() > 1e-5
    np.testing.assert_allclose(model.grid.voltages(found.state), voltages(result), atol=1e-8)


@pytest.mark.parametrize("name", ["case14", "awkward"])
def test_the_jacobian_matches_finite_differences(name):
    net = NETWORKS[name]()
    model = model_of(net, meter_table(net, ("p", "q", "v", "va")))
    state = model.grid.base_state + np.random.default_rng(0).normal(0, 0.02, model.grid.n_states)
    steps = 1e-6 * np.eye(len(state))
    numerical = (model.measure(state + steps) - model.measure(state - steps)).T / 2e-6
    np.testing.assert_allclose(model.jacobian(state), numerical, atol=1e-6, rtol=1e-7)


def test_wls_matches_pandapower(model, context):
    meters, values = model.meters, model.to_meters(context.readings[7])
    columns = (meters.name, meters.quantity, meters.element_type, meters.element, meters.side)
    table = pd.DataFrame(
        dict(zip(meter_table(pn.case14()), (*columns, meters.std_dev), strict=True))
    )
    net = with_measurements(pn.case14(), table, values)
    estimate(net, tolerance=1e-10, maximum_iterations=30)
    found = ESTIMATORS["wls"](model)(context.readings[7], None)
    np.testing.assert_allclose(
        model.grid.voltages(found.state), voltages(net.res_bus_est), atol=1e-7
    )


def test_a_zero_injection_makes_its_neighbour_observable():
    net = awkward()
    pp.runpp(net, calculate_voltage_angles=True, numba=False)
    table = meter_table(net)
    sees_21 = table.meter.str.contains(r"_(?:13|21)$|line(?:10|13|19)_")
    model = model_of(net, table[~sees_21])
    found = ESTIMATORS["wls"](model)(
        model.to_channels(read_off(net, table[~sees_21])[None])[0], None
    )
    np.testing.assert_allclose(
        model.grid.voltages(found.state), voltages(net.res_bus.loc[model.grid.buses]), atol=1e-6
    )


def test_joined_buses_need_all_their_injections():
    net = awkward()
    with pytest.raises(InputError, match=r"join buses 3, 5.*add a p meter at bus 5"):
        model_of(net, meter_table(net).query("meter != 'p_5'"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_tcsc(net, 3, 4, 1, -10, 5, 140), "tcsc 0 in service"),
        (lambda net: pp.create_asymmetric_load(net, 2, 1), "asymmetric_load 0 in service"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no slack bus"),
        (lambda net: pp.create_load(net, 13, 9000), "no power flow"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, message):
    change(net := pn.case14())
    with pytest.raises(InputError, match=message):
        compile_grid(net)


@pytest.mark.parametrize("name", ["case15", "os", "from_json", "__class__", "get_pp_networks_path"])
def test_only_networks_can_be_named(name):
    with pytest.raises(InputError, match="neither a file nor"):
        named_network(name)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("std_dev", 0, "std_dev is 0"),
        ("std_dev", None, "std_dev is empty"),
        ("element", 99, "no line 99"),
        ("element", 1.5, "not an index"),
        ("side", "hv", "use from or to"),
        ("measurement_type", "f", "'f' is not supported"),
        ("measurement_type", "v", "measured at a bus"),
        ("element_type", "load", "'load' is not supported"),
        ("meter", "P_0", "a name of its own"),
    ],
)
def test_a_bad_meter_is_named(model, column, value, message):
    table = meter_table(pn.case14()).astype(object)
    table.loc[50, column] = value
    with pytest.raises(InputError, match=f"list.csv, row 50, meter .*{message}"):
        parse_meters(table, model.grid, "list.csv")


def test_a_side_may_be_its_bus(model):
    table = meter_table(pn.case14()).query("meter == 'p_line2_to'").assign(side=2)
    assert parse_meters(table, model.grid).side.tolist() == ["to"]


def test_a_short_line_at_high_voltage_compiles():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 380)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], [0.5, 50], "490-AL1/64-ST1A 380.0")
    pp.create_load(net, 2, 300)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(compile_grid(net).base_voltage, voltages(net.res_bus), atol=1e-8)
