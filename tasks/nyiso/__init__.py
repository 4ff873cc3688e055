"""NYISO's files: finding, fetching, checking and storing them."""
