"""MLflow: the store, the registry of priors, and the record of each run."""
