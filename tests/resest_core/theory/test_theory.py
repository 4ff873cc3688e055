from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from resest_core import InputError, theory
from resest_core.estimators.base import EstimatorOptions
from resest_core.linalg.sparse import from_scipy
from resest_core.linalg.statistics import chi_square
from resest_core.theory.guarantees import analyse, critical_channels, stealthy_attack_sizes

pytestmark = pytest.mark.slow

seeds = st.integers(0, 10**6)
quick = settings(max_examples=20)


def system(seed):
    rng = np.random.default_rng(seed)
    H = rng.normal(size=(rng.integers(5, 11), rng.integers(1, 4)))
    return rng, H, rng.normal(size=H.shape[1]), int(rng.integers(1, 3))


def sparse_errors(rng, m, k):
    return rng.permutation(np.r_[10 * rng.normal(size=k), np.zeros(m - k)])


def worst_by_vertices(H, k):
    """γₖ and its vector. The extreme points of the ℓ1 ball in range(H) have n − 1 zeros."""
    n = H.shape[1]
    vertices = [
        H @ np.linalg.svd(np.vstack([H[list(rows)], np.zeros(n)]))[2][-1]
        for rows in combinations(range(len(H)), n - 1)
    ]
    ratios = [np.abs(v).sum() / max(theory.best_k_term_error(v, k), 1e-300) - 1 for v in vertices]
    return max(ratios), vertices[int(np.argmax(ratios))]


@quick
@given(seeds)
def test_l1_recovers_exactly_if_and_only_if_the_null_space_property_holds(seed):
    rng, H, x, k = system(seed)
    gamma, (expected, v) = theory.null_space_constant(H, k), worst_by_vertices(H, k)
    assert gamma.exact and gamma.upper == pytest.approx(expected, rel=1e-6)
    loose = theory.null_space_constant(H, k, limit=0)
    assert loose.lower <= expected * (1 + 1e-6) and expected <= loose.upper * (1 + 1e-6)
    worst = np.where(np.abs(v) >= np.sort(np.abs(v))[-k], v, 0)
    for decode in (theory.decode_l1, theory.decode_l1_parity):
        assert np.allclose(decode(H, H @ x + worst), x, atol=1e-6) == (expected < 1)
        if expected < 1:
            np.testing.assert_allclose(
                decode(H, H @ x + sparse_errors(rng, len(H), k)), x, atol=1e-6
            )
    assert (theory.correctable_errors(H).lower >= k) == (expected < 1)
    for test in (
        theory.submatrix_condition(H, k),
        theory.submatrix_condition(H, k, q=3),
        theory.row_norm_condition(H, k),
    ):
        assert expected < 1 or not test.holds


@quick
@given(seeds)
def test_l0_recovers_whenever_the_solution_is_unique(seed):
    rng, H, x, k = system(seed)
    assert theory.decodes_uniquely(H, k) == (2 * k <= len(H) - H.shape[1])
    if theory.decodes_uniquely(H, k):
        np.testing.assert_allclose(
            theory.decode_l0(H, H @ x + sparse_errors(rng, len(H), k)), x, atol=1e-7
        )
    assert not theory.decodes_uniquely(np.column_stack([H, np.eye(len(H))[:, :2].sum(axis=1)]), 1)


@quick
@given(seeds)
def test_the_isometry_constant_follows_its_definition(seed):
    _, H, _, k = system(seed)
    Q2 = np.linalg.svd(H)[0][:, H.shape[1] :]
    expected = max(
        np.abs(np.linalg.eigvalsh(Q2[list(T)] @ Q2[list(T)].T) - 1).max()
        for T in combinations(range(len(H)), k + 1)
    )
    assert theory.restricted_isometry_constant(H, k + 1).upper == pytest.approx(expected)
    loose = theory.restricted_isometry_constant(H, k + 1, limit=0)
    assert loose.lower - 1e-9 <= expected <= loose.upper + 1e-9


@quick
@given(seeds)
def test_no_error_is_above_its_bound(seed):
    rng = np.random.default_rng(seed)
    m, k = 16, int(rng.integers(1, 3))
    H, x = (
        np.linalg.qr(np.sign(rng.normal(size=(m, 2))) + 0.2 * rng.normal(size=(m, 2)))[0],
        rng.normal(size=2),
    )
    e = sparse_errors(rng, m, k) + 0.1 * rng.normal(size=m)
    gamma, tail, y = (
        theory.null_space_constant(H, k).upper,
        theory.best_k_term_error(e, k),
        H @ x + e,
    )
    miss = H @ (theory.decode_l1(H, y) - x)
    assert np.abs(miss).sum() <= theory.null_space_error_bound(gamma, tail) < np.inf
    delta = theory.restricted_isometry_constant(H, 2 * k).upper
    assert np.linalg.norm(miss) <= theory.restricted_isometry_error_bound(delta, k, tail)
    assert k <= theory.correctable_errors_limit(m, gamma + 1e-9)
    assert tail <= theory.noise_tail_bound(m, k, np.linalg.norm(e))

    radius = 10 ** rng.uniform(-2, 1)
    centre = H @ x + radius / m * rng.uniform(-1, 1, m)
    miss = H @ (theory.decode_with_prior(H, y, centre, radius) - x)
    assert np.abs(miss).sum() <= theory.saturated_error_bound(gamma, tail, radius) + 1e-7

    prior, noise, chi = (
        10 ** rng.uniform(-2, 1),
        10 ** rng.uniform(-2, 0),
        chi_square(0.5, m) ** 0.5,
    )
    epsilon, off = (
        chi * std * v / np.linalg.norm(v)
        for std, v in zip((noise, prior), rng.normal(size=(2, m)), strict=True)
    )
    found = two_ellipsoids(H, y + epsilon, H @ x + epsilon + off, prior * chi, noise * chi)
    assert (
        np.linalg.norm(found - x)
        <= theory.state_error_bound(H, gamma, tail, prior, noise, 0.5) + 1e-6
    )


def two_ellipsoids(H, y, mean, prior_radius, noise_radius):
    x, epsilon = cp.Variable(H.shape[1]), cp.Variable(len(H))
    inside = [cp.norm(H @ x + epsilon - mean) <= prior_radius, cp.norm(epsilon) <= noise_radius]
    cp.Problem(cp.Minimize(cp.norm1(y - H @ x - epsilon)), inside).solve()
    return x.value


def test_the_papers_nsp_q_bound_does_not_hold_as_printed():
    H, e, q, m = np.ones((3, 1)), np.array([1.0, 1, 0]), 20, 3
    gamma = 2 ** (-1 / q) + 1e-9  # the least for which NSP_q(1, γ) holds
    error, tail = np.abs(H @ theory.decode_l1(H, e)).sum(), theory.best_k_term_error(e, 1)
    printed = m / 2**0.5 * (4 * (1 + gamma) / (m * (1 - gamma))) ** (1 / q) * tail
    assert printed < error <= theory.null_space_error_bound(gamma, tail, q=q)


def test_the_papers_state_bound_does_not_hold_as_printed():
    m, k, gamma, prior, noise = 5, 1, 0.25, 1e-3, 1.0
    H, chi = np.ones((m, 1)), chi_square(0.5, m) ** 0.5
    y = np.full(m, noise * chi / m**0.5)  # the truth is 0, and the noise is all of one sign
    error = abs(two_ellipsoids(H, y, y, prior * chi, noise * chi)[0])
    delta, c3 = noise**0.5 * chi, (1 + gamma) / (1 - gamma) * (m - k) / m**0.5 * prior
    printed = 2 * (2 / m**0.5) * min(c3 * delta, delta)
    assert 10 * printed < error <= theory.state_error_bound(H, gamma, 0, prior, noise, 0.5)


def test_the_sufficient_conditions_can_hold():
    H = np.ones((30, 1))
    assert theory.submatrix_condition(H, 2).holds and theory.row_norm_condition(H, 2).holds
    assert theory.correctable_errors(H) == theory.Bracket(14, 14)


def test_explosive_work_is_refused_with_its_size():
    H = np.random.default_rng(0).normal(size=(100, 5))
    with pytest.raises(theory.TooMuchWork, match="17,310,309,456,440 subsets"):
        theory.decodes_uniquely(H, 5)
    with pytest.raises(theory.TooMuchWork, match="646,800 linear programs"):
        theory.null_space_constant(H, 3, exact=True)
    with pytest.raises(theory.TooMuchWork, match="5,051 supports"):
        theory.decode_l0(H, np.arange(100.0), limit=1000)
    with pytest.raises(InputError, match="rank 5"):
        theory.decode_l1(np.hstack([H, H]), np.zeros(100))


def test_too_much_work_is_refused_before_the_rank_is_found():
    H = np.zeros((2500, 3))
    for work in (theory.decodes_uniquely, theory.submatrix_condition, theory.null_space_constant):
        with pytest.raises(theory.TooMuchWork):
            work(H, 2)
    with pytest.raises(theory.TooMuchWork, match="2,500 linear programs"):
        theory.correctable_errors(H)


@quick
@given(seeds)
def test_the_sparsest_attack_lies_in_its_bracket(seed):
    rng = np.random.default_rng(seed)
    H = np.vstack([np.eye(3), rng.integers(-1, 2, (6, 3))]).astype(float)
    for j, bracket in enumerate(stealthy_attack_sizes(H, np.zeros(9, bool))):

        def hides(rows, j=j):
            rest = np.delete(H, rows, axis=0)
            return np.linalg.matrix_rank(np.vstack([rest, np.eye(3)[j]])) > (
                np.linalg.matrix_rank(rest) if len(rest) else 0
            )

        fewest = next(k for k in range(1, 10) if any(map(hides, combinations(range(9), k))))
        assert bracket.lower <= fewest <= bracket.upper


def test_critical_meters_are_those_whose_loss_costs_rank():
    H = np.array([[1.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 0, 1], [0, 0, 2]])
    assert critical_channels(from_scipy(H)).tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("kept", [20, 30, 40])
def test_critical_meters_of_a_grid_that_may_be_unobservable(model, kept):
    rows = np.random.default_rng(kept).choice(109, kept, replace=False)
    H = model.jacobian(model.grid.base_state)[rows]
    ranks = [np.linalg.matrix_rank(np.delete(H, row, axis=0), 1e-9) for row in range(kept)]
    critical = np.array(ranks) < np.linalg.matrix_rank(H, 1e-9)
    assert critical_channels(from_scipy(H)).tolist() == critical.tolist()


def test_the_default_grid(model, context):
    found = analyse(model, context.predictions[0], EstimatorOptions())
    assert found.decoding.gamma[1].upper == pytest.approx(0.345, abs=5e-4)
    assert found.decoding.gamma[2].lower > 1 and found.decoding.correctable == theory.Bracket(1, 1)
    assert found.decoding.submatrix_condition.value == pytest.approx(0.795, abs=1e-3)
    assert found.stealthy_attack_meters["va_bus_7"] == theory.Bracket(4, 4)
    assert (found.unobservable_buses, found.critical_meters) == ([], [])
    assert 0.5 < max(found.permitted_error.va_degree.values()) < 5
