"""The attacks.

Each is a function from an `Episode` to what the meters report in it.
"""
