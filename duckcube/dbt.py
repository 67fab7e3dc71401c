"""The dbt-duckdb plugin: list `- module: duckcube.dbt` under `plugins` in a profile."""

from dbt.adapters.duckdb.plugins import BasePlugin
from duckdb import DuckDBPyConnection

from duckcube.sql.register import add_functions, add_macros


class Plugin(BasePlugin):
    def configure_connection(self, conn: DuckDBPyConnection) -> None:
        add_functions(conn)

    def configure_cursor(self, cursor: DuckDBPyConnection) -> None:
        add_macros(cursor)
