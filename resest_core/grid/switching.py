"""Reported switching: which changes stand at each time, and the grid that they make."""

from dataclasses import dataclass, replace

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.errors import InputError, ModelMismatchError
from resest_core.grid.changes import with_ends
from resest_core.grid.grid import PLAIN_BRANCHES, SIDES, SLACK, Grid, references, tidy
from resest_core.grid.network import Change, network_from_json
from resest_core.grid.power_flow import PowerFlow

Changes = frozenset[Change]
# A switched grid may be unable to carry the base case's load, and yet carry that of its own hour.
# Its base case is only where iterations start, so any lighter one that solves will do.
LOAD_LEVELS = (1.0, 0.5, 0.1)  # round choices


@dataclass(frozen=True, eq=False)
class Switching:
    """Each change stands from its time until the next for that element and attribute."""

    seconds: Floats  # rising
    changes: tuple[Change, ...]

    def periods(self, grid: Grid, seconds: Floats | Ints) -> dict[Changes, Ints]:
        """For each set of differences from `grid`, the places in `seconds` at which it stands."""
        known = np.searchsorted(self.seconds, seconds, side="right")
        fitted = {change[:3]: stated(grid, change) for change in set(self.changes)}
        standing: dict[tuple[str, int, str], Change] = {}
        counts: dict[Changes, list[int]] = {}
        done = 0
        for count in np.unique(known).tolist():
            for change in self.changes[done:count]:
                if change.value == fitted[change[:3]]:
                    standing.pop(change[:3], None)
                else:
                    standing[change[:3]] = change
            counts.setdefault(frozenset(standing.values()), []).append(done := count)
        return {changes: np.flatnonzero(np.isin(known, at)) for changes, at in counts.items()}


def stated(grid: Grid, change: Change) -> float:
    """The value that the attribute has in `grid`."""
    kind, element, attribute, value = change
    name, missing = f"{kind} {element}", f"the grid has no {kind} {element}"
    if grid.network:
        table = network_from_json(grid.network).tables.get(kind)
        if table is None or element not in table.index:
            raise ModelMismatchError(f"{missing}; give an index of net.{kind}")
        found = table.at[element, attribute]
        return np.nan if found is None else float(found)
    if kind in PLAIN_BRANCHES and attribute == "in_service":
        if f"{name} {SIDES[kind][0]}" in grid.end_index:
            return 1.0
        if name not in grid.dead:
            raise ModelMismatchError(f"{missing}; give an index of net.{kind}")
        if not value:
            return 0.0
    raise ModelMismatchError(
        "the prior was saved without the network's tables, so it can only take lines and "
        "transformers out of service; fit again with this release"
    )


def switched_grid(grid: Grid, changes: Changes) -> Grid | Ints:
    """`grid` after `changes`. If they leave no branch supplied, just the buses that still are."""
    if not grid.network:
        return _without_branches(grid, {f"{c.element_type} {c.element}" for c in changes})
    from resest_core.grid.from_pandapower import compile_network  # pandapower is slow to import

    return compile_network(network_from_json(grid.network).changed(changes), LOAD_LEVELS)


def _without_branches(grid: Grid, names: set[str]) -> Grid | Ints:
    """An outage from the compiled arrays alone, for a grid that was saved without its tables."""
    out = np.isin(grid.end_branch, list(names))
    opened = with_ends(grid, grid.end_own * ~out, grid.end_mutual * ~out)
    kept = np.isin(opened.island, opened.island[grid.node_type == SLACK])
    number, buses = np.cumsum(kept) - 1, kept[grid.bus_node]
    if (grid.node_type[kept] == SLACK).all():
        return grid.buses[buses]
    ends, loads, sources = ~out & kept[grid.end_node], kept[grid.load_node], kept[grid.source_node]
    lost = [*(f"bus {bus}" for bus in grid.buses[~buses]), *np.unique(grid.end_branch[~ends])]
    admittance = tidy(opened.admittance[kept][:, kept])
    unsolved = replace(
        grid,
        buses=grid.buses[buses],
        bus_node=number[grid.bus_node[buses]],
        bus_injects=grid.bus_injects[buses],
        bus_position=grid.bus_position[buses],
        admittance=admittance,
        shunt=grid.shunt[kept],
        node_type=grid.node_type[kept],
        reference=references(admittance, grid.node_type[kept]),
        base_voltage=grid.base_voltage[kept],
        node_kv=grid.node_kv[kept] if len(grid.node_kv) else grid.node_kv,
        end_name=grid.end_name[ends],
        end_node=number[grid.end_node[ends]],
        end_other=number[grid.end_other[ends]],
        end_own=grid.end_own[ends],
        end_mutual=grid.end_mutual[ends],
        dead=np.array([*grid.dead, *lost], dtype=str),
        load_node=number[grid.load_node[loads]],
        load_power=grid.load_power[loads],
        source_node=number[grid.source_node[sources]],
        source_power=grid.source_power[sources],
    )
    consumed = -grid.base_voltage * np.conj(grid.admittance @ grid.base_voltage)
    flow = PowerFlow(unsolved)
    held = np.where(np.isin(flow.quantity, ("v", "va")), flow.base_setpoints, 0.0)
    for level in LOAD_LEVELS:
        state = flow.solve((held + flow.consumption(level * consumed[kept]))[None])[0]
        if np.isfinite(state).all():
            return replace(unsolved, base_voltage=unsolved.node_voltages(state))
    raise InputError("the grid has no power flow, even at a tenth of its load")
