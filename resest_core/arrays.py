"""Array types, and the digests and seeds that are made from values."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # always float64, but NumPy's own annotations lose that
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Strings = NDArray[np.str_]
Arrays = dict[str, Any]
BLANKS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")  # the ways of writing NaN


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
