"""Approximate aggregates for DuckDB."""

from duckcube.cube import Cube, load
from duckcube.fitting import fit
from duckcube.model.errors import CubeError, CubeWarning
from duckcube.sql.install import install
from duckcube.sql.register import register

__all__ = ["Cube", "CubeError", "CubeWarning", "fit", "install", "load", "register"]
