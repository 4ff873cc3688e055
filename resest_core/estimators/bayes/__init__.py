"""Our own estimator: the posterior state, when meters may be false and the grid may have changed.

`estimator` blends the hypotheses that the other files propose, and `fitting` fits each of them.
"""
