"""The paper's convex program in CVXPY: the reference for the fast solver, and its fallback."""

import warnings
from functools import lru_cache

import cvxpy as cp
import numpy as np
from scipy import sparse

from resest_core.array_types import Floats
from resest_core.estimators.l1.program import Program


class _Problem:
    """The program with parameters, so that CVXPY compiles it once for a pattern of H."""

    def __init__(
        self, start: tuple[int, ...], columns: tuple[int, ...], n: int, prior: bool
    ) -> None:
        m, entries = len(start) - 1, len(columns)
        self.H = cp.Parameter(entries)  # its non-zeros, row by row
        self.y, self.mu = cp.Parameter(m), cp.Parameter(m)
        self.W, self.prior_axes, self.noise_axes = (cp.Parameter(m, nonneg=True) for _ in range(3))
        self.x = cp.Variable(n)
        # Each ellipsoid is the image of a unit ball under its semi-axes, Σ^½ χₘ(τ).
        in_prior, in_noise, e = cp.Variable(m), cp.Variable(m), cp.Variable(m)
        sum_rows = sparse.csr_array((np.ones(entries), np.arange(entries), start))
        Hx = sum_rows @ cp.multiply(self.H, self.x[list(columns)])
        self.eps = cp.multiply(self.noise_axes, in_noise)

        constraints = [e == self.y - Hx - self.eps, cp.norm2(in_noise) <= 1]
        if prior:
            constraints += [
                Hx + self.eps - self.mu == cp.multiply(self.prior_axes, in_prior),
                cp.norm2(in_prior) <= 1,
            ]
        self.problem = cp.Problem(cp.Minimize(self.W @ cp.abs(e)), constraints)


_compiled = lru_cache(maxsize=8)(_Problem)


def solve_reference(program: Program) -> tuple[Floats, Floats] | None:
    """The optimal (x, ε), or None if Clarabel reports anything but an optimum."""
    start, columns, values, width = program.jacobian
    prior = program.prior_deviation is not None
    p = _compiled(tuple(start.tolist()), tuple(columns.tolist()), width, prior)
    p.H.value, p.y.value, p.W.value = values, program.readings, program.weights
    p.noise_axes.value = 1 / program.noise_scale
    if prior:
        p.mu.value, p.prior_axes.value = program.prior_mean, 1 / program.prior_scale
    try:
        with warnings.catch_warnings(action="ignore"):  # "inaccurate" is read from the status
            p.problem.solve(solver=cp.CLARABEL, warm_start=False)
    except cp.SolverError:
        return None
    return (p.x.value, p.eps.value) if p.problem.status == cp.OPTIMAL else None
