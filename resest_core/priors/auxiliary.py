"""Auxiliary data for a prior: the value known at each time, and columns derived from a market's."""

import numpy as np
import pandas as pd

from resest_core.array_types import Floats, Ints

# Prices are published in cents, so a ratio to an energy price near zero is mostly rounding.
_LEAST_ENERGY_PRICE = 3.0  # $/MWh; a round choice, at which a cent is a third of a percent
_CARRIED_INTERVALS = 72  # six hours for which a loss factor stands in; a round choice
_SMOOTHED_INTERVALS = 6  # half an hour; a round choice


def as_of_join(
    given: Floats | Ints, values: Floats, asked: Floats | Ints, max_age: float
) -> Floats:
    """For each `asked` time, the row of `values` at the latest of the rising `given` times that
    is not after it, or NaN if there is none within `max_age`. All times are in seconds."""
    joined = np.full((len(asked), *values.shape[1:]), np.nan)
    if len(given):
        latest = np.searchsorted(given, asked, side="right") - 1
        fresh = (latest >= 0) & (asked - given[latest] <= max_age)
        joined[fresh] = values[latest[fresh]]
    return joined


def loss_factors(price: Floats, losses: Floats, congestion: Floats) -> Floats:
    """Losses over the price of energy, smoothed over the half hour before.

    Each array is (5-minute intervals, zones), with price = energy + losses − congestion. The
    ratio follows the flows on the market's lines, and so the loads, whatever fuel costs.
    """
    energy = price - losses + congestion
    factors = pd.DataFrame(losses / np.where(np.abs(energy) > _LEAST_ENERGY_PRICE, energy, np.nan))
    carried = factors.ffill(limit=_CARRIED_INTERVALS)
    return carried.rolling(_SMOOTHED_INTERVALS, min_periods=1).median().to_numpy()


def interpolate_hourly(hours: Ints, means: Floats, seconds: Ints) -> Floats:
    """Hourly `means` at `seconds`. A mean belongs to its half hour, and the ends run straight on.

    At least two of the means must be finite.
    """
    known = np.isfinite(means)
    knots, values = hours[known] + 1800, means[known]
    knots = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    values = np.concatenate([[2 * values[0] - values[1]], values, [2 * values[-1] - values[-2]]])
    return np.interp(seconds, knots, values)
