"""Attacks that report a true AC power flow of false loads, so that no residual shows them."""

import numpy as np

from resest_core.array_types import Floats
from resest_core.errors import InputError
from resest_core.simulation.episode import EPISODE_SECONDS, Episode
from resest_core.simulation.twin import INTERVAL_SECONDS


def load_shift(episode: Episode) -> Floats:
    """A share of one random bus's load, P and Q, appears at another load bus."""
    return _shifted(episode, np.full(len(episode.rows), episode.level))


def ramp(episode: Episode) -> Floats:
    """The same, growing from nothing to that share by the episode's last interval."""
    elapsed = episode.context.seconds[episode.rows] - episode.start + INTERVAL_SECONDS
    return _shifted(episode, episode.level * elapsed / EPISODE_SECONDS)


def _shifted(episode: Episode, shares: Floats) -> Floats:
    model, states = episode.context.model, episode.states
    grid, flow = model.grid, model.power_flow
    nodes = np.unique(grid.load_node[grid.load_power.real > 0])
    if len(nodes) < 2:
        raise InputError("a load shift needs loads at two buses; choose another scenario")
    source, sink = episode.rng.choice(nodes, 2, replace=False)
    moved = shares * episode.loads[:, grid.load_node == source].sum(axis=1)
    change = np.zeros((len(moved), grid.n_nodes), dtype=complex)
    change[:, source], change[:, sink] = -moved, moved
    false_states = flow.solve(flow.setpoints(states) + flow.consumption(change), states[0])
    # Where the false loads have no power flow, there is nothing to report.
    return episode.readings + np.nan_to_num(model.measure(false_states) - model.measure(states))
