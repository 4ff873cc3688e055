"""What a prior says of one interval, before any meter is read."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from scipy.special import chdtri

from resest_core.arrays import Floats

LEVELS = np.linspace(0, 1, 401)  # the probabilities at which calibrations are stored


@cache
def chi_square(probability: float, degrees: int) -> float:
    """χ²ₘ(τ), the quantile function."""
    return float(chdtri(degrees, 1 - probability))


@dataclass(frozen=True, eq=False)
class Calibration:
    """Quantiles, at `LEVELS`, of the prior's out-of-sample errors. Empty means uncalibrated."""

    meter_distance: Floats = field(default_factory=lambda: np.zeros(0))
    state_distance: Floats = field(default_factory=lambda: np.zeros(0))
    # How the alarm's statistics ran in the history, and the covariance of a sudden change.
    surprise: Floats = field(default_factory=lambda: np.zeros(0))
    jump: Floats = field(default_factory=lambda: np.zeros(0))
    jump_covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True, eq=False)
class Errors:
    """How a prior errs: shared by all the intervals that have the same auxiliary columns."""

    covariance: Floats  # (states, states)
    calibration: Calibration

    @cached_property
    def precision(self) -> Floats:
        inverse = np.linalg.inv(self.covariance)
        return (inverse + inverse.T) / 2

    @cached_property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.covariance)[1])


@dataclass(frozen=True, eq=False)
class Belief:
    """x ~ N(state, spread · errors.covariance), and yᵢ ~ N(meanᵢ, deviationᵢ²), noise included."""

    state: Floats
    spread: float
    errors: Errors
    mean: Floats
    deviation: Floats

    def meter_radius(self, probability: float, n_channels: int) -> float:
        """The squared radius of the ellipsoid that holds `n_channels` of the readings."""
        quantiles, nominal = self.errors.calibration.meter_distance, len(self.mean)
        radius = chi_square(probability, n_channels)
        if not len(quantiles):
            return radius
        return radius * np.interp(probability, LEVELS, quantiles) / chi_square(probability, nominal)

    def state_radius(self, probability: float) -> float:
        """The squared radius, in `state_distance`, of the region that holds the state."""
        quantiles = self.errors.calibration.state_distance
        if not len(quantiles):
            return chi_square(probability, len(self.state))
        return float(np.interp(probability, LEVELS, quantiles))

    def meter_distance(self, readings: Floats) -> float:
        return float(np.nansum(((readings - self.mean) / self.deviation) ** 2))

    def state_distance(self, state: Floats) -> float:
        error = state - self.state
        return float(error @ self.errors.precision @ error) / self.spread
