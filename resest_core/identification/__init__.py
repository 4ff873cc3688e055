"""What a history of readings shows about the meters and the grid: their faults and real values.

Priors are trained on the history that is corrected and cleaned here.
"""
