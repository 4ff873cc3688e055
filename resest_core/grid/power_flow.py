"""AC power flow for many operating points at once."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import splu

from resest_core.array_types import Floats
from resest_core.grid import ac, rows
from resest_core.grid.grid import PQ, SLACK, Grid
from resest_core.linalg.sparse import as_scipy, dense

# Round choices, as are the limits on iterations and the voltage that counts as a collapse.
_TOLERANCE = 1e-11  # of a step, in per unit or radians
# How far from its base case a set-point may be if no meter sees it. Nameplate loads are often
# peaks, and real ones a third of that or more. A held voltage or angle has its usual range.
_UNSEEN_SHARE, _UNSEEN_VOLTAGE, _UNSEEN_ANGLE = 0.4, 0.03, 0.2


class PowerFlow:
    """The map g between a state and its *set-points*, and its inverse.

    There is one set-point a state. In place of a node's angle stands its consumed P (a further
    slack keeps its angle); in place of its magnitude stands its consumed Q, or the magnitude
    itself where a generator holds it.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        quantities = ["va" if kind == SLACK else "p" for kind in grid.node_type[~grid.reference]]
        quantities += ["q" if kind == PQ else "v" for kind in grid.node_type]
        self.quantity = np.array(quantities)
        self.rows = rows.describe(grid, self.quantity, grid.state_node)
        # Beside a very short line, a power is itself rounded by more than the usual tolerance.
        self._tolerance = max(_TOLERANCE, 2e-15 * np.abs(self.rows.admittances).max())
        self.base_setpoints = self.setpoints(grid.base_state[None])[0]

    @cached_property
    def unseen_sigma(self) -> Floats:
        """The standard deviation of each set-point, if only the base case says what it is."""
        grid, connected = self.grid, np.zeros(self.grid.n_nodes)
        np.add.at(connected, grid.load_node, np.abs(grid.load_power))
        np.add.at(connected, grid.source_node, np.abs(grid.source_power))
        typical = np.median(connected[connected > 0]) if connected.any() else 0.1
        size = np.where(connected > 0, connected, typical)[grid.state_node]
        power = _UNSEEN_SHARE * np.maximum(size, np.abs(self.base_setpoints))
        kinds = [self.quantity == quantity for quantity in ("p", "q", "v")]
        return np.select(kinds, [power, power / 2, _UNSEEN_VOLTAGE], _UNSEEN_ANGLE)

    def setpoints(self, states: Floats) -> Floats:
        """g(x), (intervals, states)."""
        return ac.evaluate(self.rows, np.ascontiguousarray(states))

    def jacobian(self, state: Floats) -> Floats:
        return dense(ac.linearise(self.rows, state)[1])

    def consumption(self, power: np.ndarray) -> Floats:
        """The change in set-points when the nodes consume the complex `power` more."""
        by_state = power[..., self.grid.state_node]
        return by_state.real * (self.quantity == "p") + by_state.imag * (self.quantity == "q")

    def solve(self, setpoints: Floats, start: Floats | None = None) -> Floats:
        """The states with g(x) = setpoints; a row is NaN where Newton's method finds none.

        One Jacobian, at the batch's mean operating point, serves the whole batch. The few
        intervals for which that is not enough get full Newton steps.
        """
        start = self.grid.base_state if start is None else start
        centre = self.newton(setpoints.mean(axis=0), start)
        centre = start if np.isnan(centre[0]) else centre
        inverse = np.linalg.inv(self.jacobian(centre)).T
        states = np.tile(centre, (len(setpoints), 1))
        pending = np.arange(len(states))
        with np.errstate(all="ignore"):
            for _ in range(30):
                step = (setpoints[pending] - self.setpoints(states[pending])) @ inverse
                states[pending] += step
                pending = pending[~(np.abs(step).max(axis=1) < self._tolerance)]
                if not len(pending):
                    break
        for interval in pending:
            states[interval] = self.newton(setpoints[interval], centre)
        return states

    def solve_or_step(self, setpoints: Floats, start: Floats) -> Floats:
        """The power flows; one linear step from `start` where there is none."""
        states = self.solve(setpoints, start)
        if (lost := np.isnan(states[:, 0])).any():
            change = setpoints[lost] - self.setpoints(start[None])
            states[lost] = start + np.linalg.solve(self.jacobian(start), change.T).T
        return states

    def newton(self, setpoints: Floats, state: Floats) -> Floats:
        """One power flow, from `state`; NaN if none is found."""
        for _ in range(15):
            values, jacobian = ac.linearise(self.rows, state)
            try:
                step = splu(as_scipy(jacobian).tocsc()).solve(setpoints - values)
            except RuntimeError:  # it is singular
                break
            state = state + step
            if not state[self.grid.n_angles :].min() > 0.3:  # the voltage has collapsed
                break
            if np.abs(step).max() < 100 * self._tolerance:
                return state
        return np.full(len(state), np.nan)
