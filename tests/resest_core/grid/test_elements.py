"""Three-winding transformers, impedances and equivalents, against pandapower's results."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import resest_core as rs
from resest_core.grid.compiling.solution import empty_network
from resest_core.grid.from_pandapower import compile_grid
from resest_core.grid.stored import identifying_arrays
from resest_core.measurement.meters import full_metering, meter_template, parse_meters
from resest_core.measurement.model import MeasurementModel

pytestmark = pytest.mark.slow


def station():
    net = empty_network()
    hv, mv, lv, far, end = pp.create_buses(net, 5, [110, 20, 10, 20, 20])
    pp.create_ext_grid(net, hv)
    pp.create_loads(net, [lv, far], [6, 4], [2, 1])
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    pp.create_lines(net, [mv, far], [far, end], 3, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_impedance(net, mv, end, 0.01, 0.03, 10, rtf_pu=0.012, bf_pu=0.01)
    return net


def true_readings(net, meters):
    pp.runpp(net, numba=False)
    taken = net.res_bus.copy()
    for side in ("from", "to"):  # `res_bus` leaves DC lines out
        flows = net.res_dcline[[f"p_{side}_mw", f"q_{side}_mvar"]].to_numpy()
        taken.loc[net.dcline[f"{side}_bus"], ["p_mw", "q_mvar"]] += flows
    columns = {"p": "p{}_mw", "q": "q{}_mvar", "v": "vm_pu"}
    return [
        (taken if kind == "bus" else net[f"res_{kind}"]).at[
            at, columns[q].format(side and f"_{side}")
        ]
        for _, q, kind, at, side, *_ in meters.itertuples(index=False)
    ]


@pytest.mark.parametrize(
    "add",
    [
        lambda net: pp.create_xward(net, 4, 1, 0.2, 0.3, 0.1, 0.5, 8, 0.99),
        lambda net: pp.create_svc(net, 4, 40, -200, 0.985, 135),
        lambda net: pp.create_svc(net, 4, 40, -200, 1, 150, controllable=False),
        lambda net: pp.create_ssc(net, 4, 0, 5, 0.985),
        lambda net: pp.create_dcline(net, 2, 4, 1.5, 2, 0.01, 0.98, 0.985),
        lambda net: pp.create_switch(net, 2, 0, "t3", closed=False),
    ],
)
def test_every_meter_reads_what_pandapower_gives(add):
    add(net := station())
    meters = meter_template(grid := compile_grid(net))
    model = MeasurementModel(grid, parse_meters(meters, grid))
    assert {"trafo3w", "impedance"} < set(meters.element_type)
    found, true = model.to_meters(model.base_values), true_readings(net, meters)
    np.testing.assert_allclose(found, true, atol=1e-5)
    passive = ~np.isin(grid.buses, grid.buses[grid.bus_injects])
    assert np.abs(net.res_bus.q_mvar[grid.buses[passive]]).max() < 1e-9
    assert grid.bus_injects[-1] == net.switch.empty


def test_lakes_know_a_grid_by_its_lines_and_trafos_alone():
    net = station()
    pp.create_impedance(net, 1, 3, 0.01, 0.03, 10, in_service=False)
    arrays = identifying_arrays(grid := compile_grid(net))
    names = np.array([f"line {line} {side}" for line in (0, 1) for side in ("from", "to")])
    assert arrays["grid.end_name"].tobytes() == names.tobytes() and not len(arrays["grid.dead"])
    assert len(arrays["grid.end_own"]) == 4 and len(grid.end_own) == 12
    assert set(full_metering(grid).element_type) == {"bus", "line"}


def test_their_meters_serve_under_reported_switching():
    net = station()
    pp.create_xward(net, 4, 1, 0.2, 0.3, 0.1, 0.5, 8, 0.99)
    meters = meter_template(compile_grid(net))
    meters["std_dev"] = np.where(meters.measurement_type == "v", 0.002, 0.02)
    noise = np.random.default_rng(0).standard_normal((114, len(meters))) * meters.std_dev.to_numpy()
    times = pd.date_range("2024-03-04", periods=114, freq="h", tz="UTC")
    rows, truth = [true_readings(net, meters)] * 110, []
    changes = [("trafo3w", 0, "tap_pos", 0), ("impedance", 0, "in_service", False)]
    changes += [("xward", 0, "in_service", False), ("bus", 2, "in_service", False)]
    for kind, element, attribute, value in changes:
        net[kind].loc[element, attribute] = value
        rows.append(np.nan_to_num(true_readings(net, meters)))
        truth += net.res_bus.vm_pu.tolist()
    readings = pd.DataFrame(rows + noise, times, meters.meter)
    net = station()
    pp.create_xward(net, 4, 1, 0.2, 0.3, 0.1, 0.5, 8, 0.99)
    switching = pd.DataFrame(
        changes, times[110:], ["element_type", "element", "attribute", "value"]
    )
    with pytest.warns(rs.InputWarning):
        prior = rs.fit_prior(net, meters, readings[:110])
        for estimator in ("bayes", "wls-lnr"):
            found = rs.estimate_series(
                prior, readings[110:], estimator=estimator, switching=switching
            )
            np.testing.assert_allclose(found.states.vm_pu, truth, atol=0.005)
            assert not found.detections.flagged.any()
