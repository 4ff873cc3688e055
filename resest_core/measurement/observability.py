"""Which states the reporting meters determine."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from resest_core.array_types import Bools, Ints
from resest_core.grid import ac
from resest_core.grid.grid import Grid
from resest_core.linalg import ldl
from resest_core.linalg.sparse import Sparse, as_scipy
from resest_core.measurement.branches import Branches, linearise
from resest_core.measurement.model import MeasurementModel

# The rows have unit length. These are round choices, far above rounding.
_CLEAR_PIVOT = 1e-8  # with none smaller, every state is determined
_RIDGE = 1e-26  # the weight that holds the rest, so that their variances come near its inverse
_FREE = 1e-8  # the share of that, from which a variance counts as unbounded


class Observability:
    """What can move without any reporting channel moving, at first order around the base case.

    A current's magnitude does not say which way it flows, and so determines nothing.
    """

    def __init__(self, model: MeasurementModel) -> None:
        grid, self._n_channels = model.grid, model.n_channels
        network = Branches(model, np.ones(grid.n_states, bool), np.zeros_like(model.moving)).stated
        unknowns = np.append(model.actual.base_state, np.zeros(network.n_extra))
        rows = as_scipy(linearise(network, unknowns)[1])[: len(network.rows.kind)]
        rows.sum_duplicates()
        lengths = np.sqrt(rows.power(2).sum(axis=1)).clip(1e-8)
        rows.data /= np.repeat(lengths, np.diff(rows.indptr))
        rows = sparse.vstack([rows, sparse.eye_array(len(unknowns))], format="csr")
        start, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        self._jacobian = Sparse(start, columns, rows.data, len(unknowns))
        self._pattern = ldl.analyse(start, columns, len(unknowns))
        self._counts, self._n_states = model.rows.kind != ac.CURRENT, grid.n_states
        self._free = lru_cache(maxsize=16)(self._find)

    def states(self, present: Bools, carried: Bools | None = None) -> Bools:
        """The states that neither the `present` channels nor the `carried` set-points fix."""
        given = present if carried is None else np.append(present, carried)
        return self._free(given.tobytes())[0]

    def setpoints(self, present: Bools) -> Bools:
        return self._free(present.tobytes())[1]

    def _find(self, given: bytes) -> tuple[Bools, Bools]:
        pattern, jacobian, m, n = self._pattern, self._jacobian, self._n_channels, self._n_states
        weights = np.zeros(len(jacobian.start) - 1)
        weights[: len(given)], weights[m + n :] = np.frombuffer(given, dtype=bool), _RIDGE
        weights[:m] *= self._counts
        factors = ldl.factorise(pattern, jacobian, weights)
        if factors[pattern.start[:-1]].min() > _CLEAR_PIVOT:
            return np.zeros(n, dtype=bool), np.zeros(n, dtype=bool)
        states, rows = ldl.variances(pattern, jacobian, factors)
        # A set-point beside a short line has a long row, so less is asked of it.
        return ~(states[:n] * _RIDGE < _FREE), ~(rows[m : m + n] * _RIDGE < _FREE**2 * 1e2)


@lru_cache(maxsize=8)
def observability(model: MeasurementModel) -> Observability:
    return Observability(model)


def carried_setpoints(model: MeasurementModel) -> Bools:
    """Those that the history's meters left open, and that the grid's own values stand in for."""
    return observability(model).setpoints(~model.set_aside & ~model.unread)


def buses_of(grid: Grid, states: Bools) -> Ints:
    """The buses that have one of the marked states."""
    return grid.buses[np.isin(grid.bus_node, grid.state_node[states])]
