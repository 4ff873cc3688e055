"""The paper's two experiments, one trial at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from resest_core.array_types import Floats
from resest_core.digests import generator
from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import Estimator, EstimatorOptions
from resest_core.grid.grid import total_vector_error
from resest_core.simulation.attacks.bias import sensor_bias, state_bias, targeted_states
from resest_core.simulation.episode import AttackContext, Episode

PAPER_ESTIMATORS = ("wls", "rwl1", "rwl1-prior", "prior-only")
# Sweeps: round choices, not tuned. The targeted states are those of the paper's figures, and the
# values of τ lie around the 0.5 of its authors' companion paper (doi 10.1109/TII.2019.2924246).
SHARES = tuple(step / 30 for step in range(31))
TARGETED_STATES = (1, 5, 10, 20)
TAUS = (0.01, 0.1, 0.5, 0.9, 0.99)
TAU_SHARES = (0.0, 0.3, 0.5, 0.7)
# Success in %, read off the paper's figure to about one point.
PUBLISHED_PERCENT = (3, 10, 20, 30, 40, 50, 60, 70, 80)
PUBLISHED = {
    "wls": (4, 0, 0, 0, 0, 0, 0, 0, 0),
    "rwl1": (100, 99, 92, 71, 34, 6, 0, 0, 0),
    "rwl1-prior": (100, 99, 98, 91, 77, 51, 25, 4, 0),
}


@dataclass(frozen=True)
class Trial:
    experiment: str  # sensor-bias, state-bias or tau
    level: float
    number: int
    row: int  # of its day's context


@dataclass(frozen=True)
class TrialResult:
    experiment: str
    level: float
    number: int
    seconds: int
    estimator: str
    tau: float
    status: str
    tve: float  # NaN for a failed estimate
    meters_attacked: float  # the share that the attack had to change
    targeted_error: float  # the RMS relative error of the targeted states
    largest_error: float  # the largest relative error of any state


def plan(sizes: Sequence[int], trials: int, n_states: int, seed: int) -> list[list[Trial]]:
    """For days of `sizes` intervals, each day's trials. Every point draws its own intervals."""
    points = [("sensor-bias", share) for share in SHARES] + [("tau", s) for s in TAU_SHARES]
    points += [("state-bias", float(k)) for k in TARGETED_STATES if k <= n_states]
    starts = np.cumsum([0, *sizes])
    days: list[list[Trial]] = [[] for _ in sizes]
    for experiment, level in points:
        drawn = generator(seed, experiment, level).integers(starts[-1], size=trials)
        for number, interval in enumerate(drawn.tolist()):
            day = int(np.searchsorted(starts, interval, side="right")) - 1
            days[day].append(Trial(experiment, level, number, interval - int(starts[day])))
    return days


def run_trials(
    context: AttackContext,
    trials: Sequence[Trial],
    extra: Sequence[str],
    options: EstimatorOptions,
    seed: int,
) -> Iterator[TrialResult]:
    @cache
    def estimator(name: str, tau: float) -> Estimator:
        return ESTIMATORS[name](context.model, replace(options, tau=tau))

    entrants = {
        "sensor-bias": [(name, options.tau) for name in (*PAPER_ESTIMATORS, *extra)],
        "state-bias": [(name, options.tau) for name in ("rwl1", "rwl1-prior", *extra)],
        "tau": [("rwl1-prior", tau) for tau in TAUS],
    }
    for trial in trials:
        row, truth = trial.row, context.states[trial.row]
        readings, targets = _attack(context, trial, seed)
        changed = float(np.mean((readings != context.readings[row])[~context.model.virtual]))
        for name, tau in entrants[trial.experiment]:
            found = estimator(name, tau)(readings, context.predictions[row])
            tve = total_vector_error(context.model.grid, found.state, truth)
            relative = np.nan_to_num(np.abs(found.state / truth - 1), nan=np.inf)
            yield TrialResult(
                trial.experiment,
                trial.level,
                trial.number,
                int(context.seconds[row]),
                name,
                tau,
                str(found.status),
                np.nan if found.status.failed else float(tve),
                changed,
                float(np.sqrt(np.mean(relative[targets] ** 2))) if len(targets) else np.nan,
                float(relative.max()),
            )


def _attack(context: AttackContext, trial: Trial, seed: int) -> tuple[Floats, np.ndarray]:
    def episode() -> Episode:
        rng = generator(seed, trial.experiment, trial.level, trial.number)
        return Episode(context, np.array([trial.row]), 0, trial.level, rng, None)

    if trial.experiment != "state-bias":
        return episode().under(sensor_bias)[0], np.zeros(0, dtype=int)
    return episode().under(state_bias)[0], targeted_states(episode())
