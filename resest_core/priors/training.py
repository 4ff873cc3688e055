"""Fit a prior, measure it out of sample, and decide whether it may serve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from resest_core.array_types import Floats, Ints
from resest_core.errors import InputError
from resest_core.grid import ac
from resest_core.identification.history import History
from resest_core.priors.base import Prior
from resest_core.priors.kinds import PRIORS

FEWEST_SNAPSHOTS = 100  # a round choice
COVERAGE_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


@dataclass(frozen=True)
class PriorOptions:
    """The defaults are round choices."""

    kind: str = "calibrated"
    points: int = 500
    validation_days: int = 3
    min_days: float = 7.0
    max_error_ratio: float = 1.5
    as_stated: bool = False  # the findings are reported, and not applied


@dataclass(frozen=True, eq=False)
class Validation:
    """The window's last days, as predicted without them. Arrays are (intervals, channels)."""

    seconds: Ints
    readings: Floats
    mean: Floats
    deviation: Floats
    baseline: Floats  # the plain time-of-day mean
    to_mw: Floats  # the base power for a power meter, else NaN
    coverage: Floats  # of the meters' ellipsoid, at each of `COVERAGE_LEVELS`

    def rmse_by_channel(self, predicted: Floats) -> Floats:
        squares = pd.DataFrame((self.readings - predicted) ** 2).mean().to_numpy()
        return np.sqrt(squares) * self.to_mw

    def rmse_mw(self, predicted: Floats) -> float:
        return float(np.sqrt(pd.Series(self.rmse_by_channel(predicted) ** 2).mean()))

    def figures(self) -> dict[str, float]:
        coverage = dict(zip(COVERAGE_LEVELS.tolist(), self.coverage.tolist(), strict=True))
        return {
            "rmse_mw": self.rmse_mw(self.mean),
            "baseline_rmse_mw": self.rmse_mw(self.baseline),
            **{f"coverage_{round(100 * level)}": coverage[level] for level in (0.5, 0.9, 0.99)},
        }


@dataclass(frozen=True, eq=False)
class Trained:
    prior: Prior
    validation: Validation
    snapshots: int
    accepted: bool
    verdict: str


def require_snapshots(usable: int, total: int) -> None:
    if usable < FEWEST_SNAPSHOTS:
        raise InputError(
            f"too short a history: {usable} usable snapshots of {total}, and a prior needs "
            f"{FEWEST_SNAPSHOTS}; add more, ideally two weeks or longer"
        )


def train(history: History, options: PriorOptions) -> Trained:
    """Fit without the last days and score on them; then fit on everything."""
    snapshots = int(history.solved.sum())
    require_snapshots(snapshots, len(history))
    history = history if history.solved.all() else history[history.solved]
    kind = PRIORS[options.kind]
    seconds = history.seconds
    held_out = seconds > seconds[-1] - options.validation_days * 86400
    held_out[: -(snapshots // 4)] = False
    validation = _validate(kind, options.points, history[~held_out], history[held_out])
    prior = kind.fit(history, options.points)
    days = snapshots * float(np.median(np.diff(seconds))) / 86400
    return Trained(prior, validation, snapshots, *_verdict(prior, validation, days, options))


def _validate(kind: type[Prior], points: int, earlier: History, later: History) -> Validation:
    model, predictions = (
        later.model,
        kind.fit(earlier, points, alarms=False).predict(later.auxiliary),
    )
    hourly = pd.DataFrame(earlier.readings).groupby(earlier.auxiliary.index.hour).mean()
    baseline = hourly.reindex(later.auxiliary.index.hour).to_numpy()
    inside = []
    for prediction, readings in zip(predictions, later.readings, strict=True):
        distance, size = prediction.meter_distance(readings), int(np.isfinite(readings).sum())
        inside.append(
            [distance <= prediction.meter_radius(level, size) for level in COVERAGE_LEVELS]
        )
    return Validation(
        later.seconds,
        later.readings,
        np.array([prediction.mean for prediction in predictions]),
        np.array([prediction.deviation for prediction in predictions]),
        np.where(np.isnan(baseline), hourly.mean().to_numpy(), baseline),
        np.where((model.rows.kind == ac.POWER) & ~model.virtual, model.grid.base_mva, np.nan),
        np.mean(inside, axis=0),
    )


def _verdict(
    prior: Prior, validation: Validation, days: float, options: PriorOptions
) -> tuple[bool, str]:
    numbers: list[Any] = [
        validation.mean,
        validation.deviation,
        list(prior.hyperparameters().values()),
    ]
    numbers += [array for array in prior.to_arrays().values() if array.dtype.kind == "f"]
    if any(np.isnan(array).any() for array in numbers) or np.isinf(validation.mean).any():
        return False, "it is not finite"
    if days < options.min_days:
        return False, f"it has {days:.1f} days of data, and prior.min_days is {options.min_days:g}"
    unit = "MW"
    if np.isnan(validation.to_mw).all():  # there are only voltage and angle meters
        validation, unit = replace(validation, to_mw=1 / prior.model.sigma), "σ"
    error, naive = validation.rmse_mw(validation.mean), validation.rmse_mw(validation.baseline)
    against = f"its out-of-sample error is {error:.3g} {unit}, a time-of-day mean's {naive:.3g}"
    if error > options.max_error_ratio * naive:
        return False, f"{against}: over prior.max_error_ratio, {options.max_error_ratio:g}"
    return True, f"it has {days:.1f} days of data, and {against}"
