"""Approximate aggregates for DuckDB."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from duckcube.api.connections import query
    from duckcube.api.cube import Cube, load
    from duckcube.api.fitting import fit
    from duckcube.api.watching import connect
    from duckcube.sql.install import install
    from duckcube.sql.register import register
    from duckcube.values.errors import CubeError, CubeWarning

__all__ = ["Cube", "CubeError", "CubeWarning", "connect", "fit", "install", "load", "query", "register"]

# Each name is imported on first use, so that `duckcube --help` does not wait for SciPy and DuckDB.
_HOMES = {
    "Cube": "api.cube",
    "CubeError": "values.errors",
    "CubeWarning": "values.errors",
    "connect": "api.watching",
    "fit": "api.fitting",
    "install": "sql.install",
    "load": "api.cube",
    "query": "api.connections",
    "register": "sql.register",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'duckcube' has no attribute {name!r}")
        return getattr(import_module(f"duckcube.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
