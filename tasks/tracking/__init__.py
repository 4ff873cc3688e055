"""MLflow: its store, the registry of priors, and the record of each run.
Only the flow's own process writes to it.
"""
