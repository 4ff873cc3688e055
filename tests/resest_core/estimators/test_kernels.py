import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from resest_core.estimators.bayes import deferred
from resest_core.grid import ac
from resest_core.linalg import lapack, sparse


@given(seed=st.integers(0, 10**6), updates=st.integers(1, 3 * deferred.CAPACITY))
def test_updates_saved_up_give_the_posterior_of_the_final_weights(model, seed, updates):
    rng, jacobian = np.random.default_rng(seed), ac.linearise(model.rows, model.grid.base_state)[1]
    h = sparse.dense(jacobian)
    weights, y = rng.uniform(0.5, 2, len(h)), rng.normal(size=len(h))

    def posterior():
        covariance = np.linalg.inv(np.eye(h.shape[1]) + h.T * weights @ h)
        return covariance @ h.T @ (weights * y), covariance

    mean, covariance = posterior()
    saved, along, count = np.empty((deferred.CAPACITY, len(mean))), np.empty(deferred.CAPACITY), 0
    for row in rng.integers(len(h), size=updates):
        variance = sparse.row_variance(jacobian, row, covariance)
        variance -= deferred.overstated(jacobian, row, saved, count, along)
        np.testing.assert_allclose(variance, h[row] @ posterior()[1] @ h[row], rtol=1e-7)
        change, residual = weights[row] * rng.uniform(-0.9, 5), y[row] - h[row] @ mean
        weights[row] += change
        count = deferred.reweigh_later(
            jacobian, row, change, residual, mean, covariance, saved, count, along
        )
    lapack.subtract_gram(covariance, saved, count)
    np.testing.assert_allclose(mean, posterior()[0], atol=1e-9)
    np.testing.assert_allclose(np.tril(covariance), np.tril(posterior()[1]), atol=1e-9)
