"""A Gaussian process in weight space, which learns for each target what matters to it."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from resest_core.array_types import Floats, Ints

_PRUNED = 1e-7  # a prior variance below which a feature is dropped; a round choice


class RelevanceGP(RegressorMixin, BaseEstimator):
    """Target j has the kernel  kⱼ(t, t') = Σ_g vⱼ_g φ_g(t)ᵀφ_g(t') + sⱼ² ρⱼ^|t − t'|.

    The first term is a sum over groups g of basis functions. The second is drift that nothing
    explains; without it, a slow drift would pass for an effect of whatever moved with it. It is
    handled exactly, by differencing neighbouring rows with ρ. The variances v and s² follow
    MacKay's fixed point for the marginal likelihood (Tipping 2001, eq. 16 and 18), with each v
    divided by `caution` on the way, so that a weak effect is dropped rather than half believed.

    The defaults, the starting values and the cap on ρ are round choices.

    Feature 0 must be the constant, in a group of its own.
    """

    def __init__(self, groups: Ints, caution: float = 3.0, iterations: int = 25) -> None:
        self.groups, self.caution, self.iterations = groups, caution, iterations

    def fit(self, X: Floats, y: Floats, steps: Ints | None = None) -> Self:
        """X is (rows, features), y is (rows, targets), and `steps` numbers the rows' time steps."""
        steps = np.arange(len(X)) if steps is None else steps
        self._consecutive = np.diff(steps, prepend=steps[0] - 2) == 1
        self._centre, self._scale = y.mean(axis=0), np.maximum(y.std(axis=0), 1e-12)
        self._X, self._y = X, (y - self._centre) / self._scale
        fits = [self._fit_target(target) for target in self._y.T]
        weights, self.variances_, self.noise_, self.persistence_ = map(
            np.array, zip(*fits, strict=True)
        )
        self.coef_ = self._unscaled(weights.T)
        return self

    def predict(self, X: Floats) -> Floats:
        return X @ self.coef_

    def weights_before(self, ends: Sequence[int]) -> list[Floats]:
        """The weights that the rows before each end give, at the same hyperparameters."""
        weights = np.zeros((len(ends), *self.coef_.shape))
        for j, target in enumerate(self._y.T):
            active = self.variances_[j] > 0
            rows = self._whiten(np.column_stack([self._X[:, active], target]), self.persistence_[j])
            grams = np.cumsum([part.T @ part for part in np.split(rows, ends)[:-1]], axis=0)
            ridge = np.diag(self.noise_[j] / self.variances_[j, active])
            solved = np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])
            weights[:, active, j] = solved[..., 0]
        return [self._unscaled(one) for one in weights]

    def _unscaled(self, weights: Floats) -> Floats:
        weights = weights * self._scale
        weights[0] += self._centre
        return weights

    def _whiten(self, values: Floats, rho: float) -> Floats:
        differenced = values - rho * np.roll(values, 1, axis=0)
        return np.where(self._consecutive[:, None], differenced, np.sqrt(1 - rho**2) * values)

    def _fit_target(self, target: Floats) -> tuple[Floats, Floats, float, float]:
        groups, rho, noise = self.groups, 0.5, 0.1
        variances = 0.1 / np.bincount(groups)[groups]
        weights = np.zeros(len(groups))
        for iteration in range(self.iterations):
            if iteration % 5 == 0:
                if iteration:
                    rho = self._persistence(target - self._X @ weights)
                kept = np.flatnonzero(variances)
                whitened = self._whiten(np.column_stack([self._X[:, kept], target]), rho)
                gram = whitened.T @ whitened
            variances[0] = 100.0
            local = np.flatnonzero(variances[kept])
            active, moments, block = kept[local], gram[local, -1], gram[np.ix_(local, local)]
            covariance = np.linalg.inv(block / noise + np.diag(1 / variances[active]))
            weights = np.zeros(len(groups))
            weights[active] = mean = covariance @ moments / noise
            if iteration == self.iterations - 1:
                break
            determined = 1 - np.diag(covariance) / variances[active]
            misfit = gram[-1, -1] - 2 * mean @ moments + mean @ block @ mean
            noise = max(misfit / max(len(target) - determined.sum(), 1), 1e-8)
            size = groups.max() + 1
            energy, count = (np.bincount(groups[active], v, size) for v in (mean**2, determined))
            caution = 1 + (self.caution - 1) / np.sqrt(np.bincount(groups))
            variances = (energy / np.maximum(caution * count, 1e-12))[groups]
            variances[variances < _PRUNED] = 0.0
        return weights, variances, noise, rho

    def _persistence(self, residuals: Floats) -> float:
        later, earlier = residuals[self._consecutive], np.roll(residuals, 1)[self._consecutive]
        return float(np.clip(later @ earlier / max(earlier @ earlier, 1e-300), 0.0, 0.97))
