"""NYISO's files: finding, downloading, parsing and checking them, and storing their days.
A user's own tables are read in readers/.
"""
