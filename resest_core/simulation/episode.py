"""What an attacker knows, and the interface that all attacks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from resest_core.array_types import Complexes, Floats, Ints
from resest_core.estimators.base import Estimator
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.prediction import PriorPrediction

EPISODE_SECONDS = 2 * 3600
PLAYBACK_SECONDS = 6 * 3600


@dataclass(frozen=True, eq=False)
class AttackContext:
    """One day. Row t of each array is one interval; readings are (intervals, channels)."""

    model: MeasurementModel
    midnight: int
    seconds: Ints
    states: Floats
    loads: Complexes
    readings: Floats
    earlier: Floats  # the readings of six hours before; NaN where there are none
    predictions: Sequence[PriorPrediction | None]


@dataclass(frozen=True, eq=False)
class Episode:
    """One draw of an attack: a single interval, or the intervals of one episode."""

    context: AttackContext
    rows: Ints
    start: int
    level: float
    rng: np.random.Generator
    victim: Estimator | None  # a copy of the estimator under test, for an adaptive attack

    @property
    def readings(self) -> Floats:
        return self.context.readings[self.rows]

    @property
    def states(self) -> Floats:
        return self.context.states[self.rows]

    def seize_meters(self) -> Ints:
        """A random share `level` of the real channels."""
        real = np.flatnonzero(~self.context.model.virtual)
        return self.rng.choice(real, round(self.level * len(real)), replace=False)

    def signs(self, size: int) -> Floats:
        return self.rng.choice([-1.0, 1.0], size)


Attack = Callable[[Episode], Floats]  # returns what the meters report in `episode.rows`
