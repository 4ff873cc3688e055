"""A `Grid` as named arrays, as saved priors hold it and as lakes know it."""

from collections.abc import Mapping
from typing import Any

from resest_core.array_types import Arrays
from resest_core.grid.grid import Grid
from resest_core.schema import Schema, same_names

_IDENTIFYING = same_names(
    "base_mva buses bus_node bus_injects bus_position admittance shunt node_type reference "
    "base_voltage end_name end_node end_other end_own end_mutual dead load_node load_power "
    "source_node source_power"
)
_GRID = Schema(
    Grid, "grid", _IDENTIFYING | same_names("network node_kv element element_number element_name")
)


def grid_to_arrays(grid: Grid) -> Arrays:
    return _GRID.write(grid)


def grid_from_arrays(arrays: Mapping[str, Any]) -> Grid:
    return _GRID.read(arrays)


def identifying_arrays(grid: Grid) -> Arrays:
    """Lakes hold a digest of these, so for one network they never change."""
    return Schema(Grid, "grid", _IDENTIFYING).write(grid)
