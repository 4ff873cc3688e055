"""The paper's prior.

A Gaussian process gives an independent Gaussian for each meter, from prices.
"""
