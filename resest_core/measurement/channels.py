"""Which meters make which channel, and what each channel measures."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from resest_core.array_types import Bools, Ints, Strings
from resest_core.errors import ModelMismatchError, UnobservableError, listing
from resest_core.grid.grid import Grid
from resest_core.measurement.meters import Meters


class Channels(NamedTuple):
    """In the order of their first meters, and then the virtual ones."""

    of_meter: Ints  # -1 for a meter with no channel
    quantity: Strings
    node: Ints  # a channel is at a node or else at a branch end; the other is -1
    end: Ints
    virtual: Bools


def channels(grid: Grid, meters: Meters, strict: bool) -> Channels:
    live, node, end = _locations(grid, meters)
    first = np.where(live, np.arange(len(meters)), -1)  # the first meter of each one's channel
    for members in _summed(grid, meters, node):
        first[members] = -1
        if not strict:  # the first meter at each bus serves
            members = members[np.sort(np.unique(meters.element[members], return_index=True)[1])]
        try:
            _check_sum(grid, meters, node[members[0]], members)
        except ModelMismatchError:
            if strict:
                raise
        else:
            first[members] = members[0]
    leads = first == np.arange(len(meters))
    if not leads.any():
        raise UnobservableError("every meter is on an element that is out of service or unsupplied")
    zero_quantity, zero_node = _unmetered_zeros(grid, meters.quantity[leads], node[leads])
    return Channels(
        np.where(first >= 0, np.cumsum(leads)[first] - 1, -1),
        np.append(meters.quantity[leads], zero_quantity),
        np.append(node[leads], zero_node),
        np.append(end[leads], np.full(len(zero_node), -1)),
        np.repeat([False, True], [leads.sum(), len(zero_node)]),
    )


def _locations(grid: Grid, meters: Meters) -> tuple[Bools, Ints, Ints]:
    """Which meters are on a live element, with the node or the branch end of each of those."""
    dead, ends = set(grid.dead.tolist()), grid.end_index
    nodes = dict(zip(grid.buses.tolist(), grid.bus_node.tolist(), strict=True))
    places = zip(
        meters.element_type.tolist(), meters.element.tolist(), meters.side.tolist(), strict=True
    )
    found = np.array(
        [
            -1
            if (name := f"{kind} {element}") in dead
            else (nodes[element] if kind == "bus" else ends[f"{name} {side}"])
            for kind, element, side in places
        ],
        dtype=np.int64,
    )
    at_bus = meters.element_type == "bus"
    return found >= 0, np.where(at_bus, found, -1), np.where(at_bus, -1, found)


def _summed(grid: Grid, meters: Meters, node: Ints) -> list[Ints]:
    """The meters of P, or of Q, at each node that has several buses."""
    fused = np.bincount(grid.bus_node, minlength=grid.n_nodes) > 1
    groups = defaultdict(list)
    for meter in np.flatnonzero((node >= 0) & fused[node] & np.isin(meters.quantity, ("p", "q"))):
        groups[meters.quantity[meter], node[meter]].append(meter)
    return [np.array(members) for members in groups.values()]


def _check_sum(grid: Grid, meters: Meters, node: int, members: Ints) -> None:
    joined, quantity = grid.bus_node == node, meters.quantity[members[0]]
    metered = meters.element[members].tolist()
    lacking = sorted(set(grid.buses[joined & grid.bus_injects].tolist()) - set(metered))
    if lacking or len(set(metered)) < len(metered):
        fix = f"add a {quantity} meter at bus {listing(lacking)}" if lacking else "keep one a bus"
        raise ModelMismatchError(
            f"meter {listing(meters.name[members])}: closed switches join buses "
            f"{listing(grid.buses[joined])}, so only their total {quantity} can be used; "
            f"{fix}, or remove these"
        )


def _unmetered_zeros(grid: Grid, quantity: Strings, node: Ints) -> tuple[Strings, Ints]:
    """The injections that are zero, and that are not among these."""
    # A network drawn without any load says nothing of where power is taken.
    injecting = grid.bus_node[grid.bus_injects] if len(grid.load_node) else grid.bus_node
    powers, wanted = np.array(["p", "q"]), np.ones((grid.n_nodes, 2), dtype=bool)
    wanted[injecting] = False
    for column, power in enumerate(powers):
        wanted[node[(quantity == power) & (node >= 0)], column] = False
    passive, which = np.nonzero(wanted)
    return powers[which], passive
