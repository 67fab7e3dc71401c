"""Store approx_count, approx_sum and approx_avg in a database, as SQL that needs no Python.

A stored macro looks other macros up in the caller's search path, so it cannot call its neighbours
once the file is attached under another name. Each of the three is therefore one whole query,
put together here from the SQL files in stored/.

They are frozen: they keep working and are mended, but gain no features. Each would be a second
implementation, in SQL, of what the registered functions do.
"""

import re
from functools import cache
from importlib.resources import files

import duckdb

from duckcube.model.layout import FIELDS
from duckcube.model.part import FORMAT
from duckcube.values.errors import CubeError

_STEPS = ("read", "marginal", "ranges", "spans", "integrate", "answer")
_FORMULA = re.compile(r"CREATE MACRO (\w+)\((.*?)\) AS\s(.*?);", re.DOTALL)
_CALL = re.compile(r"(duckcube_sql_\w+)\(([^()]*)\)")


def install(con: duckdb.DuckDBPyConnection) -> None:
    """Store the macros in the connection's current database, for clients such as the stock shell.

    It is safe to repeat. A registered connection keeps using its own, faster functions.
    """
    found = con.execute(
        "SELECT database_name FROM duckdb_databases() WHERE database_name = current_database() AND readonly"
    ).fetchall()
    if found:
        raise CubeError(
            f"Database {found[0][0]!r} is read-only, and install stores macros in it. "
            "Open it for writing, or use duckcube.register, which writes nothing."
        )
    con.execute(_macros())


@cache
def _macros() -> str:
    steps = ",\n".join(map(_read, _STEPS))
    query = _read("call").replace("$steps", steps).replace("$format", str(FORMAT))
    query = _inline(query.replace("$fields", str([*FIELDS.names, "row"])))
    return "".join(
        f"CREATE OR REPLACE MACRO approx_{question}(model, ranges := NULL{parameter}) AS "
        f"({query.replace('$question', repr(question)).replace('$measure', measure)});"
        for question, parameter, measure in (
            ("count", "", "NULL"),
            ("sum", ", measure := NULL", "measure"),
            ("avg", ", measure := NULL", "measure"),
        )
    )


def _read(name: str) -> str:
    text = files(__package__).joinpath("stored", f"{name}.sql").read_text(encoding="utf-8")
    return re.sub(r"--.*", "", text)


def _inline(query: str) -> str:
    """With each call of a formula replaced by its body."""
    formulas = {name: (names, body) for name, names, body in _FORMULA.findall(_read("formulas"))}

    def expand(call: re.Match[str]) -> str:
        names, body = formulas[call[1]]
        arguments = dict(zip(names.split(", "), call[2].split(", "), strict=True))
        body = re.sub(r"\w+", lambda word: arguments.get(word[0], word[0]), body)
        return f"({_CALL.sub(expand, body)})"

    return _CALL.sub(expand, query)
