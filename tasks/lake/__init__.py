"""The Parquet lake: its partitions and schemas, what is stale, and what an upgrade redoes.
Whatever reads a table back, as arrays or as totals, belongs here too.
"""
