"""What a flow runs on: the local servers, the login, the lake's lock, workers and Dask.
Nothing here knows which steps a flow has.
"""
