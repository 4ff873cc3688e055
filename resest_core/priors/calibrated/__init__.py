"""The default prior.

It predicts the power flow's set-points, and calibrates its errors on days that it had not seen.
"""
