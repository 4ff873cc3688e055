"""The default prior: a full covariance over the state, calibrated on its own window."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from resest_core.array_types import Arrays, Bools, Floats, Ints
from resest_core.identification.history import History, seconds_of
from resest_core.linalg.statistics import evenly
from resest_core.measurement.model import MeasurementModel
from resest_core.priors.base import SCALING, Prior, Scaling, usable_columns
from resest_core.priors.calibrated.features import Features
from resest_core.priors.calibrated.trend import Trend, fit_trend, ridge
from resest_core.priors.calibration import Linearisation, calibrate
from resest_core.priors.prediction import Calibration, PriorCovariance, PriorPrediction
from resest_core.schema import Schema, same_names

_WIDEST = 100.0  # the most that s may be, so ten times the deviation; a round choice
_RIDGE = 0.03  # for each row, in the regression of missing columns on the rest; a round choice


@dataclass(frozen=True, eq=False)
class TrainingSummary:
    """What the prior keeps of its window."""

    lowest: Floats  # of each scaled auxiliary column
    highest: Floats
    inputs: Floats  # a sample of them, from which missing columns are inferred
    seconds: Ints
    typical_state: Floats
    covariance: Floats
    summary: Floats  # for `hyperparameters`


@dataclass(frozen=True, eq=False)
class _Variant:
    """The prior without some columns: how to infer them, and the errors that result."""

    inference: Floats
    errors: PriorCovariance
    channel_variance: Floats


@dataclass(eq=False)
class CalibratedPrior(Prior):
    """g(x) ~ N(u(z, t), s(z) P), where g gives the power flow's set-points.

    The targets are set-points of states estimated from the readings. Each depends on few inputs
    and they are nearly independent, which states and meters are not. u is a `RelevanceGP`; P and
    the radii come from `calibrate`. s is 1, plus the square of how many standard deviations the
    auxiliary data lies outside the range that the window held.
    """

    kind = "calibrated"
    model: MeasurementModel
    columns: list[str]
    scaling: Scaling
    features: Features
    trend: Trend
    training: TrainingSummary
    calibration: Calibration
    _variants: dict[bytes, _Variant] = field(default_factory=dict)

    @classmethod
    def fit(cls, history: History, points: int) -> Self:
        model, columns = history.model, usable_columns(history.auxiliary)
        complete = history.auxiliary[columns].notna().all(axis=1).to_numpy()
        history = history[history.solved & complete]
        times, values = history.auxiliary.index, history.auxiliary[columns].to_numpy(float)
        scaling = Scaling.of(values, _knees(values))
        inputs, setpoints = scaling(values), model.power_flow.setpoints(history.states)
        features = Features.of(inputs, times)
        typical = history.states[
            np.argmin(np.abs(history.states - np.median(history.states, axis=0)).sum(axis=1))
        ]
        linear = Linearisation(model, typical)
        fit = fit_trend(features, inputs, times, setpoints, np.sqrt(np.diag(linear.noise())))
        expected = model.measure(model.power_flow.solve_or_step(fit.predicted, typical))
        covariance, calibration = calibrate(
            linear,
            setpoints[fit.rows] - fit.predicted,
            model.residuals(history.readings[fit.rows], expected),
            history.seconds[fit.rows],
        )
        sample, gp = evenly(len(inputs), points), fit.gp
        summary = [
            (gp.variances_ > 0).sum(axis=1).mean(),
            np.median(gp.persistence_),
            np.median(gp.noise_),
        ]
        training = TrainingSummary(
            inputs.min(axis=0),
            inputs.max(axis=0),
            inputs[sample],
            history.seconds[sample],
            typical,
            covariance,
            np.array(summary),
        )
        return cls(model, columns, scaling, features, fit.trend, training, calibration)

    def predict(self, auxiliary: pd.DataFrame) -> list[PriorPrediction]:
        model, training, times = self.model, self.training, auxiliary.index
        inputs = self.scaling(auxiliary.reindex(columns=self.columns).to_numpy(float))
        outside = np.nan_to_num(np.maximum(training.lowest - inputs, inputs - training.highest))
        spread = np.minimum(1 + outside.max(axis=1, initial=0.0) ** 2, _WIDEST)
        # A load beyond the range is worth following for a while; a wild value is not.
        # Three standard deviations is a round choice.
        inputs = inputs.clip(training.lowest - 3, training.highest + 3)
        missing = np.isnan(inputs)
        variants = [self._variant(row) for row in missing]
        calendar = np.hstack(self.features.calendar(times))
        for t in np.flatnonzero(missing.any(axis=1)):
            known = np.concatenate([calendar[t], inputs[t, ~missing[t]]])
            inputs[t, missing[t]] = known @ variants[t].inference
        setpoints = self.trend(self.features(inputs, times), seconds_of(times))
        states = model.power_flow.solve_or_step(setpoints, training.typical_state)
        setpoints, mean = model.power_flow.setpoints(states), model.measure(states)
        variance = spread[:, None] * np.array([variant.channel_variance for variant in variants])
        deviation = np.sqrt(variance + model.sigma**2)
        return [
            PriorPrediction(
                states[t], setpoints[t], float(spread[t]), variant.errors, mean[t], deviation[t]
            )
            for t, variant in enumerate(variants)
        ]

    def _variant(self, missing: Bools) -> _Variant:
        """Missing columns are regressed on the rest, and what that gets wrong widens P."""
        if (name := missing.tobytes()) not in self._variants:
            training, linear = self.training, Linearisation(self.model, self.training.typical_state)
            times = pd.to_datetime(training.seconds, unit="s", utc=True)
            known = np.hstack([*self.features.calendar(times), training.inputs[:, ~missing]])
            wanted, guessed = training.inputs[:, missing], training.inputs.copy()
            for block in np.array_split(np.arange(len(known)), 5):
                others = ridge(
                    np.delete(known, block, axis=0), np.delete(wanted, block, axis=0), _RIDGE
                )
                guessed[np.ix_(block, missing)] = known[block] @ others
            extra = (
                self.features(guessed, times) - self.features(training.inputs, times)
            ) @ self.trend.weights
            covariance = training.covariance + extra.T @ extra / len(extra)
            errors = linear.errors(covariance, self.calibration)
            self._variants[name] = _Variant(
                ridge(known, wanted, _RIDGE), errors, linear.to_channels(covariance)
            )
        return self._variants[name]

    def hyperparameters(self) -> dict[str, float]:
        names = ("features_kept", "drift_persistence", "median_noise")
        radius = float(np.median(self.calibration.state_distance)) / self.model.grid.n_states
        return dict(zip(names, self.training.summary.tolist(), strict=True)) | {
            "radius_scale": radius
        }

    def to_arrays(self) -> Arrays:
        arrays: Arrays = {"columns": np.array(self.columns, dtype=str)}
        for name, schema in _PARTS.items():
            arrays |= schema.write(getattr(self, name))
        return arrays

    @classmethod
    def from_arrays(cls, model: MeasurementModel, arrays: Mapping[str, Any]) -> Self:
        parts = {name: schema.read(arrays) for name, schema in _PARTS.items()}
        return cls(model, arrays["columns"].tolist(), **parts)


_PARTS: dict[str, Any] = {
    "scaling": SCALING,
    "features": Schema(
        Features, "features", same_names("timezone first last components inducing whitener")
    ),
    "trend": Schema(Trend, "trend", same_names("weights last_error fading_seconds last")),
    "training": Schema(
        TrainingSummary,
        "seen",
        same_names("lowest highest inputs seconds typical_state covariance summary"),
    ),
    "calibration": Schema(
        Calibration,
        "calibration",
        same_names("meter_distance state_distance transfer jump jump_covariance"),
    ),
}


def _knees(values: Floats) -> Floats:
    """Compress heavy-tailed columns, such as prices. Loads stay linear, and so extrapolate.

    The test for a heavy tail and both knees, in median absolute deviations, are round choices.
    """
    distance = np.abs(values - np.median(values, axis=0))
    return np.where(distance.max(axis=0) > 10 * np.median(distance, axis=0), 3.0, 100.0)
