"""The twin, and the scenarios that are played on it.

Estimators and priors never import from here.
"""
