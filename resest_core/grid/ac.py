"""The AC measurement function h(x) and its analytic Jacobian."""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Complexes, Floats, Ints
from resest_core.linalg.jit import kernel
from resest_core.linalg.sparse import Sparse

POWER, MAGNITUDE, ANGLE = 0, 1, 2


class Rows(NamedTuple):
    """Quantities that are functions of the state.

    A power row at node a is Re(Vₐ conj(Σₖ yₖ Vₖ)), over the entries start[i]:start[i + 1] of
    `nodes` and `admittances`. Multiplying y by j turns P into Q. The first entry is node a.
    """

    kind: Ints
    start: Ints
    nodes: Ints
    admittances: Complexes
    angle_index: Ints
    fixed_angle: Floats


@kernel
def linearise(rows: Rows, state: Floats) -> tuple[Floats, Sparse]:
    """h(x) and H(x). With T = Vₐ conj(yₖ Vₖ) and S = ΣT:

    ∂Re S/∂θₖ = Im T − [k = a] Im S        ∂Re S/∂|Vₖ| = (Re T + [k = a] Re S) / |Vₖ|
    """
    kind, start, nodes, admittances, angle_index, fixed_angle = rows
    n_nodes = len(angle_index)
    first_magnitude = len(state) - n_nodes
    angle = np.empty(n_nodes)
    voltage = np.empty(n_nodes, dtype=np.complex128)
    for k in range(n_nodes):
        angle[k] = fixed_angle[k] if angle_index[k] < 0 else state[angle_index[k]]
        voltage[k] = state[first_magnitude + k] * complex(np.cos(angle[k]), np.sin(angle[k]))
    h = np.empty(len(kind))
    columns = np.empty(2 * len(nodes), dtype=np.int64)
    slopes = np.zeros(2 * len(nodes))
    for i in range(len(kind)):
        own = start[i]
        at = nodes[own]
        if kind[i] == POWER:
            total = 0j
            for e in range(own, start[i + 1]):
                term = voltage[at] * (admittances[e] * voltage[nodes[e]]).conjugate()
                total += term
                slopes[2 * e] = term.imag
                slopes[2 * e + 1] = term.real / state[first_magnitude + nodes[e]]
            h[i] = total.real
            slopes[2 * own] -= total.imag
            slopes[2 * own + 1] += total.real / state[first_magnitude + at]
        elif kind[i] == MAGNITUDE:
            h[i], slopes[2 * own + 1] = state[first_magnitude + at], 1.0
        else:
            h[i], slopes[2 * own] = angle[at], 1.0
    for e in range(len(nodes)):
        columns[2 * e] = angle_index[nodes[e]]
        columns[2 * e + 1] = first_magnitude + nodes[e]
        if columns[2 * e] < 0:  # a reference has no angle to move
            columns[2 * e], slopes[2 * e] = columns[2 * e + 1], 0.0
    return h, Sparse(start + start, columns, slopes, len(state))


@kernel
def evaluate(rows: Rows, states: Floats) -> Floats:
    """h(x) for each row of `states`."""
    values = np.empty((len(states), len(rows.kind)))
    for t in range(len(states)):
        h = linearise(rows, states[t])[0]
        for i in range(len(h)):
            values[t, i] = h[i]
    return values


def select(rows: Rows, keep: np.ndarray) -> Rows:
    """The rows where the mask `keep` is true."""
    if keep.all():
        return rows
    lengths = np.diff(rows.start)
    entries = np.repeat(keep, lengths)
    return rows._replace(
        kind=rows.kind[keep],
        start=np.concatenate([[0], np.cumsum(lengths[keep])]),
        nodes=rows.nodes[entries],
        admittances=rows.admittances[entries],
    )
