"""The sparse admittance matrix: how it changes, how it is stored, and how large it may be."""

import tracemalloc
from functools import cache

import networkx
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.topology
import pytest

from resest_core import InputError, read_grid
from resest_core.grid import changes
from resest_core.grid.from_pandapower import compile_grid
from resest_core.measurement.meters import full_metering, parse_meters
from resest_core.measurement.model import MeasurementModel


def metered(grid):
    return MeasurementModel(grid, parse_meters(full_metering(grid), grid))


@cache
def case118():
    """It has parallel lines, and lines that are the only way to a bus."""
    return (net := pn.case118()), compile_grid(net)


def ring(n_buses):
    net = pp.create_empty_network()
    buses = pp.create_buses(net, n_buses, 110.0)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, buses, 1e-3)
    pp.create_lines_from_parameters(net, buses, np.roll(buses, 1), 1.0, 0.01, 0.1, 0.0, 1.0)
    return net


def test_a_line_is_meshed_if_the_network_holds_together_without_it():
    net, grid = case118()
    graph, meshed = pandapower.topology.create_nxgraph(net), []
    for line in net.line.itertuples():
        edge = line.from_bus, line.to_bus, ("line", line.Index)
        graph.remove_edge(*edge)
        meshed += [line.Index] * networkx.is_connected(graph)
        graph.add_edge(*edge)
    assert changes.meshed_lines(grid) == tuple(meshed) and len(meshed) < len(net.line)


def test_parallel_lines_that_open_together_leave_no_entry_and_can_close_again():
    net, grid = case118()
    doubled = net.line.duplicated(["from_bus", "to_bus"], keep=False)
    out = np.isin(grid.end_branch, [f"line {line}" for line in net.line.index[doubled][:2]])
    opened = changes.with_ends(grid, grid.end_own * ~out, grid.end_mutual * ~out)
    expected = np.diag(grid.shunt)
    np.add.at(expected, (grid.end_node, grid.end_node), opened.end_own)
    np.add.at(expected, (grid.end_node, grid.end_other), opened.end_mutual)
    np.testing.assert_allclose(opened.admittance.toarray(), expected, atol=1e-10)
    assert opened.admittance.nnz == grid.admittance.nnz - 2
    closed = changes.with_ends(opened, grid.end_own, grid.end_mutual)
    np.testing.assert_allclose(closed.admittance.toarray(), grid.admittance.toarray(), atol=1e-10)


def test_a_model_stored_with_a_dense_matrix_and_its_network_as_text_opens():
    model = metered(grid := case118()[1])
    arrays = {key: a for key, a in model.to_arrays().items() if "admittance" not in key}
    arrays["grid.admittance"] = grid.admittance.toarray()
    arrays["grid.network"] = np.asarray(grid.network)
    opened = MeasurementModel.from_arrays(arrays)
    assert (opened.fingerprint, opened.grid.network) == (model.fingerprint, grid.network)


def test_a_large_model_is_stored_known_and_changed_in_less_room_than_a_dense_matrix():
    model = metered(grid := compile_grid(ring(2500)))
    tracemalloc.start()
    opened = MeasurementModel.from_arrays(model.to_arrays())
    changed = MeasurementModel(changes.without_branch(grid, "line", 7), model.meters)
    assert opened.fingerprint == model.fingerprint != changed.fingerprint
    states = grid.states_of(np.abs(grid.base_voltage), np.angle(grid.base_voltage, deg=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(states, grid.base_state, atol=1e-12)
    assert peak < 4 * grid.n_nodes**2  # a quarter of it


def test_too_many_buses_are_refused_with_the_limit(tmp_path):
    pp.create_buses(net := pp.create_empty_network(), 15_001, 110.0)
    pp.to_json(net, str(tmp_path / "big.json"))
    buses = ";".join(f"{bus + 1} 1 0 0 0 0 1 1 0 230" for bus in range(15_001))
    (tmp_path / "big.m").write_text(
        f"mpc.baseMVA = 100;\nmpc.bus = [{buses}];\nmpc.gen = [1 0 0 99 -99 1 100 1];\n"
        "mpc.branch = [1 2 0.002 0.06 0 0 0 0 0 0 1];\n"
    )
    with pytest.raises(InputError, match="15001 buses and the limit is 15000"):
        compile_grid(net)
    for name in ("big.json", "big.m"):
        with pytest.raises(InputError, match=f"{name}: .*15001 buses and the limit is 15000"):
            read_grid(tmp_path / name)
