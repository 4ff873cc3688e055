"""A stream of snapshots: the monitor, and what stands from one step to the next.
A whole series goes through the same, so both give the same results.
"""
