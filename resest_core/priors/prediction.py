"""What a prior says of one interval, before any meter is read."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit

from resest_core.array_types import Floats
from resest_core.linalg.factor_analysis import Factors
from resest_core.linalg.statistics import chi_square

# The probabilities at which calibrations are stored: a round choice, which saved priors depend on.
LEVELS = expit(np.linspace(-9, 9, 181))
_FACTORS = 6  # nine did no better on the twin's days of 2017 and June 2018


def quantile(stored: Floats, probability: float) -> float:
    return float(np.interp(probability, LEVELS, stored))


def _none() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Calibration:
    """Quantiles, at `LEVELS`, of the prior's out-of-sample errors. Empty means uncalibrated."""

    meter_distance: Floats = field(default_factory=_none)
    state_distance: Floats = field(default_factory=_none)
    # The statistics of `alarm_statistics`, and the covariance of a sudden change.
    transfer: Floats = field(default_factory=_none)
    jump: Floats = field(default_factory=_none)
    jump_covariance: Floats = field(default_factory=_none)


@dataclass(frozen=True, eq=False)
class PriorCovariance:
    """How a prior errs, in the power flow's set-points g(x), where errors are nearly Gaussian
    and do not depend on the operating point. Many intervals share one of these."""

    covariance: Floats
    noise: Floats  # the covariance of set-points that are estimated from all the meters
    state_variance: Floats  # of each state, at a typical operating point
    calibration: Calibration

    @cached_property
    def precision(self) -> Floats:
        inverse = np.linalg.inv(self.covariance)
        return (inverse + inverse.T) / 2

    @cached_property
    def factors(self) -> Factors:
        """`covariance` in the form that keeps an estimator's matrices sparse."""
        return Factors.of(self.covariance, min(_FACTORS, len(self.covariance) // 3))

    @cached_property
    def jump_factors(self) -> Factors:
        """The same for a true change over half an hour, without the meters' noise."""
        change = self.calibration.jump_covariance - self.noise
        least = 0.1 * np.diag(self.noise)  # the floor that it was calibrated with
        change[np.diag_indices_from(change)] = np.maximum(np.diag(change), least)
        return Factors.of(change, self.factors.loadings.shape[1])


@dataclass(frozen=True, eq=False)
class PriorPrediction:
    """g(x) ~ N(setpoints, spread · errors.covariance), which has its mode at `state`; and for
    each channel, yᵢ ~ N(meanᵢ, deviationᵢ²), noise included."""

    state: Floats
    setpoints: Floats
    spread: float
    errors: PriorCovariance
    mean: Floats
    deviation: Floats

    def meter_radius(self, probability: float, n_channels: int) -> float:
        """The squared radius of the ellipsoid that holds `n_channels` of the readings."""
        stored, radius = self.errors.calibration.meter_distance, chi_square(probability, n_channels)
        if not len(stored):
            return radius
        return radius * quantile(stored, probability) / chi_square(probability, len(self.mean))

    def state_radius(self, probability: float) -> float:
        """The squared radius, in `state_distance`, of the region that holds the state."""
        stored = self.errors.calibration.state_distance
        return (
            quantile(stored, probability)
            if len(stored)
            else chi_square(probability, len(self.state))
        )

    def meter_distance(self, readings: Floats) -> float:
        return float(np.nansum(((readings - self.mean) / self.deviation) ** 2))

    def state_distance(self, setpoints: Floats) -> float:
        error = setpoints - self.setpoints
        return float(error @ self.errors.precision @ error) / self.spread
