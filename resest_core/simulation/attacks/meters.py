"""Quieter attacks on a share of the meters, which the attacker holds for a whole episode."""

import numpy as np

from resest_core.array_types import Floats
from resest_core.simulation.episode import Episode

_SCALING = (0.02, 0.2)  # the scenario's definition in docs/method.md: a round choice, not tuned


def scaling(episode: Episode) -> Floats:
    """Each held meter is off by its own ±2% to 20%."""
    readings, held = episode.readings, episode.seize_meters()
    errors = episode.signs(len(held)) * episode.rng.uniform(*_SCALING, len(held))
    readings[:, held] += errors * episode.context.model.measure(episode.states)[:, held]
    return readings


def playback(episode: Episode) -> Floats:
    """Each held meter repeats its reading of six hours before, where there was one."""
    readings, held = episode.readings, episode.seize_meters()
    earlier = episode.context.earlier[episode.rows][:, held]
    readings[:, held] = np.where(np.isnan(earlier), readings[:, held], earlier)
    return readings
