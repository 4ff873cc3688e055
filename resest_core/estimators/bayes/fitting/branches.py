"""The AC equations with each transformer's ratio as an unknown, and with branches taken out."""

from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from resest_core.array_types import Bools, Complexes, Floats, Ints
from resest_core.grid import ac
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse
from resest_core.measurement.model import MeasurementModel


class Network(NamedTuple):
    """`rows`, and the terms start[i]:start[i + 1] by which transformers stand in row i.

    Transformer k has the ratio 1 + tₖ more than stated, on its high-voltage side. The t follow
    the voltages in the state, and each has a row of its own after `rows`.
    """

    rows: ac.Rows
    start: Ints
    tap: Ints
    high: Bools  # whether the term is the flow on that side
    entry: Ints  # of the far node in `rows`
    own: Complexes
    mutual: Complexes
    n_taps: int


@kernel
def linearise(network: Network, state: Floats) -> tuple[Floats, Sparse]:
    rows, start, tap, high, entry, own, mutual, n_taps = network
    n, m, admittances = len(state) - n_taps, len(rows.kind), rows.admittances.copy()
    by_ratio = np.empty(len(tap))
    for i in range(m):
        for k in range(start[i], start[i + 1]):
            inverse = 1 / (1 + state[n + tap[k]])
            admittances[rows.start[i]] += high[k] * own[k] * (inverse * inverse - 1)
            admittances[entry[k]] += mutual[k] * (inverse - 1)
            near = _voltage(rows, state, n, rows.nodes[rows.start[i]])
            far = _voltage(rows, state, n, rows.nodes[entry[k]])
            current = 2 * high[k] * own[k] * inverse * near + mutual[k] * far
            by_ratio[k] = -(near * current.conjugate()).real * inverse * inverse
    tapped = ac.Rows(
        rows.kind, rows.start, rows.nodes, admittances, rows.angle_index, rows.fixed_angle
    )
    h, (first, columns, slopes, _) = ac.linearise(tapped, state[:n])
    size, at = len(columns) + len(tap) + n_taps, 0
    values, ends = np.empty(m + n_taps), np.zeros(m + n_taps + 1, np.int64)
    all_columns, all_slopes = np.empty(size, np.int64), np.empty(size)
    for i in range(m + n_taps):
        if i < m:
            for k in range(first[i], first[i + 1]):
                all_columns[at], all_slopes[at], at = columns[k], slopes[k], at + 1
            for k in range(start[i], start[i + 1]):
                all_columns[at], all_slopes[at], at = n + tap[k], by_ratio[k], at + 1
        else:
            all_columns[at], all_slopes[at], at = n + i - m, 1.0, at + 1
        values[i], ends[i + 1] = h[i] if i < m else state[n + i - m], at
    return values, Sparse(ends, all_columns, all_slopes, len(state))


@kernel
def _voltage(rows: ac.Rows, state: Floats, n: int, node: int) -> complex:
    index = rows.angle_index[node]
    angle = rows.fixed_angle[node] if index < 0 else state[index]
    return state[n - len(rows.angle_index) + node] * complex(np.cos(angle), np.sin(angle))


class Branches:
    """The rows of the channels and of the set-points, and where each branch stands in them.

    Branch b has the ends 2b and 2b + 1. A *term* is the flow at one end, as part of one row.
    """

    def __init__(self, model: MeasurementModel) -> None:
        self.grid = grid = model.grid
        rows = _stack(model.rows, model.power_flow.rows)
        at_node: list[list[int]] = [[] for _ in range(grid.n_nodes)]
        for end in np.flatnonzero(grid.end_node != grid.end_other).tolist():
            at_node[grid.end_node[end]].append(end)
        quantities = np.append(model.quantity, model.power_flow.quantity)
        nodes, terms = np.append(model.node, grid.state_node), []
        for row in np.flatnonzero(rows.kind == ac.POWER).tolist():
            first, node = rows.start[row] + 1, nodes[row]
            others = rows.nodes[first : rows.start[row + 1]].tolist()
            turn = (1 if quantities[row] == "p" else 1j) * (1 if node < 0 else -1)
            for end in at_node[node] if node >= 0 else [model.end[row]]:
                if grid.end_other[end] in others:  # unless parallel admittances cancel
                    terms.append((row, end, first + others.index(grid.end_other[end]), turn))
        self.row, self.end, self._entry = (
            np.array([term[column] for term in terms], dtype=np.int64) for column in range(3)
        )
        turns = np.array([term[3] for term in terms], dtype=complex)
        self._own, self._mutual = turns * grid.end_own[self.end], turns * grid.end_mutual[self.end]
        self.metered = nodes[self.row] < 0
        self.branch, self.count = self.end // 2, len(grid.end_name) // 2
        self.transformers = np.flatnonzero(np.char.startswith(grid.end_name[::2], "trafo"))
        self._tapped = tapped = np.isin(self.branch, self.transformers)
        self.stated = Network(
            rows,
            np.searchsorted(self.row[tapped], np.arange(len(rows.kind) + 1)),
            np.searchsorted(self.transformers, self.branch[tapped]),
            self.end[tapped] % 2 == 0,
            self._entry[tapped],
            self._own[tapped],
            self._mutual[tapped],
            len(self.transformers),
        )

    @cached_property
    def bridge(self) -> Bools:
        """Whose loss would cut buses off. The equations show that as a lost injection."""
        ends = self.grid.end_node.reshape(-1, 2).tolist()
        bridges = {frozenset(edge) for edge in nx.bridges(nx.MultiGraph(ends))}
        return np.array([frozenset(pair) in bridges or pair[0] == pair[1] for pair in ends], bool)

    def without(self, branches: tuple[int, ...]) -> Network:
        stated, out = self.stated, np.isin(self.branch, branches)
        admittances, live = stated.rows.admittances.copy(), ~out[self._tapped]
        np.subtract.at(admittances, stated.rows.start[self.row[out]], self._own[out])
        np.subtract.at(admittances, self._entry[out], self._mutual[out])
        rows = stated.rows._replace(admittances=admittances)
        return stated._replace(rows=rows, own=stated.own * live, mutual=stated.mutual * live)

    def flows(self, state: Floats) -> Floats:
        """Each term's value at the stated ratios."""
        near, far = self._voltages(state, self.end)
        return (near * np.conj(self._own * near + self._mutual * far)).real

    def power(self, state: Floats, branch: int) -> float:
        """What flows into its first end."""
        grid, (near, far) = self.grid, self._voltages(state, 2 * branch)
        current = grid.end_own[2 * branch] * near + grid.end_mutual[2 * branch] * far
        return float((near * np.conj(current)).real)

    def _voltages(self, state: Floats, ends: Ints | int) -> tuple[Complexes, Complexes]:
        grid, angles = self.grid, self.stated.rows.fixed_angle.copy()
        angles[~grid.reference] = state[: grid.n_angles]
        voltage = state[grid.n_angles : grid.n_states] * np.exp(1j * angles)
        return voltage[grid.end_node[ends]], voltage[grid.end_other[ends]]


def _stack(first: ac.Rows, second: ac.Rows) -> ac.Rows:
    return first._replace(
        kind=np.append(first.kind, second.kind),
        start=np.append(first.start, first.start[-1] + second.start[1:]),
        nodes=np.append(first.nodes, second.nodes),
        admittances=np.append(first.admittances, second.admittances),
    )
