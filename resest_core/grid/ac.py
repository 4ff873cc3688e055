"""The AC measurement function h(x) and its analytic Jacobian."""

from typing import NamedTuple

import numpy as np

from resest_core.array_types import Bools, Complexes, Floats, Ints
from resest_core.linalg.jit import at, kernel, leaf
from resest_core.linalg.sparse import Sparse

POWER, MAGNITUDE, ANGLE, CURRENT, CURRENT_ANGLE = range(5)
_NO_CURRENT = 1e-9  # per unit: below it, a current has no direction


class Rows(NamedTuple):
    """Quantities that are functions of the state.

    Row i has the current I = Σₖ yₖ Vₖ, over the entries start[i]:start[i + 1] of `nodes` and
    `admittances`. The first entry is its own node a. A power row is Re(Vₐ conj I), and
    multiplying y by j turns P into Q. The two kinds of current row are |I| and arg I.
    """

    kind: Ints
    start: Ints
    nodes: Ints
    admittances: Complexes
    angle_index: Ints
    fixed_angle: Floats


@leaf
def sensitivity(kind: int, voltage: complex, current: complex) -> complex:
    """The c for which a row changes by Re(c dI), while its own node's voltage stays."""
    if kind == POWER:
        return voltage.conjugate()
    if abs(current) < _NO_CURRENT:
        return 0j
    return current.conjugate() * (1 / abs(current) if kind == CURRENT else -1j / abs(current) ** 2)


@leaf
def wrap(kind: Ints, residuals: Floats) -> None:
    """Bring the residuals of angles within half a turn, in place."""
    for i in range(len(kind)):
        if abs(residuals[i]) > np.pi and (kind[i] == ANGLE or kind[i] == CURRENT_ANGLE):
            residuals[i] -= 2 * np.pi * np.rint(residuals[i] / (2 * np.pi))


@kernel
def linearise(rows: Rows, state: Floats) -> tuple[Floats, Sparse]:
    """h(x) and H(x). For a power, with T = Vₐ conj(yₖ Vₖ) and S = ΣT:

    ∂Re S/∂θₖ = Im T − [k = a] Im S        ∂Re S/∂|Vₖ| = (Re T + [k = a] Re S) / |Vₖ|
    """
    kind, start, nodes, admittances, angle_index, fixed_angle = rows
    n_nodes = len(angle_index)
    first_magnitude = len(state) - n_nodes
    angle, inverse = np.empty(n_nodes), np.empty(n_nodes)
    voltage = np.empty(n_nodes, dtype=np.complex128)
    for k in range(n_nodes):
        angle[k] = fixed_angle[k] if angle_index[k] < 0 else state[angle_index[k]]
        voltage[k] = state[first_magnitude + k] * complex(np.cos(angle[k]), np.sin(angle[k]))
        inverse[k] = 1 / state[first_magnitude + k]
    h = np.empty(len(kind))
    columns, slopes = np.empty((len(nodes), 2), dtype=np.int64), np.empty((len(nodes), 2))
    for i in range(len(kind)):
        own, end = at(start[i]), at(start[i + 1])
        node, total = at(nodes[own]), 0j
        if kind[i] == POWER:
            for e in range(own, end):
                term = voltage[node] * (admittances[e] * voltage[at(nodes[e])]).conjugate()
                total += term
                slopes[e, 0], slopes[e, 1] = term.imag, term.real * inverse[at(nodes[e])]
            h[i] = total.real
            slopes[own, 0] -= total.imag
            slopes[own, 1] += total.real * inverse[node]
        elif kind[i] == MAGNITUDE:
            h[i], slopes[own, 0], slopes[own, 1] = state[first_magnitude + nodes[own]], 0.0, 1.0
        elif kind[i] == ANGLE:
            h[i], slopes[own, 0], slopes[own, 1] = angle[node], 1.0, 0.0
        else:
            for e in range(own, end):
                total += admittances[e] * voltage[nodes[e]]
            h[i] = abs(total) if kind[i] == CURRENT else np.arctan2(total.imag, total.real)
            by_current = sensitivity(kind[i], voltage[node], total)
            for e in range(own, end):
                term = by_current * admittances[e] * voltage[nodes[e]]
                slopes[e, 0], slopes[e, 1] = -term.imag, term.real * inverse[nodes[e]]
    for e in range(len(nodes)):
        columns[e, 0], columns[e, 1] = angle_index[at(nodes[e])], first_magnitude + nodes[e]
        if columns[e, 0] < 0:  # a reference has no angle to move
            columns[e, 0], slopes[e, 0] = columns[e, 1], 0.0
    size = 2 * len(nodes)
    return h, Sparse(start + start, columns.reshape(size), slopes.reshape(size), len(state))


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


def stack(first: Rows, second: Rows) -> Rows:
    return first._replace(
        kind=np.append(first.kind, second.kind),
        start=np.append(first.start, first.start[-1] + second.start[1:]),
        nodes=np.append(first.nodes, second.nodes),
        admittances=np.append(first.admittances, second.admittances),
    )


def is_angle(kind: Ints) -> Bools:
    return (kind == ANGLE) | (kind == CURRENT_ANGLE)
