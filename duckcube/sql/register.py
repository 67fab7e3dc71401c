"""Put duckcube's functions on a connection."""

import threading
from pathlib import Path

import duckdb
from duckdb.func import FunctionNullHandling, PythonUDFType

from duckcube.execute.aggregates.kinds import statistics
from duckcube.sql import asking, crosstab, models, querying, rounds, scanning
from duckcube.sql.udf import REFUSAL_UDFS, Udf, sql_type
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls

UDFS = [
    *REFUSAL_UDFS,
    *(udf for module in (models, asking, crosstab, scanning, rounds, querying) for udf in module.UDFS),
]
_lock = threading.Lock()


def register(con: duckdb.DuckDBPyConnection) -> None:
    """Add cube_fit, approx_count and the rest to a connection or cursor.

    It is safe to repeat, writes nothing to the database, and works on a read-only one.
    """
    add_functions(con)
    add_macros(con)


def add_functions(con: duckdb.DuckDBPyConnection) -> None:
    """The UDFs, which every connection to the same database shares."""
    with _lock:
        try:
            for udf in _missing(con):
                _create(con, udf)
        except duckdb.NotImplementedException:
            # A ROLLBACK took them out of the catalog, but this connection still refuses their names.
            with con.cursor() as cursor:
                for udf in _missing(cursor):
                    _create(cursor, udf)
            if _missing(con):
                raise CubeError("A ROLLBACK undid register. Call it again outside a transaction.") from None


def _missing(con: duckdb.DuckDBPyConnection) -> list[Udf]:
    found = con.execute(
        "SELECT function_name FROM duckdb_functions() WHERE starts_with(function_name, '__duckcube_')"
    )
    present = {name for (name,) in found.fetchall()}
    return [udf for udf in UDFS if udf.name not in present]


def _create(con: duckdb.DuckDBPyConnection, udf: Udf) -> None:
    con.create_function(
        udf.name,
        udf.function,
        None,
        con.sqltype(sql_type(udf.returns)),
        type=PythonUDFType.ARROW if udf.arrow else PythonUDFType.NATIVE,
        null_handling=FunctionNullHandling.SPECIAL,
        side_effects=udf.side_effects,
    )


def add_macros(con: duckdb.DuckDBPyConnection) -> None:
    """The temporary macros, which each cursor needs for itself."""
    con.execute(macros_sql())


def macros_sql() -> str:
    script = Path(__file__).with_name("macros.sql").read_text("utf-8")
    for name in (name for name in statistics() if f"MACRO approx_{name}(" not in script):
        script += (
            f"\nCREATE OR REPLACE TEMP MACRO approx_{name}(model, ranges := NULL, measure := NULL) AS\n"
            f"__duckcube_ask(model, '{name}', ranges, measure, NULL);\n"
        )
    return built_in_calls(script)
