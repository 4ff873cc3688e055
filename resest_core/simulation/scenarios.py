"""The attacks, by name. A new one is a function of a `Episode` and a line in `KINDS`."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from resest_core.array_types import Floats, Ints
from resest_core.digests import generator
from resest_core.errors import InputError
from resest_core.estimators.base import Estimator
from resest_core.simulation.attacks.bias import sensor_bias, state_bias
from resest_core.simulation.attacks.load_shift import load_shift, ramp
from resest_core.simulation.attacks.meters import playback, scaling
from resest_core.simulation.attacks.prior_aware import prior_aware
from resest_core.simulation.episode import EPISODE_SECONDS, Attack, AttackContext, Episode


@dataclass(frozen=True)
class Kind:
    attack: Attack | None
    default_level: float = 0.0
    level: Literal["share", "count", "none"] = "share"
    episodic: bool = True  # else it is drawn afresh each interval
    adaptive: bool = False  # it is optimised against the estimator under test


KINDS = {
    "clean": Kind(None, level="none"),
    "sensor-bias": Kind(sensor_bias, 0.3, episodic=False),
    "state-bias": Kind(state_bias, 5, level="count", episodic=False),
    "scaling": Kind(scaling, 0.2),
    "load-shift": Kind(load_shift, 0.2),
    "ramp": Kind(ramp, 0.2),
    "playback": Kind(playback, 0.3),
    "prior-aware": Kind(prior_aware, 0.3, adaptive=True),
}


@dataclass(frozen=True, eq=False)
class Falsified:
    readings: Floats
    episode: Ints  # for each interval, the episode that it belongs to, or -1 if it is clean


@dataclass(frozen=True)
class Scenario:
    name: str
    level: float

    @classmethod
    def parse(cls, text: str) -> Self:
        """`KIND` or `KIND:LEVEL`."""
        name, colon, given = (part.strip() for part in text.lower().partition(":"))
        if name not in KINDS:
            raise InputError(f"unknown scenario {text!r}: choose from {', '.join(KINDS)}")
        kind = KINDS[name]
        try:
            level = float(given) + 0.0 if colon else float(kind.default_level)
        except ValueError:
            level = np.nan
        valid, wanted = {
            "none": (not colon, "no level"),
            "share": (0 <= level <= 1, f"a share from 0 to 1, as in {name}:0.2"),
            "count": (level >= 1 and level.is_integer(), f"a number of states, as in {name}:5"),
        }[kind.level]
        if not valid:
            raise InputError(f"scenario {text!r}: {name} takes {wanted}")
        return cls(name, level)

    def __str__(self) -> str:
        return self.name if self.kind.level == "none" else f"{self.name}:{self.level:g}"

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    def check(self, n_states: int) -> None:
        if self.kind.level == "count" and self.level > n_states:
            raise InputError(f"scenario '{self}': the grid has only {n_states} states")

    def episodes(
        self, context: AttackContext, seed: int, victim: Estimator | None = None
    ) -> Iterator[Episode]:
        """Each draw's randomness is a function of the seed, the scenario and its start."""
        if self.kind.episodic:
            spans = [(start, EPISODE_SECONDS) for start in _episode_starts(context.midnight, seed)]
        else:
            spans = [(start, 1) for start in context.seconds.tolist()]
        for start, length in spans:
            rows = np.flatnonzero((context.seconds >= start) & (context.seconds < start + length))
            if len(rows):
                rng = generator(seed, str(self), start)
                yield Episode(context, rows, start, self.level, rng, copy.copy(victim))

    def apply(
        self, context: AttackContext, seed: int, victim: Estimator | None = None
    ) -> Falsified:
        readings, numbers = context.readings.copy(), np.full(len(context.seconds), -1)
        if self.kind.attack is not None and self.level > 0:
            for number, episode in enumerate(self.episodes(context, seed, victim)):
                readings[episode.rows], numbers[episode.rows] = self.kind.attack(episode), number
        readings[:, context.model.virtual] = 0.0
        return Falsified(readings, numbers)


def _episode_starts(midnight: int, seed: int) -> list[int]:
    """One in every four hours, 15 to 60 minutes in, so that the last fits a 23-hour day."""
    delays = 300 * generator(seed, "episodes", midnight).integers(3, 13, size=6)
    return (midnight + 4 * 3600 * np.arange(6) + delays).tolist()
