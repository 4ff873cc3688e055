"""Attacks that report a true AC power flow of false loads, so that no residual shows them."""

import numpy as np

from resest_core.arrays import Floats
from resest_core.attacks.scene import EPISODE_SECONDS, Strike
from resest_core.errors import InputError
from resest_core.twin import INTERVAL_SECONDS


def load_shift(strike: Strike) -> Floats:
    """A share of one random bus's load, P and Q, appears at another load bus."""
    return _shifted(strike, np.full(len(strike.rows), strike.level))


def ramp(strike: Strike) -> Floats:
    """The same, growing from nothing to that share by the episode's last interval."""
    elapsed = strike.scene.seconds[strike.rows] - strike.start + INTERVAL_SECONDS
    return _shifted(strike, strike.level * elapsed / EPISODE_SECONDS)


def _shifted(strike: Strike, shares: Floats) -> Floats:
    model, states = strike.scene.model, strike.states
    grid, flow = model.grid, model.power_flow
    nodes = np.unique(grid.load_node[grid.load_power.real > 0])
    if len(nodes) < 2:
        raise InputError("a load shift needs loads at two buses; choose another scenario")
    source, sink = strike.rng.choice(nodes, 2, replace=False)
    moved = shares * strike.scene.loads[strike.rows][:, grid.load_node == source].sum(axis=1)
    change = np.zeros((len(moved), grid.n_nodes), dtype=complex)
    change[:, source], change[:, sink] = -moved, moved
    false_states = flow.solve(flow.setpoints(states) + flow.consumption(change), states[0])
    # Where the false loads have no power flow, there is nothing to report.
    return strike.readings + np.nan_to_num(model.measure(false_states) - model.measure(states))
