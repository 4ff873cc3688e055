"""The covariance of a prior's set-points, as common factors and a diagonal.

How it is estimated beside the meters' noise, carried to states and channels, and stored.
"""
