"""Priors: what the meters should read, learnt from their history."""
