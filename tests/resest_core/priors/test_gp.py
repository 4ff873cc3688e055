"""Both Gaussian processes against independent implementations."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from resest_core.priors.calibrated.relevance import RelevanceGP
from resest_core.priors.paper.gp import SharedKernelGP


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 3))
    y = np.column_stack([5 + np.sin(X[:, 0]), 10 * X[:, 1] * X[:, 2], -X[:, 0]])
    return X, y + rng.normal(size=y.shape) * [0.05, 3.0, 0.3], rng.normal(size=(20, 3))


def test_mean_and_variance_match_scikit_learn(data):
    X, y, new = data
    noise = np.array([0.01, 0.2, 0.05])
    ours = clone(SharedKernelGP(1.7, 1.3, noise)).fit(X, y)
    mean, deviation = ours.predict(new, return_std=True)
    likelihood = 0
    for j in range(3):
        kernel = ConstantKernel(1.7) * RBF(1.3) + WhiteKernel(noise[j])
        theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None, normalize_y=True).fit(
            X, y[:, j]
        )
        np.testing.assert_allclose(
            (mean[:, j], deviation[:, j]), theirs.predict(new, return_std=True), atol=1e-8
        )
        likelihood += theirs.log_marginal_likelihood_value_
    assert ours.log_marginal_likelihood_ == pytest.approx(likelihood)


def test_the_search_finds_scikit_learns_optimum(data):
    X, y, _ = data
    theirs = GaussianProcessRegressor(
        ConstantKernel() * RBF() + WhiteKernel(), normalize_y=True
    ).fit(X, y[:, 1])
    assert SharedKernelGP().fit(X, y[:, 1:2]).log_marginal_likelihood_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=0.02
    )


def test_each_meter_gets_its_own_noise_and_a_constant_does_no_harm(data):
    X, y, new = data
    gp = SharedKernelGP().fit(
        np.column_stack([X, np.zeros(120)]), np.column_stack([y, np.full(120, 2.0)])
    )
    np.testing.assert_allclose((np.sqrt(gp.noise_) * gp.scale_)[:3], [0.05, 3.0, 0.3], rtol=0.3)
    np.testing.assert_allclose(gp.predict(np.column_stack([new, np.zeros(20)]))[:, 3], 2)


def test_relevance_gp_is_the_gp_of_its_kernel_and_prunes_what_is_idle():
    rng, rows = np.random.default_rng(2), 400
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, 8))])
    lags = np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
    y = 3 + 2 * X[:, 1] + rng.multivariate_normal(np.zeros(rows), 0.25 * 0.8**lags)
    gp = RelevanceGP(np.arange(9)).fit(X, y[:, None])
    variances, rho = gp.variances_[0], gp.persistence_[0]
    signal = (X * variances) @ X.T
    exact = signal @ np.linalg.solve(signal + gp.noise_[0] / (1 - rho**2) * rho**lags, y - y.mean())
    np.testing.assert_allclose(gp.predict(X)[:, 0], y.mean() + exact, atol=1e-8)
    assert rho == pytest.approx(0.8, abs=0.08)
    assert variances[1] > 0 and np.count_nonzero(variances[2:]) <= 1
    np.testing.assert_allclose([*gp.weights_before([100, rows])][1], gp.coef_, atol=1e-8)
