"""A covariance as common factors and a diagonal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular

from resest_core.array_types import Floats

# Round choices.
_ITERATIONS = 12  # the diagonal is matched after any number
_LEAST_OWN = 0.02  # of a variance: no entry follows the factors exactly
_DENSE = 300  # entries, up to which a whole eigendecomposition costs a few milliseconds
_SPARE = 6  # vectors beyond those wanted, which speed a subspace iteration up

Product = Callable[[Floats], Floats]  # V ↦ V C, for the rows V and a symmetric C


@dataclass(frozen=True, eq=False)
class Factors:
    """The covariance F Fᵀ + diag(own)."""

    loadings: Floats  # F, (entries, factors)
    own: Floats

    @classmethod
    def of(cls, covariance: Floats, count: int) -> Self:
        """The likeliest `count` factors for a dense covariance."""
        return cls.fit(lambda rows: rows @ covariance, np.diag(covariance), count)

    @classmethod
    def exactly(cls, covariance: Floats) -> Self:
        """A dense covariance itself, with as many factors as entries."""
        scale = np.sqrt(np.diag(covariance))
        values, vectors = eigh(covariance / np.outer(scale, scale))
        least = max(values[0] / 2, 1e-14)
        return cls(scale[:, None] * vectors * np.sqrt((values - least).clip(0)), least * scale**2)

    @classmethod
    def fit(cls, times: Product, total: Floats, count: int, least: Floats | float = 0.0) -> Self:
        """Lawley's fixed point for the maximum of the likelihood, with own ≥ `least`.

        The covariance is known by its products and by its diagonal, `total`. A large one is never
        formed: each step then also takes one step of a subspace iteration.
        """
        size, least = len(total), np.maximum(least, _LEAST_OWN * total)
        own, loadings = np.maximum(total / 2, least), np.zeros((size, 0))
        whole = times(np.eye(size)) if size <= _DENSE else None
        images = np.random.default_rng(0).standard_normal((count + _SPARE, size)) * np.sqrt(own)
        for _ in range(_ITERATIONS if count else 0):
            scale = np.sqrt(own)
            if whole is not None:
                wanted = size - count, size - 1
                values, vectors = eigh(whole / np.outer(scale, scale), subset_by_index=wanted)
            else:
                basis = qr((images / scale).T, mode="economic", check_finite=False)[0].T
                images = times(basis / scale)
                values, turn = eigh((images / scale) @ basis.T)
                values, vectors = values[-count:], basis.T @ turn[:, -count:]
            loadings = scale[:, None] * vectors * np.sqrt((values - 1).clip(0))
            own = np.maximum(total - (loadings**2).sum(axis=1), least)
        return cls(loadings, own if count else np.maximum(total, least))

    @property
    def count(self) -> int:
        return self.loadings.shape[1]

    @property
    def diagonal(self) -> Floats:
        return self.own + (self.loadings**2).sum(axis=1)

    def times(self, rows: Floats) -> Floats:
        return (rows @ self.loadings) @ self.loadings.T + rows * self.own

    def solve(self, rows: Floats) -> Floats:
        """`rows` times the inverse, by Woodbury's identity."""
        return rows / self.own - (rows @ self._correction.T) @ self._correction

    @cached_property
    def _correction(self) -> Floats:
        scale = np.sqrt(self.own)[:, None]
        # QR rather than Cholesky: `own` can be a tiny share of the whole.
        root = np.linalg.qr(np.vstack([self.loadings / scale, np.eye(self.count)]), mode="r")
        return solve_triangular(root, self.loadings.T / self.own, trans="T")

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        common = rng.standard_normal((count, self.count)) @ self.loadings.T
        return common + rng.standard_normal(common.shape) * np.sqrt(self.own)

    def plus(self, loadings: Floats) -> "Factors":
        return Factors(np.hstack([self.loadings, loadings]), self.own)

    def with_count(self, count: int) -> "Factors":
        """The nearest covariance with that many factors. The diagonal stays."""
        if count < self.count:
            return self.fit(self.times, self.diagonal, count)
        return self.plus(np.zeros((len(self.own), count - self.count)))
