"""Quieter attacks on a share of the meters, which the attacker holds for a whole episode."""

import numpy as np

from resest_core.arrays import Floats
from resest_core.attacks.scene import Strike


def scaling(strike: Strike) -> Floats:
    """Each held meter is off by its own ±2% to 20%."""
    readings, held = strike.readings, strike.seize_meters()
    errors = strike.signs(len(held)) * strike.rng.uniform(0.02, 0.2, len(held))
    readings[:, held] += errors * strike.scene.model.measure(strike.states)[:, held]
    return readings


def playback(strike: Strike) -> Floats:
    """Each held meter repeats its reading of six hours before, where there was one."""
    readings, held = strike.readings, strike.seize_meters()
    earlier = strike.scene.earlier[strike.rows][:, held]
    readings[:, held] = np.where(np.isnan(earlier), readings[:, held], earlier)
    return readings
