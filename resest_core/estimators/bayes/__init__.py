"""Our own estimator: the posterior state, when any meter may be false.

`estimator` weighs the hypotheses that the other files fit.
"""
