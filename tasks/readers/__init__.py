"""A user's own files in all their forms: grids, meter lists, readings, exports and results.
Every CSV that the product takes, NYISO's too, is split into cells here.
"""
