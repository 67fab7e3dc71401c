"""Approximate aggregates for DuckDB."""

from duckcube.model.errors import CubeError, CubeWarning
from duckcube.sql.register import register

__all__ = ["CubeError", "CubeWarning", "register"]
