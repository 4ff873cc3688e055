"""The HTML report, which needs no network, and the figures of the paper's experiments.
The task that writes the report is here too, in task.py.
"""
