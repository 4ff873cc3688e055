"""The paper's Gaussian process: one kernel for all meters, and a noise level for each."""

from typing import Any, Self

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize, minimize_scalar
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, RegressorMixin

from resest_core.array_types import Floats

_LOG_BOUNDS = (np.log(1e-4), np.log(1e3))  # for standardised targets; wide, round choices


class SharedKernelGP(RegressorMixin, BaseEstimator):
    """k(z, z') = A exp(−‖z − z'‖² / 2ℓ²), and noise of variance σⱼ² on target j.

        μⱼ(z) = k(z)ᵀ (K + σⱼ²I)⁻¹ Yⱼ        Σⱼ(z) = A − k(z)ᵀ (K + σⱼ²I)⁻¹ k(z) + σⱼ²

    Targets are centred and scaled, and A and σⱼ² refer to the scaled ones. ℓ² is the paper's l.
    One eigendecomposition of K inverts K + σⱼ²I for every j, and makes the marginal likelihood
    cheap in A and σ: only the search over ℓ pays for more. Give all three hyperparameters to
    skip the search.
    """

    def __init__(
        self,
        amplitude: float | None = None,
        length_scale: float | None = None,
        noise: Floats | None = None,
    ) -> None:
        self.amplitude, self.length_scale, self.noise = amplitude, length_scale, noise

    def fit(self, X: Floats, y: Floats) -> Self:
        """X is (samples, features) and y is (samples, targets)."""
        self.inputs_, self.targets_ = np.asarray(X, float), np.asarray(y, float)
        self.centre_, spread = self.targets_.mean(axis=0), self.targets_.std(axis=0)
        varies = spread > 1e-12
        self.scale_ = np.where(varies, spread, 1e-12)
        scaled = (self.targets_ - self.centre_) / self.scale_
        squared = cdist(self.inputs_, self.inputs_, "sqeuclidean")
        if self.amplitude is None or self.length_scale is None or self.noise is None:
            self.noise_: Floats = np.ones(len(spread))
            self.length_scale_, logs, spectrum = _search(squared, scaled[:, varies])
            self.amplitude_, self.noise_[varies] = float(np.exp(logs[0])), np.exp(logs[1:])
        else:
            self.amplitude_, self.length_scale_ = self.amplitude, self.length_scale
            self.noise_ = np.broadcast_to(self.noise, spread.shape).copy()
            spectrum = _spectrum(squared, self.length_scale_)
        values, self.basis_ = spectrum
        rotated = self.basis_.T @ scaled
        self.inverse_ = 1 / (self.amplitude_ * values[:, None] + self.noise_)
        self.coefficients_ = self.inverse_ * rotated
        logs = np.log([self.amplitude_, *self.noise_[varies]])
        self.log_marginal_likelihood_ = -_cost(logs, values, rotated[:, varies] ** 2)[0]
        return self

    def predict(self, X: Floats, return_std: bool = False) -> Any:
        squared = cdist(np.asarray(X, float), self.inputs_, "sqeuclidean")
        rotated = self.amplitude_ * np.exp(-squared / (2 * self.length_scale_**2)) @ self.basis_
        mean = self.centre_ + self.scale_ * (rotated @ self.coefficients_)
        if not return_std:
            return mean
        variance = self.amplitude_ - rotated**2 @ self.inverse_ + self.noise_
        return mean, self.scale_ * np.sqrt(variance)


def _spectrum(squared: Floats, length_scale: float) -> tuple[Floats, Floats]:
    values, basis = eigh(np.exp(-squared / (2 * length_scale**2)), driver="evd")
    return values.clip(0), basis


def _cost(logs: Floats, values: Floats, energy: Floats) -> tuple[float, Floats]:
    """−log p(Y) and its gradient in (log A, log σ₁², …); Rasmussen and Williams, eq. 5.8."""
    signal, noise = np.exp(logs[0]) * values, np.exp(logs[1:])
    inverse = 1 / (signal[:, None] + noise)
    ratio = energy * inverse
    slope = 0.5 * (1 - ratio) * inverse
    cost = 0.5 * (ratio.sum() - np.log(inverse).sum() + energy.size * np.log(2 * np.pi))
    return float(cost), np.concatenate([[signal @ slope.sum(axis=1)], noise * slope.sum(axis=0)])


def _search(squared: Floats, targets: Floats) -> tuple[float, Floats, tuple[Floats, Floats]]:
    """Brent's method over ℓ, with A and the noise levels optimised inside it."""
    best: dict[str, Any] = {"cost": np.inf, "logs": np.log([1.0] + [0.3] * targets.shape[1])}
    # A bears on every target and a noise level on one; this evens out their curvatures.
    stretch = np.array([np.sqrt(targets.shape[1]) / 4] + [1.0] * targets.shape[1])

    def profile(log_length: float) -> float:
        spectrum = _spectrum(squared, np.exp(log_length))
        energy = (spectrum[1].T @ targets) ** 2

        def cost(point: Floats) -> tuple[float, Floats]:
            value, gradient = _cost(point / stretch, spectrum[0], energy)
            return value / len(energy), gradient / stretch / len(energy)

        bounds = np.outer(stretch, _LOG_BOUNDS)
        found = minimize(
            cost, best["logs"] * stretch, jac=True, bounds=bounds, options={"ftol": 1e-7}
        )
        if found.fun < best["cost"]:
            best.update(cost=found.fun, logs=found.x / stretch, at=log_length, spectrum=spectrum)
        return float(found.fun)

    # The starting values, the range of lengths and the tolerances are round choices.
    typical = 0.5 * np.log(max(squared.mean(), 1e-6))
    minimize_scalar(profile, bounds=(typical - 2.5, typical + 2), options={"xatol": 0.03})
    return float(np.exp(best["at"])), best["logs"], best["spectrum"]
