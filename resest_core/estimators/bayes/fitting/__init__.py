"""One snapshot as sparse equations with heavy-tailed errors, and their fit.

Which fits to make, and what they mean, is decided in the folder above.
"""
