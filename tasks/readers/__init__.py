"""A user's own files in all their forms: grids, meter lists, readings and exports.
Every CSV that the product takes, NYISO's too, is split into cells here.
"""
