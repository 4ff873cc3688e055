"""Grid files as pandapower networks: pandapower's JSON, MATPOWER, PSS/E and CGMES.

A grid file is data. Nothing in it is imported, evaluated or run.
"""
