import json
from dataclasses import replace

import numpy as np
import pytest

from resest.tasks.lake import frames
from resest_core import InputError, load_prior, save_prior
from resest_core.identification.history import History
from resest_core.priors.calibrated.prior import CalibratedPrior
from resest_core.priors.paper.prior import PaperPrior
from resest_core.priors.training import PriorOptions, train
from tests.world import DAYS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def auxiliary(workspace, context):
    return frames.day_auxiliary(workspace.lake, DAYS[0], context.seconds)


def rmse(predictions, context):
    return np.sqrt(np.mean((np.array([b.mean for b in predictions]) - context.readings) ** 2))


def width(predictions):
    return np.mean([prediction.deviation for prediction in predictions])


@pytest.mark.parametrize("poison", ["cells", "meters", "snapshots", "a stealthy run"])
def test_five_percent_of_gross_errors_do_not_poison_it(model, history, context, auxiliary, poison):
    rng, readings = np.random.default_rng(5), history.readings.copy()
    if poison == "a stealthy run":  # a true power flow, and at the end, where it weighs most
        rows, flow = slice(int(0.93 * len(readings)), int(0.98 * len(readings))), model.power_flow
        false = flow.solve(
            flow.setpoints(history.states[rows]) * np.where(flow.quantity == "p", 1.8, 1)
        )
        readings[rows] += model.measure(false) - model.measure(history.states[rows])
    else:
        shape = {"cells": readings.shape, "meters": (1, 109), "snapshots": (len(readings), 1)}[
            poison
        ]
        readings *= 1 + (rng.random(shape) < 0.05) * rng.choice([-5, 5], readings.shape)
    predictions = CalibratedPrior.fit(History.of(model, history.auxiliary, readings), 500).predict(
        auxiliary
    )
    assert rmse(predictions, context) < 1.1 * rmse(context.predictions, context)
    assert width(predictions) == pytest.approx(width(context.predictions), rel=0.1)
    assert predictions[0].state_radius(0.9) == pytest.approx(
        context.predictions[0].state_radius(0.9), rel=0.2
    )


def test_it_does_without_what_is_missing_and_says_so_in_its_width(prior, context, history):
    """Over the whole window, since the weather of a single day is one draw."""
    blind = prior.predict(history.auxiliary[[]])
    scores = [(y - b.mean) / b.deviation for y, b in zip(history.readings, blind, strict=True)]
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.15)
    assert width(blind) > 1.05 * width(context.predictions)


def test_it_trains_with_no_auxiliary_data(history, context, auxiliary):
    prior = CalibratedPrior.fit(replace(history, auxiliary=history.auxiliary * np.nan), 500)
    assert prior.columns == []
    assert rmse(prior.predict(auxiliary), context) < 2 * rmse(context.predictions, context)


def test_prices_far_outside_what_it_has_seen_widen_it(prior, context, auxiliary):
    wild = auxiliary.assign(**{name: 7000.0 for name in frames.PRICE_COLUMNS[:11]})
    assert width(prior.predict(wild)) > 2 * width(context.predictions)


@pytest.mark.parametrize("kind", [CalibratedPrior, PaperPrior])
def test_a_saved_prior_predicts_the_same(history, auxiliary, tmp_path, kind):
    prior = kind.fit(history[np.arange(1500)], 100)
    save_prior(prior, tmp_path)
    for before, after in zip(
        prior.predict(auxiliary), load_prior(tmp_path).predict(auxiliary), strict=True
    ):
        np.testing.assert_allclose(
            np.r_[before.state, before.deviation], np.r_[after.state, after.deviation], atol=1e-9
        )


def test_a_newer_or_damaged_prior_is_refused(prior, tmp_path):
    with pytest.raises(InputError, match=r"no prior\.json"):
        load_prior(tmp_path)
    save_prior(prior, tmp_path)
    arrays = next(tmp_path.glob("*.npz"))
    arrays.write_bytes(arrays.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged"):
        load_prior(tmp_path)
    (tmp_path / "prior.json").write_text(json.dumps({"format": 4}))
    with pytest.raises(InputError, match=r"format 4.*upgrade"):
        load_prior(tmp_path)


def test_acceptance_needs_enough_data_and_a_fair_error(history):
    assert "prior.min_days" in train(history[np.arange(900)], PriorOptions()).verdict
    misled = history.auxiliary.copy()
    misled.iloc[-864:] = misled.iloc[-864:].to_numpy()[::-1] * 1.5
    rejected = train(replace(history, auxiliary=misled), PriorOptions())
    assert not rejected.accepted and "prior.max_error_ratio" in rejected.verdict
    assert train(history, PriorOptions()).accepted
    with pytest.raises(InputError, match="too short a history"):
        train(history[np.arange(50)], PriorOptions())
