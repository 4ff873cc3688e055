"""Scores, and the paper's experiments.

This is the only room that sees the estimates and the truth together.
"""
