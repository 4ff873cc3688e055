"""Compiled inner loops. Numba builds each on first use and caches it on disk."""
