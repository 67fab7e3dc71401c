"""Ordinary SQL, bound into a plan whose aggregations read a model's cells. `rules` lists the steps."""
