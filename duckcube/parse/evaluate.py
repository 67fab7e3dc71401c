"""Terms worked out by the private database, on rows that we hand it."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import duckdb
import pyarrow as pa

from duckcube.parse.builtins import spelled_collation
from duckcube.parse.scratch import scratch
from duckcube.parse.session import Session
from duckcube.parse.terms import Term
from duckcube.values.arrow import plain_array
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, first_line, sql_name


class Failed(Unsupported):
    """DuckDB would not work a term out."""

    def __init__(self, error: Exception) -> None:
        self.cause = brief(first_line(error), 200).rstrip(".")
        super().__init__(
            f"DuckDB cannot work out the query on the model's values ({self.cause}). Correct or cast it."
        )


def declared(sql_type: str, collation: str) -> str:
    """What follows `::`."""
    return f"{sql_type} COLLATE {spelled_collation(collation)}" if collation else sql_type


def evaluate(
    query: str, inputs: Mapping[str, pa.Array], types: Mapping[str, str], session: Session
) -> list[pa.Array]:
    """The columns of a query that reads `given`: the named arrays, each cast to its type."""
    cursor = scratch(session)
    typed = ", ".join(f"v{j}::{types[name]} AS {sql_name(name)}" for j, name in enumerate(inputs))
    try:
        if inputs:
            cursor.register("arrays", pa.table(list(inputs.values()), [f"v{j}" for j in range(len(inputs))]))
        given = f"SELECT {typed} FROM arrays" if inputs else "SELECT 1"
        table = cursor.sql(f"WITH given AS ({given}) {query}").to_arrow_table()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        raise Failed(error) from None
    finally:
        cursor.unregister("arrays")
    return list(map(plain_array, table.columns))


def numbers_of(terms: Sequence[Term], session: Session) -> list[float | None]:
    """None for each that is not a number, or that the text alone does not give."""
    known = [own.is_constant and all(part.kind != "parameter" for part in own.walk()) for own in terms]
    each = (
        f"TRY_CAST({own if is_known else 'NULL'} AS DOUBLE)"
        for own, is_known in zip(terms, known, strict=True)
    )
    return [own[0].as_py() for own in evaluate(f"SELECT {', '.join(each)}", {}, {}, session)] if terms else []


@lru_cache(maxsize=1024)
def type_of(expression: str, types: tuple[tuple[str, str], ...], session: Session) -> str:
    """Given the types of the columns that it names."""
    columns = ", ".join(f"NULL::{sql_type} AS {sql_name(name)}" for name, sql_type in types) or "1"
    try:
        found = scratch(session).execute(f"DESCRIBE SELECT {expression} FROM (SELECT {columns})")
    except duckdb.Error as error:
        raise Failed(error) from None
    sql_type: str = found.fetchall()[0][1]
    return "INTEGER" if sql_type == '"NULL"' else sql_type
