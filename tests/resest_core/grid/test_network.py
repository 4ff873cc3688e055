"""A network's stored tables give the power flow that pandapower gives, however it is switched."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from resest_core.grid.from_pandapower import compile_grid
from resest_core.grid.network import Change
from resest_core.grid.power_flow import PowerFlow
from resest_core.grid.setpoint_map import SetpointMap
from resest_core.grid.switching import switched_grid
from tests.exports import voltages

pytestmark = pytest.mark.slow


def every_element():
    net = pn.example_multivoltage()
    net.xward["in_service"] = False
    bus = net.load.bus[0]
    pp.create_motor(net, bus, 0.5, 0.9, efficiency_percent=95)
    pp.create_storage(net, bus, 1.0, 5.0, q_mvar=0.2)
    pp.create_ward(net, bus, 1.0, 0.5, 0.3, 0.1)
    net.load["remark"] = "call the owner first"
    pp.set_user_pf_options(net, trafo_model="pi")
    return net


def with_a_tap_table():
    net = pn.example_simple()
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [-1, 0, 1], "voltage_ratio": [0.97, 1, 1.04]}
        | {"angle_deg": 0.0, "vk_percent": [11.0, 12.0, 13.0], "vkr_percent": 0.3}
    )
    net.trafo["id_characteristic_table"] = pd.array([0], dtype="Int64")
    net.trafo["tap_dependency_table"] = True
    return net


def with_two_slacks():
    net = pn.case9()
    pp.create_ext_grid(net, 4, vm_pu=0.99, va_degree=-3)
    return net


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (every_element, [("trafo3w", 0, "tap_pos", 2), ("impedance", 0, "in_service", False)]),
        (every_element, [(kind, 0, "in_service", False) for kind in ("motor", "storage", "ward")]),
        (every_element, [("trafo3w", 0, "in_service", False), ("shunt", 0, "in_service", False)]),
        (with_a_tap_table, [("trafo", 0, "tap_pos", 1)]),
        (with_two_slacks, [("line", 0, "in_service", False)]),
        (pn.create_cigre_network_mv, [("switch", i, "closed", True) for i in (1, 2, 4)]),
    ],
)
def test_a_switched_grid_and_its_mapped_setpoints_give_pandapowers_voltages(make, changes):
    net = make()
    fitted = compile_grid(net)
    grid = switched_grid(fitted, frozenset(Change(*change) for change in changes))
    for kind, element, attribute, value in changes:
        net[kind].loc[element, attribute] = value
    pp.runpp(net, numba=False)
    expected = net.res_bus.dropna(subset="vm_pu")
    assert grid.buses.tolist() == sorted(expected.index) and "owner" not in grid.network
    np.testing.assert_allclose(grid.voltages(grid.base_state), voltages(expected), atol=1e-7)
    setpoints = SetpointMap.between(fitted, grid)(PowerFlow(fitted).base_setpoints[None])
    state = PowerFlow(grid).solve(setpoints)[0]
    np.testing.assert_allclose(grid.voltages(state), voltages(expected), atol=1e-6)
