"""A generator's voltage, when the few meters that seem to show it are false alike."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest

from resest_core.estimators.bayes.estimator import Bayes
from resest_core.estimators.bayes.snapshot import SnapshotBayes
from resest_core.measurement.model import MeasurementModel
from tests.resest_core.identification import plant

LEAF, AGREEING = 12, ["q_12", "q_line15_to"]  # a generator at the end of its only line


@pytest.fixture(scope="module")
def prior():
    net = plant.changed(pn.case30(), "line", 15, x_ohm_per_km=0.03)
    pp.create_gen(net, 11, p_mw=0.0, vm_pu=1.0)  # so that only that line's meters see the leaf
    meters = plant.metered(net)
    meters = meters[meters.meter != f"v_{LEAF}"]
    return plant.fit(net, meters, plant.run(net, meters, hours=200).readings)


@pytest.fixture(scope="module")
def prediction(prior):
    return prior.predict(pd.DataFrame(index=pd.to_datetime(["2024-03-07"], utc=True)))[0]


@pytest.fixture
def outvoted(prior, prediction):
    """The truth lies two deviations below the prior, and two meters put it 2.5 above."""
    model, held = prior.model, prior.model.grid.n_angles + LEAF
    step = np.eye(model.grid.n_states)[held] * prediction.errors.state_variance[held] ** 0.5
    true, false = model.power_flow.solve(prediction.setpoints + np.outer([-2, 2.5], step))
    readings, shown = model.measure(true), model.measure(false)
    moved, rng = np.abs(shown - readings) / model.sigma, np.random.default_rng(0)
    gross = (moved > 1) | (rng.random(len(moved)) < 0.3)
    readings += gross * ~model.virtual * rng.uniform(2000, 4000, len(moved)) * model.sigma
    agreeing = np.flatnonzero(np.isin(model.meters.name, AGREEING))
    assert len(agreeing) == 2
    readings[agreeing] = shown[agreeing]
    return readings, held, true[held]


def test_two_false_meters_that_agree_leave_the_voltage_in_doubt(prior, prediction, outvoted):
    readings, held, true = outvoted
    fitted, found = (kind(prior.model)(readings, prediction) for kind in (SnapshotBayes, Bayes))
    assert abs(fitted.state[held] - true) > 4 * fitted.deviation[held]
    assert abs(found.state[held] - true) < 4 * found.deviation[held]


def test_a_trusted_meter_is_not_outvoted(prior, prediction, outvoted):
    (readings, held, _), meters = outvoted, prior.model.meters
    model = MeasurementModel(prior.model.grid, replace(meters, trusted=meters.name == AGREEING[0]))
    fitted, found = (kind(model)(readings, prediction) for kind in (SnapshotBayes, Bayes))
    assert found.state[held] == pytest.approx(fitted.state[held], abs=1e-5)
    assert found.deviation[held] == pytest.approx(fitted.deviation[held], rel=0.05)


def test_a_few_broken_meters_cast_no_doubt_on_their_neighbours(prior, prediction, outvoted):
    model, (_, held, _) = prior.model, outvoted
    step = np.eye(model.grid.n_states)[held] * prediction.errors.state_variance[held] ** 0.5
    readings = model.measure(model.power_flow.solve(prediction.setpoints + 2.5 * step[None])[0])
    readings[np.flatnonzero(np.isin(model.meters.name, ["q_11", "q_line15_from"]))] += 5.0, 8.0
    fitted, found = (kind(model)(readings, prediction) for kind in (SnapshotBayes, Bayes))
    assert found.flagged.sum() == 2
    np.testing.assert_allclose(found.deviation, fitted.deviation)
