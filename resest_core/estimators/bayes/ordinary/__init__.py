"""The short way of `bayes`: one compiled fit, for snapshots in which nothing else could matter.

If there is any sign of an event or of meters that are false together, the hypotheses take over.
"""
