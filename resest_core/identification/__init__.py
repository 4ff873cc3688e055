"""What a history of readings shows about the meters and the grid.

Priors are trained on the history that is cleaned here.
"""
