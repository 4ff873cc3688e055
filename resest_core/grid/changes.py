"""A `Grid` after something happened to it.

A changed grid keeps its nodes, its states and its branch ends, so the same meters fit it, in the
same order. Its base case is not solved again, and serves only as a starting point.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from resest_core.array_types import Complexes, Floats, Ints
from resest_core.errors import InputError
from resest_core.grid.grid import PQ, SIDES, Grid

# What is left of an admittance, as a share of it, after its only branch is subtracted: rounding
# leaves about 1e-16, and a parallel branch far more. A round choice between the two, not tuned.
_ROUNDING = 1e-12


def branches(grid: Grid, table: str) -> dict[int, int]:
    """Each `line` or `trafo` that joins two nodes, by its index, with its first end's place."""
    joins = (grid.end_node != grid.end_other) & (grid.end_mutual != 0)
    names = {end: grid.end_name[end].split() for end in np.flatnonzero(joins).tolist()}
    return {
        int(element): end
        for end, (kind, element, side) in names.items()
        if (kind, side) == (table, SIDES[table][0])
    }


@lru_cache(maxsize=2)  # a grid, and that grid after one event
def meshed_lines(grid: Grid) -> tuple[int, ...]:
    """The lines whose loss cuts no node off."""
    graph = csr_array(grid.admittance != 0)
    islands = connected_components(graph, directed=False)[0]

    def is_meshed(end: int) -> bool:
        node, other = grid.end_node[end], grid.end_other[end]
        if _less(grid.admittance[node, other], grid.end_mutual[end]) != 0:  # it has a parallel
            return True
        rest = graph.copy()
        rest[[node, other], [other, node]] = False
        rest.eliminate_zeros()
        return bool(connected_components(rest, directed=False)[0] == islands)

    return tuple(line for line, end in branches(grid, "line").items() if is_meshed(end))


def without_branch(grid: Grid, table: str, element: int) -> Grid:
    """The branch is open at both ends, where its meters read zero."""
    return _scaled(grid, _ends(grid, table, element), np.zeros(2), 0.0)


def with_ratio(grid: Grid, trafo: int, factor: float) -> Grid:
    """The transformer's ratio is `factor` times what it was, by a tap on its `hv` side."""
    return _scaled(grid, _ends(grid, "trafo", trafo), np.array([factor**-2, 1.0]), 1 / factor)


def without_generation(grid: Grid, node: int) -> Grid:
    """Every source at the node is out, and nothing holds its voltage."""
    return replace(
        grid,
        node_type=np.where(np.arange(grid.n_nodes) == node, PQ, grid.node_type),
        source_power=np.where(grid.source_node == node, 0.0, grid.source_power),
    )


def _ends(grid: Grid, table: str, element: int) -> Ints:
    ends = [np.flatnonzero(grid.end_name == f"{table} {element} {side}") for side in SIDES[table]]
    if not len(ends[0]):
        raise InputError(f"the grid has no {table} {element} in service")
    return np.concatenate(ends)


def with_ends(grid: Grid, own: Complexes, mutual: Complexes) -> Grid:
    """The branch ends have these admittances."""
    admittance = grid.admittance.copy()
    for end in np.flatnonzero((own != grid.end_own) | (mutual != grid.end_mutual)):
        node, other = grid.end_node[end], grid.end_other[end]
        admittance[node, node] += own[end] - grid.end_own[end]
        admittance[node, other] = _less(admittance[node, other], grid.end_mutual[end]) + mutual[end]
    return replace(grid, admittance=admittance, end_own=own, end_mutual=mutual)


def _scaled(grid: Grid, ends: Ints, own_factors: Floats, mutual_factor: float) -> Grid:
    own, mutual = grid.end_own.copy(), grid.end_mutual.copy()
    own[ends] *= own_factors
    mutual[ends] *= mutual_factor
    return with_ends(grid, own, mutual)


def _less(total: complex, part: complex) -> complex:
    return total - part if abs(total - part) > _ROUNDING * abs(part) else 0j
