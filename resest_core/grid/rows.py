"""Describe a grid's measurable quantities in the form that the AC kernel evaluates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from resest_core.grid.ac import ANGLE, CURRENT, CURRENT_ANGLE, MAGNITUDE, POWER, Rows
from resest_core.grid.grid import Grid

_TURN = {"p": 1, "q": 1j}
_CURRENTS = {"i": CURRENT, "ia": CURRENT_ANGLE}


class Row(NamedTuple):
    kind: int
    nodes: Sequence[int]
    admittances: Sequence[complex]


def at_node(grid: Grid, quantity: str, node: int, with_shunt: bool = False) -> Row:
    """A node's voltage magnitude (`v`), angle (`va`) or consumption (`p`, `q`)."""
    if quantity not in _TURN:
        return Row(MAGNITUDE if quantity == "v" else ANGLE, [node], [0j])
    nodes = [node, *(int(k) for k in np.flatnonzero(grid.admittance[node]) if k != node)]
    admittances = -grid.admittance[node, nodes]
    admittances[0] += grid.shunt[node] * with_shunt
    return Row(POWER, nodes, list(admittances * _TURN[quantity]))


def at_branch_end(grid: Grid, quantity: str, end: int) -> Row:
    """The power (`p`, `q`) or the current (`i`, `ia`) that flows into a branch."""
    kind, turn = _CURRENTS.get(quantity, POWER), _TURN.get(quantity, 1)
    nodes = [grid.end_node[end], grid.end_other[end]]
    return Row(kind, nodes, [grid.end_own[end] * turn, grid.end_mutual[end] * turn])


def stack(grid: Grid, rows: Sequence[Row]) -> Rows:
    return Rows(
        kind=np.array([row.kind for row in rows], dtype=np.int64),
        start=np.cumsum([0, *(len(row.nodes) for row in rows)], dtype=np.int64),
        nodes=np.array([node for row in rows for node in row.nodes], dtype=np.int64),
        admittances=np.array([y for row in rows for y in row.admittances], dtype=complex),
        angle_index=grid.angle_index,
        fixed_angle=np.angle(grid.base_voltage),
    )
