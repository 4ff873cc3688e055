"""Describe a grid's measurable quantities in the form that the AC kernel evaluates."""

import numpy as np

from resest_core.array_types import Bools, Complexes, Ints, Strings
from resest_core.grid.ac import ANGLE, CURRENT, CURRENT_ANGLE, MAGNITUDE, POWER, Rows
from resest_core.grid.grid import Grid

_KINDS = {"v": MAGNITUDE, "va": ANGLE, "i": CURRENT, "ia": CURRENT_ANGLE}


def describe(
    grid: Grid,
    quantity: Strings,
    node: Ints,
    end: Ints | int = -1,
    with_shunt: Bools | bool = False,
) -> Rows:
    """One row for each quantity, which is at a `node` or, where that is -1, at a branch `end`.

    A node has a voltage magnitude (`v`), an angle (`va`) and a consumption (`p`, `q`). A branch
    end has the power (`p`, `q`) and the current (`i`, `ia`) that flow into it.
    """
    kind = np.select([quantity == name for name in _KINDS], list(_KINDS.values()), POWER)
    lengths, nodes, admittances = _currents(grid)
    n = grid.n_nodes
    current = np.select([node < 0, kind == POWER], [2 * n + end, node], n + node)
    start = np.append(0, np.cumsum(lengths[current]))
    first = (np.cumsum(lengths) - lengths)[current]
    entries = np.repeat(first - start[:-1], lengths[current]) + np.arange(start[-1])
    admittances = admittances[entries]
    shunted = with_shunt & (current < n)
    admittances[start[:-1][shunted]] += grid.shunt[node[shunted]]
    admittances[np.repeat(quantity == "q", lengths[current])] *= 1j
    return Rows(
        kind, start, nodes[entries], admittances, grid.angle_index, np.angle(grid.base_voltage)
    )


def _currents(grid: Grid) -> tuple[Ints, Ints, Complexes]:
    """The lengths and the entries of every current that a row can have: what each node consumes,
    then none at each node, then what flows into each branch end."""
    own, matrix = np.arange(grid.n_nodes), grid.admittance.tocoo()
    mutual = matrix.row != matrix.col
    row = np.append(own, matrix.row[mutual])
    order = np.argsort(row, kind="stable")  # a node, and then its neighbours in rising order
    lengths = np.bincount(row), np.ones_like(own), np.full(len(grid.end_node), 2)
    nodes = (
        np.append(own, matrix.col[mutual])[order],
        own,
        np.column_stack([grid.end_node, grid.end_other]).ravel(),
    )
    admittances = (
        -np.append(matrix.diagonal(), matrix.data[mutual])[order],
        np.zeros(len(own)),
        np.column_stack([grid.end_own, grid.end_mutual]).ravel(),
    )
    return np.concatenate(lengths), np.concatenate(nodes), np.concatenate(admittances)
