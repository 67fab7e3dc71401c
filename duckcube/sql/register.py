"""Put duckcube's functions on a connection."""

import re
import threading
import uuid
from pathlib import Path

import duckdb
from duckdb.func import FunctionNullHandling, PythonUDFType

from duckcube.execute.aggregates.kinds import statistics
from duckcube.sql import (
    asking,
    batching,
    censuses,
    crosstab,
    fitted_queries,
    following,
    models,
    querying,
    refreshing,
    rounds,
    scanning,
    streaks,
    udf,
)
from duckcube.sql.udf import Udf, sql_type
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls

_MODULES = [udf, models, asking, crosstab, scanning, batching, rounds]
_MODULES += [streaks, censuses, following, refreshing, querying]
UDFS = [each for module in _MODULES for each in module.UDFS]
UDFS.append(fitted_queries.queries_udf(lambda con: register(con)))
# They are created in order. This is far quicker than a look in duckdb_functions().
_HAS_FUNCTIONS = f"""NOT contains(json_serialize_plan('SELECT {UDFS[0].name}()'), '"error_type":"catalog"')"""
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
            _create_missing(con)
        except duckdb.NotImplementedException:
            # A ROLLBACK took them out of the catalog, but this connection still refuses their names.
            with con.cursor() as cursor:
                _create_missing(cursor)
            if _missing(con):
                raise CubeError("A ROLLBACK undid register. Call it again outside a transaction.") from None


def is_registered(con: duckdb.DuckDBPyConnection) -> bool:
    """It asks in a way that neither ends a streak nor spoils a transaction, as a missing function would."""
    moment = "json_serialize_plan('SELECT __duckcube_moment()')"
    asked = f"SELECT {_HAS_FUNCTIONS}, {moment}, {streaks.NUMBERS_SQL}"
    ((has_functions, plan, *numbers),) = con.execute(built_in_calls(asked)).fetchall()
    if named := re.search("connection-[0-9a-f]{32}", plan):
        streaks.note_reading(named[0], *numbers)
    return bool(has_functions and named)


def _missing(con: duckdb.DuckDBPyConnection) -> list[Udf]:
    if con.execute(built_in_calls(f"SELECT {_HAS_FUNCTIONS}")).fetchall() != [(True,)]:
        return UDFS
    found = con.execute(
        "SELECT function_name FROM duckdb_functions() WHERE starts_with(function_name, '__duckcube_')"
    )
    present = {name for (name,) in found.fetchall()}
    return [each for each in UDFS if each.name not in present]


def _create_missing(con: duckdb.DuckDBPyConnection) -> None:
    for each in _missing(con):
        con.create_function(
            each.name,
            each.function,
            None,
            con.sqltype(sql_type(each.returns)),
            type=PythonUDFType.ARROW if each.arrow else PythonUDFType.NATIVE,
            null_handling=FunctionNullHandling.SPECIAL,
            side_effects=each.side_effects,
        )


def add_macros(con: duckdb.DuckDBPyConnection) -> str:
    """The temporary macros, which each cursor needs for itself. Gives the name that they know it by."""
    name = f"connection-{uuid.uuid4().hex}"
    con.execute(macros_sql() + streaks.moment_macro(name))
    return name


def macros_sql() -> str:
    script = Path(__file__).with_name("macros.sql").read_text("utf-8")
    for name in (name for name in statistics() if f"MACRO approx_{name}(" not in script):
        script += (
            f"\nCREATE OR REPLACE TEMP MACRO approx_{name}(model, ranges := NULL, measure := NULL) AS\n"
            f"__duckcube_ask(model, '{name}', ranges, measure, NULL);\n"
        )
    return built_in_calls(script)
