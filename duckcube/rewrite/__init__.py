"""Ordinary SQL, rewritten so that its aggregations read a model's cells in place of a table's rows."""
