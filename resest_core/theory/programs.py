"""The linear program behind the null-space constants and the sparsest attacks."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from resest_core.array_types import Floats


class LeastL1:
    """min Σ wᵢ |Hx|ᵢ subject to aᵀx = 1, for one H and many (w, a)."""

    def __init__(self, H: Floats) -> None:
        self.H = H
        identity = sparse.eye_array(len(H))
        self._split = sparse.hstack([sparse.csr_array(H), -identity, identity])

    def __call__(self, weights: Floats, a: Floats) -> tuple[float, Floats]:
        """The minimum and Hx there. The minimum is infinite if a is zero."""
        m, n = self.H.shape
        size = np.abs(a).max()
        if size <= 1e-13 * np.abs(self.H).max():
            return np.inf, np.zeros(m)
        found = linprog(
            np.concatenate([np.zeros(n), weights, weights]),
            A_eq=sparse.vstack([self._split, np.concatenate([a / size, np.zeros(2 * m)])[None]]),
            b_eq=np.eye(1, m + 1, m)[0],
            bounds=np.array([(-np.inf, np.inf)] * n + [(0, np.inf)] * (2 * m)),
        )
        if not found.success:
            raise ArithmeticError(f"the linear program failed: {found.message}")
        return found.fun / size, self.H @ found.x[:n] / size
