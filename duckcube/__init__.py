"""Approximate aggregates for DuckDB."""
