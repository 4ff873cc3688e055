"""The steps from a pandapower network to a `Grid`: its power flow, its branch ends, its names.

`from_pandapower` puts them together, and `lookup` finds an element by those names.
"""
