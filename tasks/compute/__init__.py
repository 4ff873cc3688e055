"""What a worker does for one day: read the lake, call resest_core, write the result.
Nothing here imports Prefect or MLflow, so that a worker process starts quickly.
"""
