"""Quantiles and samples."""

from functools import cache

import numpy as np
from scipy.special import chdtri


@cache
def chi_square(probability: float, degrees: int) -> float:
    """χ²ₘ(τ), the quantile function."""
    return float(chdtri(degrees, 1 - probability))


def evenly(total: int, most: int) -> np.ndarray:
    """At most `most` indices, spread evenly over `total`."""
    return np.linspace(0, total - 1, min(most, total)).round().astype(int)
