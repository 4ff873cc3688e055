"""The fast solver against the CVXPY reference, and Algorithm 1 around them."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resest_core.estimators import ESTIMATORS
from resest_core.estimators.base import EstimatorOptions
from resest_core.estimators.l1 import reference, rwl1
from resest_core.estimators.l1.program import Program, solve_fast
from resest_core.grid.grid import total_vector_error
from resest_core.linalg.sparse import Sparse, dense
from resest_core.linalg.statistics import chi_square
from resest_core.simulation.scenarios import Scenario


def random_program(seed, case):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(6, 25), rng.integers(1, 5)
    H = rng.normal(size=(m, n))
    sigma, deviation = rng.uniform(0.01, 0.1, m), rng.uniform(0.1, 1, m)
    true = H @ rng.normal(size=n)
    y = true + sigma * rng.normal(size=m) + 5 * rng.normal(size=m) * (rng.random(m) < 0.4)
    mean = true + deviation * rng.normal(size=m) * (30 if case == "infeasible" else 0.7)
    if case == "exact":  # the optimum is zero, and is not unique
        y = mean = true
    if case == "twins":
        H[1], y[1], H[2] = H[0], y[0], 0
    jacobian = Sparse(n * np.arange(m + 1), np.tile(np.arange(n), m), H.ravel(), int(n))
    radius = chi_square(0.5, int(m))
    prior = (mean, None if case == "no prior" else deviation, radius)
    return Program(jacobian, y, 10 ** rng.uniform(-1, 2, m), sigma, radius, *prior)


@given(
    st.integers(0, 10**6), st.sampled_from(["plain", "infeasible", "exact", "twins", "no prior"])
)
def test_the_fast_solver_agrees_with_the_reference(seed, case):
    program, *start = random_program(seed, case).made_feasible()
    fast, slow = solve_fast(program, *start), reference.solve_reference(program)
    assert fast is not None
    ours, theirs = (program.weights @ np.abs(program.residuals(*s)) for s in (fast, slow))
    assert ours == pytest.approx(theirs, rel=1e-6, abs=1e-7)
    fitted = program.readings - program.residuals(*fast)
    assert np.linalg.norm(program.noise_scale * fast[1]) <= 1 + 1e-9
    assert np.linalg.norm(program.prior_scale * (fitted - program.prior_mean)) <= 1 + 1e-9


@given(st.integers(0, 10**6), st.sampled_from(["plain", "infeasible"]))
def test_the_prior_is_widened_only_when_it_meets_no_state(seed, case):
    asked = random_program(seed, case)
    x, noise = cp.Variable(asked.jacobian.width), cp.Variable(len(asked.sigma))
    miss = cp.multiply(asked.prior_scale, dense(asked.jacobian) @ x + noise - asked.prior_mean)
    least = cp.Problem(
        cp.Minimize(cp.norm(miss)), [cp.norm(cp.multiply(asked.noise_scale, noise)) <= 1]
    ).solve()
    widening = (asked.made_feasible()[0].prior_radius / asked.prior_radius) ** 0.5
    assert widening == pytest.approx(1 if least < 0.998 else 1.05 * least, rel=2e-3)
    assert (reference.solve_reference(asked) is None) == (least > 1)


@given(st.integers(0, 10**6))
def test_no_feasible_state_is_beyond_the_bound(seed):
    program, *start = random_program(seed, "plain").made_feasible()
    step = solve_fast(program, *start)[0]
    x, noise = cp.Variable(len(step)), cp.Variable(len(program.sigma))
    inside = [
        cp.norm(
            cp.multiply(
                program.prior_scale, dense(program.jacobian) @ x + noise - program.prior_mean
            )
        )
        <= 1,
        cp.norm(cp.multiply(program.noise_scale, noise)) <= 1,
    ]
    farthest = max(cp.Problem(cp.Maximize(s * (x[0] - step[0])), inside).solve() for s in (1, -1))
    assert farthest <= program.error_bound(step)[0] + 1e-6


def test_algorithm_1_is_the_same_on_both_solvers(model, context):
    readings = Scenario.parse("sensor-bias:0.4").apply(context, 0).readings
    for t in (0, 90, 200):
        fast, slow = (
            ESTIMATORS["rwl1-prior"](model, EstimatorOptions(solver=solver))(
                readings[t], context.predictions[t]
            )
            for solver in ("fast", "cvxpy")
        )
        assert (fast.status, fast.handovers, slow.handovers) == ("ok", 0, 0)
        np.testing.assert_allclose(fast.state, slow.state, atol=2e-5)


def test_a_truth_in_both_ellipsoids_is_within_the_bound_with_every_meter_false(model, context):
    readings, checked = Scenario.parse("sensor-bias:1").apply(context, 0).readings, 0
    for t in range(0, 288, 4):
        prediction, noise = (
            context.predictions[t],
            (context.readings[t] - model.measure(context.states[t])) / model.sigma,
        )
        if prediction.meter_distance(context.readings[t]) <= prediction.meter_radius(
            0.5, 109
        ) and noise @ noise <= chi_square(0.5, 109):
            found = ESTIMATORS["rwl1-prior"](model)(readings[t], prediction)
            assert (np.abs(found.state - context.states[t]) <= found.bound).all()
            assert found.bound.max() < 0.15
            checked += 1
    assert checked > 5


def test_statuses_say_what_happened(model, context, monkeypatch):
    estimator, prediction = ESTIMATORS["rwl1-prior"](model), context.predictions[0]
    attacked = Scenario.parse("sensor-bias:0.5").apply(context, 0).readings[0]
    impossible = replace(prediction, mean=prediction.mean + 0.1 * (-1) ** np.arange(109))
    assert estimator(context.readings[0], impossible).status == "widened"
    assert (
        ESTIMATORS["rwl1"](model, EstimatorOptions(max_reweightings=1))(attacked, None).status
        == "not-converged"
    )

    monkeypatch.setattr(rwl1, "solve_fast", lambda *_: None)
    handed = estimator(attacked, prediction)
    assert handed.handovers >= 2
    assert total_vector_error(model.grid, handed.state, context.states[0]) < 0.02
    monkeypatch.setattr(reference, "solve_reference", lambda _: None)
    failed = estimator(attacked, prediction)
    assert failed.status == "solver-failed" and np.isnan(failed.state).all()
