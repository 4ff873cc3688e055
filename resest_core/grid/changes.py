"""A `Grid` after something happened to it.

A changed grid keeps its nodes, its states and its branch ends, so the same meters fit it, in the
same order. Its base case is not solved again, and serves only as a starting point.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, triu

from resest_core.array_types import Complexes, Floats, Ints
from resest_core.errors import InputError
from resest_core.grid.grid import PQ, SIDES, Grid, tidy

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
    import networkx  # slow to import, and estimation does not need it

    lines = branches(grid, "line")
    if not lines:
        return ()
    ends = np.array(list(lines.values()))
    node, other, mutual = grid.end_node[ends], grid.end_other[ends], grid.end_mutual[ends]
    parallel = np.abs(grid.admittance[node, other] - mutual) > _ROUNDING * np.abs(mutual)
    links = np.column_stack(triu(grid.admittance, 1).nonzero())
    bridges = set(map(frozenset, networkx.bridges(networkx.Graph(links.tolist()))))
    pairs = map(frozenset, np.column_stack([node, other]).tolist())
    return tuple(
        line
        for line, pair, doubled in zip(lines, pairs, parallel, strict=True)
        if doubled or pair not in bridges
    )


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
    names = [f"{table} {element} {side}" for side in SIDES[table]]
    if names[0] not in grid.end_index:
        raise InputError(f"the grid has no {table} {element} in service")
    return np.array([grid.end_index[name] for name in names])


def with_ends(grid: Grid, own: Complexes, mutual: Complexes) -> Grid:
    """The branch ends have these admittances."""
    ends = np.flatnonzero((own != grid.end_own) | (mutual != grid.end_mutual))
    node, other, matrix = grid.end_node[ends], grid.end_other[ends], grid.admittance.tocoo()
    wanted = np.concatenate([matrix.coords, (node, node), (node, other)], axis=1)
    cells, places = np.unique(
        np.ravel_multi_index(tuple(wanted), matrix.shape), return_inverse=True
    )
    kept, diagonal, across = np.split(places, [matrix.nnz, matrix.nnz + len(ends)])
    values = np.zeros(len(cells), dtype=complex)
    values[kept] = matrix.data
    np.add.at(values, diagonal, own[ends] - grid.end_own[ends])
    np.subtract.at(values, across, grid.end_mutual[ends])
    taken = np.bincount(across, np.abs(grid.end_mutual[ends]), len(cells))
    values[np.abs(values) <= _ROUNDING * taken] = 0
    np.add.at(values, across, mutual[ends])
    admittance = tidy(csr_array((values, np.unravel_index(cells, matrix.shape)), matrix.shape))
    return replace(grid, admittance=admittance, end_own=own, end_mutual=mutual)


def _scaled(grid: Grid, ends: Ints, own_factors: Floats, mutual_factor: float) -> Grid:
    own, mutual = grid.end_own.copy(), grid.end_mutual.copy()
    own[ends] *= own_factors
    mutual[ends] *= mutual_factor
    return with_ends(grid, own, mutual)
