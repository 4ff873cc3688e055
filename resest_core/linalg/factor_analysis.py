"""A covariance as a few common factors and a diagonal."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import eigh

from resest_core.array_types import Floats

_ITERATIONS = 12  # a round choice; the diagonal is matched after any number
_LEAST_OWN = 0.02  # of a variance, a round choice: no entry follows the factors exactly


@dataclass(frozen=True, eq=False)
class Factors:
    """The covariance F Fᵀ + diag(own)."""

    loadings: Floats  # F, (entries, factors)
    own: Floats

    @classmethod
    def of(cls, covariance: Floats, count: int) -> Self:
        """Lawley's fixed point for the maximum of the likelihood."""
        total, size = np.diag(covariance), len(covariance)
        own = total / 2
        for _ in range(_ITERATIONS):
            scale = np.sqrt(own)
            values, vectors = eigh(
                covariance / np.outer(scale, scale), subset_by_index=(size - count, size - 1)
            )
            loadings = scale[:, None] * vectors * np.sqrt((values - 1).clip(0))
            own = np.maximum(total - (loadings**2).sum(axis=1), _LEAST_OWN * total)
        return cls(loadings, own)
