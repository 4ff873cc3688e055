"""The events that a switching record states: how a grid differs from the fitted one."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from resest_core.estimators.base import Event
from resest_core.grid.grid import SIDES, Grid
from resest_core.grid.network import Network, network_from_json
from resest_core.grid.setpoint_map import paired_injections
from resest_core.measurement.topology import Topology

_Found = Iterator[tuple[str, str, int, float]]


def reported_events(topology: Topology) -> tuple[Event, ...]:
    """Sizes are those of the fitted base case; NaN where it gives none, as for a bus coupler."""
    fitted, grid = topology.reference.grid, topology.grid
    if grid is fitted:
        return ()
    before = network_from_json(fitted.network) if fitted.network else None
    after = network_from_json(grid.network) if grid and grid.network else None
    if before and after is None:
        after = before.changed(topology.changes)
    out = after.outages() if after else {change[:2] for change in topology.changes}
    found = [*_outages(fitted, before, out), *(_taps(fitted, grid) if grid else ())]
    if before and after:
        found += _three_winding_taps(before, after)
        found += _injections(before.consumption, after.consumption)
    elif grid and after:  # the fitted grid has no tables, so only its loads and sources are known
        same = {min(buses) for buses in _joined_buses(fitted) & _joined_buses(grid)}
        old, new = (
            {key: power * grid.base_mva for key, (_, power) in part.items() if key[2] in same}
            for part in paired_injections(fitted, grid)
        )
        found += _injections(old, new)
    return tuple(
        Event(kind, element_type, int(element), float(size), 1.0, True)
        for kind, element_type, element, size in found
    )


def _joined_buses(grid: Grid) -> set[frozenset[int]]:
    at_node = defaultdict(list)
    for bus, node in zip(grid.buses.tolist(), grid.bus_node.tolist(), strict=True):
        at_node[node].append(bus)
    return set(map(frozenset, at_node.values()))


def _outages(fitted: Grid, before: Network | None, out: set[tuple[str, int]]) -> _Found:
    flows = fitted.end_power(fitted.base_voltage).real
    if before:
        out = out - before.outages()
    else:  # a branch that had an open end had no bus there
        whole = np.isin(fitted.end_node, fitted.bus_node) & np.isin(
            fitted.end_other, fitted.bus_node
        )
        were_in = {*fitted.end_branch[whole], *(f"bus {bus}" for bus in fitted.buses)}
        out = {(kind, element) for kind, element in out if f"{kind} {element}" in were_in}
    for kind, element in sorted(out):
        side = SIDES[kind][0] if kind in SIDES else ""
        end = fitted.end_index.get(f"{kind} {element} {side}")
        flow = np.nan if end is None else flows[end]
        yield "outage", kind, element, abs(flow) * fitted.base_mva


def _taps(fitted: Grid, grid: Grid) -> _Found:
    before, after = _squared_ratios(fitted), _squared_ratios(grid)
    for element in sorted(before.keys() & after.keys()):
        change = np.sqrt(after[element] / before[element])
        if abs(change - 1) > 1e-7:
            yield "tap", "trafo", element, abs(change) - 1


def _squared_ratios(grid: Grid) -> dict[int, complex]:
    """Of each transformer's complex ratio t: Y_ll / Y_hh = |t|², and Y_hl / Y_lh = t / conj(t)."""
    ends, own, mutual, squares = grid.end_index, grid.end_own, grid.end_mutual, {}
    for name, high in ends.items():
        kind, element, side = name.split()
        if (kind, side) == ("trafo", "hv"):
            low = ends[f"trafo {element} lv"]
            squares[int(element)] = abs(own[low] / own[high]) * mutual[high] / mutual[low]
    return squares


def _three_winding_taps(before: Network, after: Network) -> _Found:
    old, new = before.tables["trafo3w"], after.tables["trafo3w"]
    for element in old.index.intersection(new.index):
        steps = new.tap_pos[element] - old.tap_pos[element]
        if abs(steps) > 0:
            sign = 1 if new.tap_side[element] == "hv" else -1
            yield "tap", "trafo3w", element, sign * steps * new.tap_step_percent[element] / 100


def _injections(
    before: dict[tuple[str, int, int], complex], after: dict[tuple[str, int, int], complex]
) -> _Found:
    """A load's base value may differ between two networks with no event. A shunt's may not."""
    rises: dict[int, complex] = defaultdict(complex)
    for key in sorted(before.keys() | after.keys()):
        rise = after.get(key, 0) - before.get(key, 0)
        if (key in before) != (key in after) or (key[0] == "shunt" and rise):
            rises[key[2]] += rise
    for bus, rise in sorted(rises.items()):
        yield "injection", "bus", bus, max(rise.real, rise.imag, key=abs)
