"""Meters, the measurement function h(x), least squares and observability.

Nothing here knows of priors or attacks.
"""
