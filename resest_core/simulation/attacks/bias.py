"""The paper's two attacks."""

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.grid import ac
from resest_core.linalg.sparse import times
from resest_core.simulation.episode import Episode

# The paper's: 500% of a reading, and 50% of a state.
_SENSOR_BIAS = 5.0
_STATE_BIAS = 0.5


def sensor_bias(episode: Episode) -> Floats:
    """A random share of the meters, each off by ±500% of its true value."""
    readings, held = episode.readings, episode.seize_meters()
    true = episode.context.model.measure(episode.states)[:, held]
    readings[:, held] += _SENSOR_BIAS * episode.signs(len(held)) * true
    return readings


def targeted_states(episode: Episode) -> Ints:
    return episode.rng.choice(
        episode.context.model.grid.n_states, int(episode.level), replace=False
    )


def state_bias(episode: Episode) -> Floats:
    """Add Hc, with H the true state's Jacobian and c = 50% of some random states."""
    model, targets = episode.context.model, targeted_states(episode)
    bias = np.zeros(model.grid.n_states)
    bias[targets] = _STATE_BIAS
    shifts = [times(ac.linearise(model.rows, x)[1], bias * x) for x in episode.states]
    return episode.readings + np.array(shifts)
