"""The as-of join against pandas', and the derived columns against known answers."""

import numpy as np
import pandas as pd
import pytest

from resest_core.priors.auxiliary import as_of_join, interpolate_hourly, loss_factors


@pytest.mark.parametrize("rows", [0, 1, 40])
def test_the_as_of_join_agrees_with_pandas(rows):
    rng = np.random.default_rng(rows)
    given, values = np.sort(rng.choice(400, rows, replace=False)), rng.normal(size=(rows, 2))
    asked = np.arange(-5, 420)
    expected = pd.merge_asof(
        pd.DataFrame({"t": asked}), pd.DataFrame(values).assign(t=given), on="t", tolerance=7
    )
    np.testing.assert_array_equal(as_of_join(given, values, asked, 7), expected[[0, 1]])


def test_a_loss_factor_ignores_the_cost_of_fuel_and_outlasts_a_price_of_nothing():
    energy = np.array([[20.0], [300.0], [0.01], [-40.0]])
    losses, congestion = (0.05 * energy).round(2), np.full((4, 1), -7.0)
    np.testing.assert_allclose(loss_factors(energy + losses - congestion, losses, congestion), 0.05)


def test_hourly_means_of_a_straight_line_give_the_line_back():
    hours, seconds = 3600 * np.arange(5), np.arange(0, 5 * 3600, 300)
    means = np.where(hours == 7200, np.nan, 2.0 * (hours + 1800))
    np.testing.assert_allclose(interpolate_hourly(hours, means, seconds), 2.0 * seconds)
