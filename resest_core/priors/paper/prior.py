"""The paper's prior: independent Gaussians on the meters, from prices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from resest_core.array_types import Arrays, Floats
from resest_core.errors import InputError
from resest_core.identification.history import History
from resest_core.linalg.statistics import evenly
from resest_core.measurement.least_squares import LeastSquares
from resest_core.measurement.model import MeasurementModel
from resest_core.measurement.observability import carried_setpoints
from resest_core.priors.base import SCALING, Prior, Scaling, columns_of, usable_columns
from resest_core.priors.covariance import stored
from resest_core.priors.covariance.estimation import signal_of
from resest_core.priors.covariance.linearisation import variances
from resest_core.priors.covariance.noise import Noise
from resest_core.priors.paper.gp import SharedKernelGP
from resest_core.priors.prediction import Calibration, PriorCovariance, PriorPrediction

_SHRINKAGE = 0.1  # a round choice
# It keeps every channel's reading at each training point, and searches a noise level for each.
MOST_CHANNELS = 25_000


@dataclass(eq=False)
class PaperPrior(Prior):
    """y ~ N(μ(z), diag Σ(z)), with the χ² radius.

    The paper has no prior on the state. For the estimators that need one, the mean is the state
    whose readings are nearest to μ(z), and the covariance is that of its errors in the history.
    """

    kind = "paper"
    model: MeasurementModel
    columns: list[str]
    scaling: Scaling
    gp: SharedKernelGP
    errors: PriorCovariance

    @classmethod
    def require_size(cls, model: MeasurementModel) -> None:
        if model.n_channels > MOST_CHANNELS:
            raise InputError(
                f"the paper's prior takes at most {MOST_CHANNELS:,} meters and zero injections, "
                f"and this grid has {model.n_channels:,}; use the prior 'calibrated'"
            )

    @classmethod
    def fit(cls, history: History, points: int, alarms: bool = True) -> Self:
        cls.require_size(history.model)
        model, columns = history.model, usable_columns(history.auxiliary)
        if not columns:
            raise InputError("the paper's prior needs auxiliary data for half the history or more")
        history = history[
            history.solved & history.auxiliary[columns].notna().all(axis=1).to_numpy()
        ]
        values = columns_of(history.auxiliary, columns)
        scaling, kept = Scaling.of(values, knee=1.0), evenly(len(history), points)
        targets = history.readings[kept]
        targets = np.where(np.isnan(targets), model.measure(history.states[kept]), targets)
        gp = SharedKernelGP().fit(scaling(values[kept]), targets)
        sample = evenly(len(history), 2 * points + 1)
        mean, deviation = gp.predict(scaling(values[sample]), return_std=True)
        states = _nearest_states(model, mean, deviation)
        misses = np.subtract(*map(model.power_flow.setpoints, (history.states[sample], states)))
        typical = states.mean(axis=0)
        covariance = signal_of(misses, Noise(model, typical)).covariance(_SHRINKAGE)
        state_variance = variances(model, typical, covariance).states
        errors = PriorCovariance(covariance, state_variance, Calibration())
        return cls(model, columns, scaling, gp, errors)

    def predict(self, auxiliary: pd.DataFrame) -> list[PriorPrediction]:
        inputs = self.scaling(columns_of(auxiliary, self.columns))
        mean, deviation = self.gp.predict(np.nan_to_num(inputs), return_std=True)
        blind = np.isnan(inputs).any(axis=1)  # only the GP's own prior is left
        mean[blind] = self.gp.centre_
        deviation[blind] = self.gp.scale_ * np.sqrt(max(self.gp.amplitude_, 1) + self.gp.noise_)
        deviation = np.maximum(deviation, self.model.sigma)
        floor = np.maximum(self.gp.scale_ * np.sqrt(self.gp.noise_), self.model.sigma)
        spread = np.mean((deviation / floor) ** 2, axis=1)
        states = _nearest_states(self.model, mean, deviation)
        setpoints = self.model.power_flow.setpoints(states)
        return [
            PriorPrediction(
                states[t], setpoints[t], float(spread[t]), self.errors, mean[t], deviation[t]
            )
            for t in range(len(mean))
        ]

    def hyperparameters(self) -> dict[str, float]:
        return {
            "amplitude": self.gp.amplitude_,
            "length_scale": self.gp.length_scale_,
            "median_noise": float(np.median(self.gp.noise_)),
            "log_marginal_likelihood": self.gp.log_marginal_likelihood_,
        }

    def to_arrays(self) -> Arrays:
        gp = self.gp
        return (
            SCALING.write(self.scaling)
            | stored.write(self.errors)
            | {
                "columns": np.array(self.columns, dtype=str),
                "inputs": gp.inputs_,
                "targets": gp.targets_,
                "kernel": np.array([gp.amplitude_, gp.length_scale_]),
                "noise": gp.noise_,
            }
        )

    @classmethod
    def from_arrays(cls, model: MeasurementModel, arrays: Mapping[str, Any]) -> Self:
        amplitude, length_scale = arrays["kernel"].tolist()
        gp = SharedKernelGP(amplitude, length_scale, arrays["noise"])
        return cls(
            model,
            arrays["columns"].tolist(),
            SCALING.read(arrays),
            gp.fit(arrays["inputs"], arrays["targets"]),
            stored.read(arrays),
        )


def _nearest_states(model: MeasurementModel, mean: Floats, deviation: Floats) -> Floats:
    solver = LeastSquares.of(model, carried=carried_setpoints(model))
    start, states = solver.padded(model.grid.base_state), []
    for readings, sigma in zip(mean, np.maximum(deviation, model.sigma), strict=True):
        sigma = np.append(np.where(model.set_aside, np.inf, sigma), solver.sigma[len(sigma) :])
        states.append(replace(solver, sigma=sigma).fit(readings, start).unknowns)
    return np.array(states)[:, : model.grid.n_states]
