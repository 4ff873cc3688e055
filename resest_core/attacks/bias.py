"""The paper's two attacks."""

import numpy as np

from resest_core.arrays import Floats, Ints
from resest_core.attacks.scene import Strike

_SENSOR_BIAS = 5.0
_STATE_BIAS = 0.5


def sensor_bias(strike: Strike) -> Floats:
    """A random share of the meters, each off by ±500% of its true value."""
    readings, held = strike.readings, strike.seize_meters()
    true = strike.scene.model.measure(strike.states)[:, held]
    readings[:, held] += _SENSOR_BIAS * strike.signs(len(held)) * true
    return readings


def targeted_states(strike: Strike) -> Ints:
    return strike.rng.choice(strike.scene.model.grid.n_states, int(strike.level), replace=False)


def state_bias(strike: Strike) -> Floats:
    """Add Hc, with H the true state's Jacobian and c = 50% of some random states."""
    model, targets = strike.scene.model, targeted_states(strike)
    shifts = [model.jacobian(x)[:, targets] @ (_STATE_BIAS * x[targets]) for x in strike.states]
    return strike.readings + np.array(shifts)
