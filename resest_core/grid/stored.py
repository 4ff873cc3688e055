"""A `Grid` as named arrays, as saved priors hold it and as lakes know it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from resest_core.array_types import Arrays, Strings
from resest_core.grid.grid import PLAIN_BRANCHES, Grid, tidy
from resest_core.schema import Schema, same_names

# Lakes know a grid by these, with the admittance matrix between the two.
_BUSES = same_names("base_mva buses bus_node bus_injects bus_position")
_REST = same_names(
    "shunt node_type reference base_voltage end_name end_node end_other end_own end_mutual dead "
    "load_node load_power source_node source_power"
)
_DESCRIBING = same_names("node_kv element element_id element_name row_number row_from_end")
_PLAIN = Schema[Any](dict, "grid", _BUSES | _REST | _DESCRIBING)
_MATRIX = Schema[Any](dict, "grid.admittance", same_names("data indices indptr"))
# The first release took up to this many buses, and its lakes know their dense matrix.
_KNOWN_DENSE = 2000


def grid_to_arrays(grid: Grid) -> Arrays:
    network = {"grid.network": np.asarray(grid.network.encode())}  # as text, 4 bytes a letter
    return _PLAIN.write(grid) | _MATRIX.write(grid.admittance) | network


def grid_from_arrays(arrays: Mapping[str, Any]) -> Grid:
    """Also from files that hold a dense matrix, and the network as text or not at all."""
    fields = _PLAIN.read(arrays)
    if (matrix := arrays.get("grid.admittance")) is None:
        parts, n = _MATRIX.read(arrays), len(fields["node_type"])
        matrix = csr_array((parts["data"], parts["indices"], parts["indptr"]), shape=(n, n))
        matrix.check_format()
    network = np.asarray(arrays.get("grid.network", "")).item()
    text = network.decode() if isinstance(network, bytes) else network
    return Grid(**fields, admittance=tidy(matrix), network=text)


def identifying_arrays(grid: Grid) -> Arrays:
    """Lakes hold a digest of these, so for one network they never change."""
    arrays = Schema(Grid, "grid", _BUSES).write(grid)
    if len(grid.buses) <= _KNOWN_DENSE:
        arrays["grid.admittance"] = grid.admittance.toarray()
    else:
        cells = np.array(grid.admittance.nonzero(), dtype=np.int64)
        arrays |= {"grid.admittance.cells": cells, "grid.admittance.data": grid.admittance.data}
    arrays |= Schema(Grid, "grid", _REST).write(grid)
    names, dead = _plain(grid.end_name), _plain(grid.dead)
    # The other branches count through the admittance matrix. Their ends come last.
    ends = {key: array[: len(names)] for key, array in arrays.items() if ".end_" in key}
    return arrays | ends | {"grid.end_name": names, "grid.dead": dead}


def _plain(names: Strings) -> Strings:
    kinds = ("bus", *PLAIN_BRANCHES)
    return np.array([name for name in names.tolist() if name.split()[0] in kinds], dtype=str)
