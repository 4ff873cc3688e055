"""A prior's own covariance, from residuals that hold the meters' noise too.

It is their second moments less the noise's covariance, with its correlations shrunk towards zero,
since set-points are close to independent, and with a floor.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh

from resest_core.array_types import Floats
from resest_core.linalg.factor_analysis import Factors
from resest_core.priors.covariance.noise import Noise, Precision

# Round choices.
FLOOR = 0.1  # nothing is claimed to be known better than this share of the meters' noise
_RANK = 20
_MOST_DENSE = 300  # set-points


def signal_of(residuals: Floats, noise: Noise, weights: Floats | None = None) -> "Signal":
    """A small grid can afford every correlation. Where its meters are few, and the noise of
    neighbouring set-points is large and cancels, that gives narrower intervals."""
    weights = np.ones(len(residuals)) if weights is None else weights
    rows = residuals * np.sqrt(weights / weights.sum())[:, None]
    if (size := rows.shape[1]) > _MOST_DENSE:
        return LowRankSignal.of(rows, noise)
    whole = noise.times(np.eye(size))
    return DenseSignal(rows.T @ rows - whole, whole)


@dataclass(frozen=True, eq=False)
class LowRankSignal:
    """In memory and time that grow with the grid, and not with its square."""

    factors: Factors
    noise: Noise

    @classmethod
    def of(cls, rows: Floats, noise: Noise) -> Self:
        """The noise's correlations are taken off before the factor analysis, and its variances
        after it. So a factor must stand out from the noise, and cannot be made of it."""
        least = noise.diagonal
        found = Factors.fit(
            lambda vectors: (vectors @ rows.T) @ rows - noise.times(vectors) + vectors * least,
            np.einsum("ti,ti->i", rows, rows),
            _RANK,
            least,
        )
        return cls(Factors(found.loadings, found.own - least), noise)

    def covariance(self, shrinkage: float, floor: float = FLOOR) -> Factors:
        loadings, own = self.factors.loadings, self.factors.own
        own = own + shrinkage * (loadings**2).sum(axis=1) + floor * self.noise.diagonal
        return Factors(np.sqrt(1 - shrinkage) * loadings, own)

    def surprise(self, residuals: Floats, shrinkage: float) -> float:
        """Twice their negative log-likelihood, but for a constant."""
        return Precision(self.covariance(shrinkage), self.noise).surprise(residuals)

    def distances(
        self, residuals: Floats, shrinkage: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The squared distance of each residual, and of the prior's true error in it.

        The truth is never seen. Draws of it, given each residual, have its distribution.
        """
        stated, bare = self.covariance(shrinkage), self.covariance(shrinkage, FLOOR / 100)
        draws, noises = bare.draw(rng, len(residuals)), self.noise.draws
        surplus = residuals - draws - noises[np.arange(len(draws)) % len(noises)]
        draws += bare.times(Precision(bare, self.noise).times(surplus))
        apparent = Precision(stated, self.noise).distance(residuals)
        return apparent, (stated.solve(draws) * draws).sum(axis=1)


@dataclass(frozen=True, eq=False)
class DenseSignal:
    """The same with every correlation, in a basis where the noise is white."""

    moments: Floats  # less the noise
    noise: Floats

    def covariance(self, shrinkage: float) -> Factors:
        signal, basis = self._whitened(shrinkage)
        back = self.noise @ basis
        return Factors.exactly((back * (signal + FLOOR)) @ back.T)

    def surprise(self, residuals: Floats, shrinkage: float) -> float:
        signal, basis = self._whitened(shrinkage)
        variance = signal + FLOOR + 1
        return float(((residuals @ basis) ** 2 / variance + np.log(variance)).sum())

    def distances(
        self, residuals: Floats, shrinkage: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        signal, basis = self._whitened(shrinkage)
        whitened, share = residuals @ basis, signal / (signal + 1)
        draws = share * whitened + np.sqrt(share) * rng.standard_normal(whitened.shape)
        return whitened**2 @ (1 / (signal + FLOOR + 1)), draws**2 @ (1 / (signal + FLOOR))

    def _whitened(self, shrinkage: float) -> tuple[Floats, Floats]:
        own, noise = self.moments, self.noise
        shrunk = (1 - shrinkage) * own + shrinkage * np.diag(np.diag(own).clip(0))
        values, basis = eigh(shrunk, noise + 1e-12 * np.diag(np.diag(noise)))
        return values.clip(0), basis


Signal = LowRankSignal | DenseSignal
