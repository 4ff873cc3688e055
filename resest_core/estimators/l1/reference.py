"""The paper's convex program in CVXPY: the reference for the fast solver, and its fallback."""

import warnings

import cvxpy as cp

from resest_core.array_types import Floats
from resest_core.estimators.l1.program import Program
from resest_core.linalg.sparse import as_scipy


def solve_reference(program: Program) -> tuple[Floats, Floats] | None:
    """The optimal (x, ε), or None if Clarabel reports anything but an optimum.

    It is built anew each time: with parameters, CVXPY's memory grows with the square of the grid.
    """
    H = as_scipy(program.jacobian)
    H.sum_duplicates()
    m, x = H.shape[0], cp.Variable(H.shape[1])
    # Each ellipsoid is the image of a unit ball under its semi-axes, Σ^½ χₘ(τ).
    in_prior, in_noise, e = cp.Variable(m), cp.Variable(m), cp.Variable(m)
    eps = cp.multiply(1 / program.noise_scale, in_noise)
    constraints = [e == program.readings - H @ x - eps, cp.norm2(in_noise) <= 1]
    if program.prior_deviation is not None:
        constraints += [
            H @ x + eps - program.prior_mean == cp.multiply(1 / program.prior_scale, in_prior),
            cp.norm2(in_prior) <= 1,
        ]
    problem = cp.Problem(cp.Minimize(program.weights @ cp.abs(e)), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # "inaccurate" is read from the status
            problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    return (x.value, eps.value) if problem.status == cp.OPTIMAL else None
