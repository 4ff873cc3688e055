"""The ends of a solved network's branches, from pandapower's internal case."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from resest_core.array_types import Arrays
from resest_core.grid.grid import SIDES

# A three-winding transformer is three branches, each with its ratio at its first end.
_WINDINGS = (("hv", "hv_star"), ("mv_star", "mv"), ("lv_star", "lv"))
_End = tuple[str, int, int, complex, complex]


def branch_ends(net: Any) -> tuple[Arrays, list[str]]:
    """The `end_` fields of a `Grid`, and the branches that are dead."""
    case = net._ppc["internal"]
    live = case["branch_is"]
    row_of = np.cumsum(live) - 1
    nodes = case["branch"][:, :2].real.astype(int)
    rows = np.arange(len(nodes))
    # At each end of each row, the current per volt at the first node and at the second.
    per_volt = np.array(
        [[np.ravel(case[end].tocsr()[rows, at]) for at in nodes.T] for end in ("Yf", "Yt")]
    )

    def ends_of(name: str, sides: tuple[str, ...], row: int) -> Iterator[_End]:
        for end, side in enumerate(sides):
            node, other = nodes[row, end], nodes[row, 1 - end]
            # A branch between two buses of one node has all its admittance in one cell.
            own, mutual = per_volt[end, [end, 1 - end], row] / (2 if node == other else 1)
            yield f"{name} {side}", node, other, own, mutual

    ends: list[_End] = []
    dead = []
    for table, sides in SIDES.items():
        first = net._pd2ppc_lookups["branch"].get(table, (0, 0))[0]
        parts = _WINDINGS if table == "trafo3w" else (sides,)
        for position, element in enumerate(net[table].index, first):
            name, places = f"{table} {element}", position + len(net[table]) * np.arange(len(parts))
            if not live[places].any():
                dead.append(name)
                continue
            for place, part in zip(places, parts, strict=True):
                if live[place]:
                    ends += ends_of(name, part, row_of[place])
                else:  # a winding whose bus is out of service carries nothing
                    alive = np.argmax(live[places])
                    star = nodes[row_of[places[alive]], int(alive == 0)]
                    ends += [(f"{name} {side}", star, star, 0j, 0j) for side in part]
    kinds = {"name": str, "node": np.int64, "other": np.int64, "own": complex, "mutual": complex}
    arrays: Arrays = {
        f"end_{name}": np.array([end[column] for end in ends], dtype=kind)
        for column, (name, kind) in enumerate(kinds.items())
    }
    return arrays, dead
