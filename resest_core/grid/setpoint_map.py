"""Carry the power flow's set-points from one topology of a network to another."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from resest_core.array_types import Bools, Floats
from resest_core.grid.grid import PQ, SLACK, Grid
from resest_core.grid.network import network_from_json
from resest_core.linalg.factor_analysis import Factors

# Standard deviations. None is tuned: each is what a base case can be trusted to. A load swings
# by about 30% around its daily mean, and an element that was never seen running is given 50%.
_SHARE_OF_A_NODE, _NEVER_SEEN = 0.3, 0.5
_HELD = {"v": 0.03, "va": 0.2}  # per unit and radians: the usual range of such a set-point
_NEGLIGIBLE = 1e-9  # of a typical power; a round choice

Injections = dict[tuple[str, int, int], tuple[int, complex]]


@dataclass(frozen=True, eq=False)
class SetpointMap:
    """new = matrix · old + shift + scatter · z, where z is standard normal.

    Each load and source takes its base-case power, plus a part of what its old node differs from
    the base case by, in proportion to its size. A new node's power is the sum over those that it
    then holds. So merged nodes sum, split nodes share, and an element that goes out takes its part
    with it. `scatter` is the uncertainty in those parts, which cancels while a node's elements stay
    together, and in the base-case value of whatever the old set-points say nothing of.
    """

    matrix: sparse.csr_array
    shift: Floats
    scatter: sparse.csr_array

    @classmethod
    def between(cls, old: Grid, new: Grid) -> Self:
        before, after = paired_injections(old, new)
        both = after | before
        power = np.array([power for _, power in both.values()])
        typical = float(np.median(np.abs(power[power != 0]))) if power.any() else 1.0
        # A network drawn without any load says nothing of where power is taken.
        passive = np.array([key[0] == "bus" for key in both] * 2) & bool(len(old.load_node))
        base = np.concatenate([power.real, power.imag])
        # No element counts for less than a fifth of its apparent power; a round choice.
        size = np.maximum(np.abs(base), 0.2 * np.tile(np.abs(power), 2))
        size = np.where(passive, _NEGLIGIBLE * typical, np.where(size > 0, size, 0.2 * typical))

        source, target = _incidence(old, before, both), _incidence(new, after, both)
        total = source.T @ (source @ size)
        known = total > 0
        matrix = target @ sparse.diags_array(size / np.where(known, total, np.inf)) @ source.T
        unseen = _NEVER_SEEN * np.where(passive, size, np.maximum(size, 0.2 * typical))
        residue = target - matrix @ source
        scatter = residue @ sparse.diags_array(np.where(known, _SHARE_OF_A_NODE * size, unseen))
        scatter.data[np.abs(scatter.data) < 1e3 * _NEGLIGIBLE * typical] = 0
        held, held_shift, held_scatter = _held(old, new)
        scatter = sparse.hstack([scatter, sparse.diags_array(held_scatter)], format="csr")
        scatter.eliminate_zeros()
        return cls(sparse.csr_array(matrix + held), residue @ base + held_shift, scatter)

    def __call__(self, setpoints: Floats) -> Floats:
        """The expected new set-points, (intervals, states)."""
        return (self.matrix @ setpoints.T).T + self.shift

    def covariance(self, old: Factors) -> Factors:
        """An independent error that reaches several new set-points becomes a common factor."""
        scaled = self.matrix @ sparse.diags_array(np.sqrt(old.own))
        errors = sparse.hstack([scaled, self.scatter], format="csc")
        errors.eliminate_zeros()
        shared = np.diff(errors.indptr) > 1
        loadings = np.hstack([self.matrix @ old.loadings, errors[:, shared].toarray()])
        return Factors(loadings, errors[:, ~shared].power(2).sum(axis=1))

    @property
    def exact(self) -> bool:
        """Whether the old set-points determine the new."""
        return not self.scatter.nnz

    @property
    def altered(self) -> Bools:
        """The new set-points that are not simply one old set-point, taken by no other."""
        used = (self.matrix != 0).astype(float)
        alone = np.isclose(used @ used.sum(axis=0), 1) & np.isclose(self.matrix.sum(axis=1), 1)
        return ~alone | (np.diff(self.scatter.indptr) > 0)


def paired_injections(old: Grid, new: Grid) -> tuple[Injections, Injections]:
    """The node and per-unit consumption of each load and source, and a blank one for each bus.

    An element has the same key in both. Without the networks' tables, those at one bus pair up by
    the nearness of their powers.
    """
    before, after = (_named(grid, bool(old.network and new.network)) for grid in (old, new))
    if not (old.network and new.network):
        was, now = _unnamed(old), _unnamed(new)
        for kind, bus in was | now:
            first, second = was[kind, bus], now[kind, bus]
            gaps = np.subtract.outer([s for _, s in second], [s for _, s in first])
            partner = dict(zip(*linear_sum_assignment(np.abs(gaps)), strict=True))
            for place, element in enumerate(first):
                before[kind, place, bus] = element
            for place, element in enumerate(second):
                after[kind, int(partner.get(place, len(first) + place)), bus] = element
    return before, after


def _named(grid: Grid, from_tables: bool) -> Injections:
    node_of = dict(zip(grid.buses.tolist(), grid.bus_node.tolist(), strict=True))
    found: Injections = {("bus", 0, bus): (node, 0j) for bus, node in node_of.items()}
    if from_tables:
        for key, mva in network_from_json(grid.network).consumption.items():
            if key[2] in node_of and key[0] not in ("ext_grid", "shunt"):  # no set-point has these
                found[key] = node_of[key[2]], mva / grid.base_mva
    return found


def _unnamed(grid: Grid) -> dict[tuple[str, int], list[tuple[int, complex]]]:
    """The compiled loads and sources, by the first bus of their node."""
    bus_of = dict(zip(grid.bus_node[::-1].tolist(), grid.buses[::-1].tolist(), strict=True))
    found = defaultdict(list)
    for kind, nodes, powers in (
        ("load", grid.load_node, grid.load_power),
        ("source", grid.source_node, -grid.source_power),
    ):
        for node, power in zip(nodes.tolist(), powers.tolist(), strict=True):
            found[kind, bus_of[node]].append((node, complex(power)))
    return found


def _incidence(grid: Grid, present: Injections, both: Injections) -> sparse.csr_array:
    """(set-points, 2 × elements): which set-point counts each element's P, and then its Q."""
    node = np.array([present[key][0] if key in present else -1 for key in both])
    p = np.where((node >= 0) & (grid.node_type[node] != SLACK), grid.angle_index[node], -1)
    q = np.where((node >= 0) & (grid.node_type[node] == PQ), grid.n_angles + node, -1)
    rows = np.concatenate([p, q])
    columns = np.flatnonzero(rows >= 0)
    return sparse.csr_array(
        (np.ones(len(columns)), (rows[columns], columns)), shape=(grid.n_states, len(rows))
    )


def _held(old: Grid, new: Grid) -> tuple[sparse.csr_array, Floats, Floats]:
    """The same three parts, for the voltages that generators hold and further slacks' angles."""
    _, at_old, at_new = np.intersect1d(old.buses, new.buses, return_indices=True)
    matrix = sparse.lil_array((new.n_states, old.n_states))
    shift, scatter = np.zeros(new.n_states), np.zeros(new.n_states)
    for quantity, deviation in _HELD.items():
        before, after = _held_at(old, quantity), _held_at(new, quantity)
        for node in np.flatnonzero(after >= 0):
            columns = np.unique(before[old.bus_node[at_old[new.bus_node[at_new] == node]]])
            if len(columns := columns[columns >= 0]):
                matrix[after[node], columns] = 1 / len(columns)
            else:
                shift[after[node]], scatter[after[node]] = new.base_state[after[node]], deviation
    return matrix.tocsr(), shift, scatter


def _held_at(grid: Grid, quantity: str) -> np.ndarray:
    if quantity == "v":
        return np.where(grid.node_type != PQ, grid.n_angles + np.arange(grid.n_nodes), -1)
    return np.where(grid.node_type == SLACK, grid.angle_index, -1)
