"""The network as arrays, its AC equations and its power flow.

Nothing here knows of meters.
"""
