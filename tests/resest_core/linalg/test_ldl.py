from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from resest_core.linalg import ldl
from resest_core.linalg.factor_analysis import Factors
from resest_core.linalg.sparse import Sparse, dense


def random_rows(rng, width):
    """Rows of up to four entries, some in the same column, and then one row for each unknown."""
    lengths = np.append(rng.integers(1, 5, 2 * width), np.ones(width, int))
    columns = np.append(rng.integers(width, size=lengths[:-width].sum()), np.arange(width))
    return Sparse(np.append(0, lengths.cumsum()), columns, rng.normal(size=len(columns)), width)


@given(seed=st.integers(0, 10**6), width=st.integers(1, 40))
def test_the_sparse_factors_agree_with_the_dense_inverse(seed, width):
    rng = np.random.default_rng(seed)
    jacobian, weights = random_rows(rng, width), rng.uniform(0.1, 10, 3 * width)
    h, pattern = dense(jacobian), ldl.analyse(jacobian.start, jacobian.columns, width)
    factors, inverse = ldl.factorise(pattern, jacobian, weights), np.linalg.inv(h.T * weights @ h)
    own, by_row = ldl.variances(pattern, jacobian, factors)
    close = {"rtol": 1e-5, "atol": 1e-9}
    np.testing.assert_allclose(ldl.solve(pattern, factors, h[0]), inverse @ h[0], **close)
    np.testing.assert_allclose(own, np.diag(inverse), **close)
    np.testing.assert_allclose(by_row, np.diag(h @ inverse @ h.T), **close)
    np.testing.assert_allclose(
        ldl.log_determinant(pattern, factors), -np.linalg.slogdet(inverse)[1], **close
    )


@given(seed=st.integers(0, 10**6), width=st.integers(2, 6))
def test_weights_twenty_orders_apart_keep_their_digits(seed, width):
    rng = np.random.default_rng(seed)
    jacobian, weights = random_rows(rng, width), rng.uniform(0.1, 10, 3 * width)
    weights[rng.integers(2 * width)] = 1e20
    h = np.vectorize(Fraction, otypes=[object])(dense(jacobian))
    both = np.hstack([h.T * [Fraction(w) for w in weights] @ h, np.eye(width, dtype=int)])
    for j in range(width):  # Gauss-Jordan, in exact fractions
        both[j] /= both[j, j]
        both -= np.outer(both[:, j] * (np.arange(width) != j), both[j])
    pattern = ldl.analyse(jacobian.start, jacobian.columns, width)
    own, by_row = ldl.variances(pattern, jacobian, ldl.factorise(pattern, jacobian, weights))
    np.testing.assert_allclose(own, np.diag(both[:, width:]).astype(float), rtol=1e-6)
    np.testing.assert_allclose(by_row, np.diag(h @ both[:, width:] @ h.T).astype(float), rtol=1e-6)


def test_a_singular_matrix_gives_nan():
    jacobian = Sparse(np.array([0, 1]), np.array([0]), np.ones(1), 2)
    pattern = ldl.analyse(jacobian.start, jacobian.columns, 2)
    factors = ldl.factorise(pattern, jacobian, np.ones(1))
    assert np.isnan(ldl.solve(pattern, factors, np.ones(2))).any()


@pytest.mark.parametrize("size", [30, 400], ids=["dense", "by subspace iteration"])
def test_factor_analysis_recovers_a_covariance_that_has_its_form(size):
    rng = np.random.default_rng(0)
    loadings, own = rng.normal(size=(size, 3)), rng.uniform(0.5, 2, size)
    found = Factors.of(loadings @ loadings.T + np.diag(own), 3)
    np.testing.assert_allclose(found.own, own, rtol=1e-3)
    np.testing.assert_allclose(found.loadings @ found.loadings.T, loadings @ loadings.T, atol=1e-2)
