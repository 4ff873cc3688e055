"""A long series, a piece at a time: its rows, fetched on demand, and its estimates, on all cores.
The pieces depend on the series alone, so any number of threads gives the same results.
"""
