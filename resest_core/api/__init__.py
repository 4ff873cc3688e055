"""The public functions and their results, on pandas tables and pandapower networks.

Everything that a user gives is checked here.
"""
