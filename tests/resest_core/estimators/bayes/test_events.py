"""`bayes` when things happen on the grid, and when an attacker pretends that they do."""

from dataclasses import replace

import numpy as np
import pandapower.networks as pn
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import EstimatorOptions
from resest_core.estimators.batch import EstimateBatch
from resest_core.evaluation import scoring
from resest_core.grid.grid import PQ, total_vector_error
from resest_core.measurement.model import MeasurementModel
from resest_core.simulation.scenarios import Scenario
from tests.resest_core.identification import plant

pytestmark = pytest.mark.slow


class Run:
    """Every fourth interval in which the scenario acts."""

    def __init__(self, context, scenario, events="believe", alter=lambda played: played.readings):
        played, model = Scenario.parse(scenario).apply(context, 0), context.model
        rows = np.flatnonzero(played.under_attack | played.under_event)[::4]
        bayes = ESTIMATORS["bayes"](model, EstimatorOptions(events=events))
        predictions = [context.predictions[t] for t in rows]
        estimates = bayes.run(alter(played)[rows], predictions, context.seconds[rows])
        self.found, truth = EstimateBatch.of(model, estimates), played.states[rows]
        self.success = np.mean(total_vector_error(model.grid, self.found.states, truth) <= 0.01)
        self.silent = scoring.silent_failures(self.found, truth, scoring.ScoreOptions()).mean()
        self.held = np.mean(np.abs(self.found.states - truth) < 1.96 * self.found.deviations)
        self.named = [
            event
            for t, estimate in zip(rows, estimates, strict=True)
            for event in estimate.events[:1]
            for true in played.events[t]
            if (event.element_type, event.element) == (true.element_type, true.element)
        ]
        self.count, self.truth = len(rows), truth


@pytest.fixture(scope="module")
def guarded(context):
    """The same day, with the meters at the generators' buses trusted."""
    grid, meters = context.model.grid, context.model.meters
    held = grid.buses[(grid.node_type != PQ)[grid.bus_node] & ~grid.reference[grid.bus_node]]
    trusted = (meters.element_type == "bus") & np.isin(meters.element, held)
    return replace(context, model=MeasurementModel(grid, replace(meters, trusted=trusted)))


@pytest.mark.parametrize("scenario", ["generator-trip", "load-loss:1", "line-outage"])
def test_an_event_is_followed_and_named_and_is_no_alarm(context, scenario):
    run = Run(context, scenario)
    assert run.success >= 0.97 and run.silent == 0 and 0.88 < run.held <= 0.99
    assert len(run.named) >= 0.75 * run.count and not any(event.confirmed for event in run.named)
    assert run.found.alarm.mean() < 0.06 and run.found.flagged.mean() < 0.005
    assert (run.found.status == "unconfirmed").sum() >= len(run.named)


def test_a_moved_tap_is_sized_or_else_the_estimate_does_not_say_ok(context):
    """Behind the transformer of bus 7, a tap looks just like another voltage set-point."""
    run = Run(context, "tap-move")
    assert run.silent == 0 and len(run.named) >= 0.6 * run.count
    np.testing.assert_allclose([abs(event.size) for event in run.named], 0.025, atol=0.008)


def test_a_confirmed_voltage_that_is_really_a_tap_has_a_deviation_that_covers_both(guarded):
    run = Run(guarded, "tap-move")
    error = np.abs(run.found.states - run.truth).max(axis=1)
    assert ((error > 0.02) & (run.found.status == "ok")).any() and run.silent == 0


@pytest.mark.parametrize(
    "scenario",
    [
        "generator-trip+sensor-bias:0.3",
        "line-outage+sensor-bias:0.3",
        "load-loss:1+scaling:0.2",
        "load-shift:0.2+sensor-bias:0.2",
        "state-bias:5+sensor-bias:0.1",
    ],
)
def test_false_meters_besides(context, scenario):
    run = Run(context, scenario)
    least = 0.85 if "shift" in scenario else 0.94  # a day has only six load shifts
    assert run.success >= least and run.silent <= 0.03 and run.found.alarm.mean() > 0.9
    assert ((run.found.cause != "") == run.found.alarm).all()


def test_a_faked_trip_is_believed_but_never_called_ok(context):
    run = Run(context, "fake-trip:1")
    assert run.success < 0.6 and run.silent <= 0.03


def test_doubt_keeps_the_prior_and_raises_the_alarm(context):
    faked, real = (Run(context, name, "doubt") for name in ("fake-trip:1", "load-loss:1"))
    believed = Run(context, "fake-trip:1").found.status == "unconfirmed"
    assert faked.success >= 0.9 and believed.any() and faked.found.alarm[believed].all()
    believed = Run(context, "load-loss:1").found.status == "unconfirmed"
    assert real.found.alarm[believed].all() and "ok" not in real.found.status[believed]
    assert not any(real.found.events) and real.success < 0.4 and real.silent == 0
    outage = Run(context, "line-outage", "doubt")
    assert outage.found.alarm.mean() > 0.9 and outage.silent == 0


@pytest.mark.parametrize("events", ["believe", "doubt"])
def test_trusted_meters_refute_a_faked_trip_and_confirm_a_real_one(guarded, events):
    faked, real = (Run(guarded, name, events) for name in ("fake-trip:1", "generator-trip"))
    assert faked.success >= 0.94 and faked.found.alarm.mean() > 0.85
    assert not faked.found.flagged[:, guarded.model.trusted].any()
    assert real.success >= 0.97 and real.found.alarm.mean() < 0.06
    assert sum(event.confirmed for event in real.named) >= 0.75 * real.count


def test_trusted_meters_reveal_a_trip_that_the_others_hide(guarded):
    def hidden(played):
        return np.where(guarded.model.trusted, played.readings, guarded.readings)

    run = Run(guarded, "generator-trip", alter=hidden)
    assert run.success >= 0.9 and run.silent == 0 and run.found.alarm.mean() > 0.85


@settings(max_examples=200)
@given(seed=st.integers(0, 10**6))
def test_whatever_one_bus_does_bayes_is_as_good_as_wls_or_not_ok(context, estimators, seed):
    rng, model = np.random.default_rng(seed), context.model
    flow, t = model.power_flow, rng.integers(len(context.states))
    here = model.grid.state_node == rng.integers(model.grid.n_nodes)
    change = (
        rng.normal(size=27)
        * np.where(flow.quantity == "v", 0.05, 0.5)
        * 10 ** rng.uniform(-1.5, 0.3)
    )
    truth = flow.solve(flow.setpoints(context.states[t][None]) + change * here)[0]
    assume(np.isfinite(truth).all())
    readings = model.measure(truth) + rng.normal(0, model.sigma)
    bayes, wls = (estimator(readings, context.predictions[t]) for estimator in estimators)
    ours, theirs = (total_vector_error(model.grid, one.state, truth) for one in (bayes, wls))
    assert bayes.status != "ok" or ours < theirs + 0.005
    assert not bayes.status.failed


@pytest.fixture(scope="module")
def estimators(model):
    return [ESTIMATORS[name](model) for name in ("bayes", "wls")]


def test_a_confirmed_tap_in_series_with_another_has_a_deviation_that_covers_both():
    net = pn.case118()  # bus 80 has two transformers and nothing else
    meters = plant.metered(net).query("meter != 'v_80'")
    meters = meters.assign(trusted=meters.element_type == "bus")
    nets = [net, plant.changed(net, "trafo", 10, vn_hv_kv=0.975)]
    day = plant.run(nets, meters, hours=200, which=lambda times: 1 * (times >= times[-24]))
    run = plant.scores(plant.fit(net, meters, day.readings), day.readings, day.truth)
    assert (run.found.alarms.status[-24:] == "ok").all()
    assert run.error > 0.02 and run.sigmas < 5
