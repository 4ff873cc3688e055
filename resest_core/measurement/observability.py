"""Which states the reporting meters determine, and which meters nothing checks."""

import numpy as np
from scipy.linalg import null_space

from resest_core.array_types import Bools, Floats, Ints
from resest_core.grid import ac
from resest_core.grid.grid import Grid
from resest_core.linalg import lapack
from resest_core.linalg.sparse import dense, gain


def unobservable_states(rows: ac.Rows, state: Floats) -> Bools:
    """The states that can move without any of `rows` moving, at first order."""
    if not len(rows.kind):
        return np.ones(len(state), dtype=bool)
    jacobian = ac.linearise(rows, state)[1]
    lengths = np.add.reduceat(jacobian.values**2, jacobian.start[:-1])
    weights = 1 / np.maximum(lengths, 1e-16)
    factored = gain(jacobian, weights)
    # The rows have unit length. The tolerances in this file are round choices, far above rounding.
    if lapack.factor(factored) and np.diag(factored).min() > 1e-4:
        return np.zeros(len(state), dtype=bool)
    # The gain matrix squares the condition number, so a close call goes to the SVD.
    free = null_space(dense(jacobian) * np.sqrt(weights)[:, None], rcond=1e-9)
    return np.linalg.norm(free, axis=1) > 1e-4


def buses_of(grid: Grid, states: Bools) -> Ints:
    """The buses that have one of the marked states."""
    return grid.buses[np.isin(grid.bus_node, grid.state_node[states])]


def critical_channels(jacobian: Floats) -> Bools:
    """Channels with a leverage of one: their residual is zero whatever they read."""
    rows = jacobian / np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-12)
    basis, values, _ = np.linalg.svd(rows, full_matrices=False)
    return (basis[:, values > 1e-9 * values[0]] ** 2).sum(axis=1) > 1 - 1e-10
