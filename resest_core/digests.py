"""Fingerprints of values, and the random streams that are seeded by them."""

import hashlib
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A short fingerprint of arrays and of values that have a stable `repr`."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr(part.shape).encode() + np.ascontiguousarray(part).tobytes())
        else:
            state.update(repr(part).encode())
    return state.hexdigest()[:24]


def generator(*key: Any) -> np.random.Generator:
    """A random stream that depends on `key` alone, whatever was drawn before or elsewhere."""
    return np.random.default_rng(int(digest(*key), 16))
