"""Where the one-line diagram puts the nodes."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from scipy.spatial.distance import pdist

from resest.tasks.report.diagram import _positions
from resest_core.grid.from_pandapower import compile_grid


def links(grid):
    return np.column_stack([grid.end_node, grid.end_other])[::2]


def test_a_large_grid_with_no_coordinates_has_its_neighbours_close_together():
    grid = compile_grid(pn.case1354pegase())
    position = _positions(replace(grid, bus_position=grid.bus_position * np.nan), links(grid))
    lengths = np.linalg.norm(np.subtract(*position[links(grid).T]), axis=1)
    assert lengths.mean() < 0.2 * pdist(position).mean()


def test_the_open_end_of_a_line_leaves_the_buses_at_their_coordinates():
    net = pn.case14()
    pp.create_switch(net, net.line.to_bus[3], 3, "l", closed=False)
    position = _positions(grid := compile_grid(net), links(grid))
    np.testing.assert_array_equal(position[grid.bus_node], grid.bus_position)
    np.testing.assert_array_equal(position[14], position[net.line.from_bus[3]])
