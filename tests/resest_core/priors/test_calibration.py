"""Coverage out of sample: each of six days is met by a prior that saw only the days before it.

Each test also shows that its bounds refuse a factor of 1.5 either way, in a region's squared radius
or an interval's width.
"""

import numpy as np
import pytest
from scipy.stats import norm

from resest.tasks.compute.estimation import load_context
from resest.tasks.days import DAY, days_from, start_of
from resest_core.estimators import ESTIMATORS
from resest_core.priors.calibrated.prior import CalibratedPrior
from resest_core.simulation.scenarios import Scenario
from tests.world import DAYS

pytestmark = pytest.mark.slow

# The least and most coverage at each level. Errors last for hours, so six days hold few independent
# ones. There is more room above, since the radii are stretched for real loads' rough spells, which
# generated days lack.
REGIONS = {0.5: (0.4, 0.78), 0.9: (0.85, 0.97), 0.99: (0.97, 1)}
INTERVALS = {0.5: (0.45, 0.6), 0.95: (0.92, 0.98)}


@pytest.fixture(scope="module")
def days(workspace, history):
    return [
        load_context(
            workspace, day, CalibratedPrior.fit(history[history.seconds < start_of(day)], 500)
        )
        for day in days_from(DAYS[0] - 5 * DAY, DAYS[0])
    ]


def assert_calibrated(errors, widths, bounds):
    def coverage(factor):
        return {level: float(np.mean(errors <= factor * widths(level))) for level in bounds}

    def within(found):
        return all(low <= found[level] <= high for level, (low, high) in bounds.items())

    assert within(coverage(1)), coverage(1)
    assert not within(coverage(1.5)) and not within(coverage(1 / 1.5))


def test_the_priors_region_holds_the_true_state(days, model):
    predictions = [prediction for day in days for prediction in day.predictions]
    truth = model.power_flow.setpoints(np.vstack([day.states for day in days]))
    assert_calibrated(
        np.array([p.state_distance(row) for p, row in zip(predictions, truth, strict=True)]),
        lambda level: np.array([p.state_radius(level) for p in predictions]),
        REGIONS,
    )


def test_the_priors_region_holds_the_readings(days, model):
    predictions = [prediction for day in days for prediction in day.predictions]
    readings = np.vstack([day.readings for day in days])
    assert_calibrated(
        np.array([p.meter_distance(row) for p, row in zip(predictions, readings, strict=True)]),
        lambda level: np.array([p.meter_radius(level, model.n_channels) for p in predictions]),
        REGIONS,
    )


@pytest.mark.parametrize("share", [0, 0.5], ids=["clean", "half the meters false"])
def test_the_intervals_of_bayes_hold_the_true_state(days, model, share):
    errors, deviations, some = [], [], slice(None, None, 6)
    for day in days:
        scenario = Scenario.parse(f"sensor-bias:{share}" if share else "clean")
        readings = scenario.apply(day, 0).readings
        found = ESTIMATORS["bayes"](model).run(
            readings[some], day.predictions[some], day.seconds[some]
        )
        errors.append(np.abs([estimate.state for estimate in found] - day.states[some]))
        deviations.append([estimate.deviation for estimate in found])
    assert_calibrated(
        np.vstack(errors),
        lambda level: norm.ppf(0.5 + level / 2) * np.vstack(deviations),
        INTERVALS,
    )
