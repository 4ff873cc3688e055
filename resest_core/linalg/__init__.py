"""Linear algebra and statistics, and the compiler of their inner loops.

Nothing here knows of power systems.
"""
