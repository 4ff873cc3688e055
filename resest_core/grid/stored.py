"""A `Grid` as named arrays, as saved priors hold it and as lakes know it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from resest_core.array_types import Arrays, Strings
from resest_core.grid.grid import PLAIN_BRANCHES, Grid
from resest_core.schema import Schema, same_names

_IDENTIFYING = same_names(
    "base_mva buses bus_node bus_injects bus_position admittance shunt node_type reference "
    "base_voltage end_name end_node end_other end_own end_mutual dead load_node load_power "
    "source_node source_power"
)
_DESCRIBING = same_names("network node_kv element element_id element_name row_number row_from_end")
_GRID = Schema(Grid, "grid", _IDENTIFYING | _DESCRIBING)


def grid_to_arrays(grid: Grid) -> Arrays:
    return _GRID.write(grid)


def grid_from_arrays(arrays: Mapping[str, Any]) -> Grid:
    return _GRID.read(arrays)


def identifying_arrays(grid: Grid) -> Arrays:
    """Lakes hold a digest of these, so for one network they never change."""
    arrays = Schema(Grid, "grid", _IDENTIFYING).write(grid)
    names, dead = _plain(grid.end_name), _plain(grid.dead)
    # The other branches count through the admittance matrix. Their ends come last.
    ends = {key: array[: len(names)] for key, array in arrays.items() if ".end_" in key}
    return arrays | ends | {"grid.end_name": names, "grid.dead": dead}


def _plain(names: Strings) -> Strings:
    kinds = ("bus", *PLAIN_BRANCHES)
    return np.array([name for name in names.tolist() if name.split()[0] in kinds], dtype=str)
