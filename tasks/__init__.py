"""The Prefect tasks, a file for each step: ingest, simulate, train, replay and reproduce.
The folders hold what the tasks call, and the mathematics is in resest_core.
"""
