"""The AC equations with transformers' ratios and the PMUs' clock as unknowns, and with branches
changed or taken out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from resest_core.array_types import Bools, Complexes, Floats, Ints
from resest_core.grid import ac
from resest_core.linalg.jit import at, inline, kernel
from resest_core.linalg.sparse import Sparse
from resest_core.measurement.model import MeasurementModel


class Network(NamedTuple):
    """`rows`, and the terms start[i]:start[i + 1] by which transformers stand in row i.

    The *extra* unknowns follow the voltages in the state, and each has a row of its own after
    `rows`. First come the taps: transformer k has the ratio 1 + tₖ more than stated, on its first
    side. Then come the clocks: angles that are read against GPS time are all turned by one.
    """

    rows: ac.Rows
    start: Ints
    tap: Ints
    high: Bools  # whether the term is the flow on that side
    entry: Ints  # of the far node in `rows`
    own: Complexes
    mutual: Complexes
    clock: Ints  # of each row, among the extra unknowns; or -1
    n_taps: int
    n_extra: int


@kernel
def linearise(network: Network, state: Floats) -> tuple[Floats, Sparse]:
    rows, start, tap, high, entry, own, mutual, clock, _, n_extra = network
    if n_extra == 0:
        return ac.linearise(rows, state)
    n, m, admittances = len(state) - n_extra, len(rows.kind), rows.admittances.copy()
    by_ratio, size = np.empty(len(tap)), 2 * len(rows.nodes) + len(tap) + n_extra
    voltage, done = np.empty(2 * n_extra, dtype=np.complex128), np.zeros(n_extra, dtype=np.bool_)
    for i in range(m):
        size += clock[i] >= 0
        for k in range(start[i], start[i + 1]):
            inverse, side = 1 / (1 + state[n + tap[k]]), 2 * tap[k] + high[k]
            admittances[rows.start[i]] += high[k] * own[k] * (inverse * inverse - 1)
            admittances[entry[k]] += mutual[k] * (inverse - 1)
            if not done[tap[k]]:
                voltage[side] = _voltage(rows, state, n, rows.nodes[rows.start[i]])
                voltage[side ^ 1], done[tap[k]] = (
                    _voltage(rows, state, n, rows.nodes[entry[k]]),
                    True,
                )
            near, far = voltage[side], voltage[side ^ 1]
            current = admittances[rows.start[i]] * near + admittances[entry[k]] * far
            change = 2 * high[k] * own[k] * inverse * near + mutual[k] * far
            by_current = ac.sensitivity(rows.kind[i], near, current)
            by_ratio[k] = -(by_current * change).real * inverse * inverse
    tapped = ac.Rows(
        rows.kind, rows.start, rows.nodes, admittances, rows.angle_index, rows.fixed_angle
    )
    h, (first, columns, slopes, _) = ac.linearise(tapped, state[:n])
    values, ends, one, put = (
        np.empty(m + n_extra),
        np.zeros(m + n_extra + 1, np.int64),
        at(1),
        at(0),
    )
    all_columns, all_slopes = np.empty(size, np.int64), np.empty(size)
    for i in range(m + n_extra):
        values[i], extra = 0.0, i - m
        if i < m:
            values[i], extra = h[i], clock[i]
            for e in range(at(first[i]), at(first[i + 1])):
                all_columns[put], all_slopes[put], put = columns[e], slopes[e], put + one
            for e in range(at(start[i]), at(start[i + 1])):
                all_columns[put], all_slopes[put], put = n + tap[e], by_ratio[e], put + one
        if extra >= 0:
            values[i] += state[n + extra]
            all_columns[put], all_slopes[put], put = n + extra, 1.0, put + one
        ends[i + 1] = put
    return values, Sparse(ends, all_columns, all_slopes, len(state))


@inline
def _voltage(rows: ac.Rows, state: Floats, n: int, node: int) -> complex:
    index = rows.angle_index[node]
    angle = rows.fixed_angle[node] if index < 0 else state[index]
    return state[n - len(rows.angle_index) + node] * complex(np.cos(angle), np.sin(angle))


class Branches:
    """The rows of the channels and of the chosen set-points, and where each branch stands in them.

    Branch b has the ends 2b and 2b + 1. A *term* is the flow at one end, as part of one row.
    `taps` marks the branches whose ratio is an unknown.
    """

    def __init__(self, model: MeasurementModel, setpoints: Bools, taps: Bools) -> None:
        self.grid = grid = model.actual
        rows = ac.stack(model.rows, ac.select(model.power_flow.rows, setpoints))
        quantities = np.append(model.quantity, model.power_flow.quantity[setpoints])
        nodes = np.append(model.node, grid.state_node[setpoints])
        flows = (rows.kind != ac.MAGNITUDE) & (rows.kind != ac.ANGLE)
        self.row, self.end, self._entry = _terms(model, rows, np.where(flows, nodes, -1))
        self.metered = nodes[self.row] < 0
        self._turn = np.where(quantities[self.row] == "q", 1j, 1) * np.where(self.metered, 1, -1)
        self.branch, self.count = self.end // 2, len(grid.end_name) // 2
        self.transformers, self._tapped = np.flatnonzero(taps), taps[self.branch]
        tapped, n_taps = self._tapped, len(self.transformers)
        clock = np.append(model.clock, np.full(setpoints.sum(), -1))
        self.stated = Network(
            rows,
            np.searchsorted(self.row[tapped], np.arange(len(rows.kind) + 1)),
            np.searchsorted(self.transformers, self.branch[tapped]),
            self.end[tapped] % 2 == 0,
            self._entry[tapped],
            (self._turn * grid.end_own[self.end])[tapped],
            (self._turn * grid.end_mutual[self.end])[tapped],
            np.where(clock < 0, -1, n_taps + clock),
            n_taps,
            n_taps + int(clock.max()) + 1,
        )

    @cached_property
    def bridge(self) -> Bools:
        """Whose loss would cut buses off. The equations show that as a lost injection."""
        import networkx as nx  # slow to import

        ends = self.grid.end_node.reshape(-1, 2).tolist()
        bridges = {frozenset(edge) for edge in nx.bridges(nx.MultiGraph(ends))}
        return np.array([frozenset(pair) in bridges or pair[0] == pair[1] for pair in ends], bool)

    def without(self, branches: tuple[int, ...]) -> Network:
        live = np.repeat(~np.isin(np.arange(self.count), branches), 2)
        return self.with_ends(self.grid.end_own * live, self.grid.end_mutual * live)

    def with_ends(self, own: Complexes, mutual: Complexes) -> Network:
        """The branch ends have these admittances."""
        stated, grid, end, turn = self.stated, self.grid, self.end, self._turn
        admittances = stated.rows.admittances.copy()
        np.add.at(admittances, stated.rows.start[self.row], turn * (own - grid.end_own)[end])
        np.add.at(admittances, self._entry, turn * (mutual - grid.end_mutual)[end])
        return stated._replace(
            rows=stated.rows._replace(admittances=admittances),
            own=(turn * own[end])[self._tapped],
            mutual=(turn * mutual[end])[self._tapped],
        )

    def by_admittance(
        self, state: Floats, own: Complexes, mutual: Complexes
    ) -> tuple[Complexes, Complexes]:
        """For each term, the a and b by which its row changes by Re(a d(own) + b d(mutual))."""
        near, far = self._voltages(state, self.end)
        kind, by_current = self.stated.rows.kind[self.row], np.conj(near)
        ratio = np.ones(self.count)
        ratio[self.transformers] += state[self.grid.n_states :][: len(self.transformers)]
        near, far = near / ratio[self.branch] ** (2 * (self.end % 2 == 0)), far / ratio[self.branch]
        for term in np.flatnonzero(kind != ac.POWER):
            current = own[self.end[term]] * near[term] + mutual[self.end[term]] * far[term]
            by_current[term] = ac.sensitivity(kind[term], near[term], current)
        return by_current * self._turn * near, by_current * self._turn * far

    def flows(self, state: Floats) -> Floats:
        """Each term's power at the stated ratios."""
        grid, (near, far) = self.grid, self._voltages(state, self.end)
        current = grid.end_own[self.end] * near + grid.end_mutual[self.end] * far
        return (near * np.conj(self._turn * current)).real

    def power(self, state: Floats, branch: int) -> float:
        """What flows into its first end."""
        grid, (near, far) = self.grid, self._voltages(state, 2 * branch)
        current = grid.end_own[2 * branch] * near + grid.end_mutual[2 * branch] * far
        return float((near * np.conj(current)).real)

    def _voltages(self, state: Floats, ends: Ints | int) -> tuple[Complexes, Complexes]:
        voltage = self.grid.node_voltages(state[: self.grid.n_states])
        return voltage[self.grid.end_node[ends]], voltage[self.grid.end_other[ends]]


def _terms(model: MeasurementModel, rows: ac.Rows, injecting: Ints) -> tuple[Ints, Ints, Ints]:
    """Each term's row, its end, and the entry of its far node, in the order of the rows.

    `injecting` is the node of each row that sums the flows there, and -1 for the others.
    """
    grid, metered = model.grid, np.flatnonzero(model.end >= 0)
    joining = np.flatnonzero(grid.end_node != grid.end_other)
    shape = grid.n_nodes, len(grid.end_node)
    at_node = csr_array((np.ones(len(joining)), (grid.end_node[joining], joining)), shape)
    sums = np.flatnonzero(injecting >= 0)
    place, end = at_node[injecting[sums]].nonzero()
    row_of = np.repeat(np.arange(len(rows.kind)), np.diff(rows.start))
    keys, wanted = row_of * grid.n_nodes + rows.nodes, sums[place] * grid.n_nodes
    wanted, order = wanted + grid.end_other[end], np.argsort(keys)
    entry = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    found = keys[entry] == wanted  # unless parallel admittances cancel
    row = np.append(metered, sums[place][found])
    order = np.argsort(row, kind="stable")
    end = np.append(model.end[metered], end[found])
    return row[order], end[order], np.append(rows.start[metered] + 1, entry[found])[order]
