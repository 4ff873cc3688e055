"""The paper's reweighted ℓ1 estimator.

Its convex program has a fast cone solver, and a reference in CVXPY.
"""
