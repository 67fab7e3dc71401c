"""Run one statement or dot command of the shell and print its result, in a way that Ctrl-C can cancel."""

import re
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import duckdb

from duckcube.api.engine import plain_errors, run_interruptibly
from duckcube.api.watch import watched
from duckcube.cli.output import print_rows
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, printable

LONGEST_ERROR = 1_500
HELP = """\
CREATE TABLE cube AS FROM cube_fit('sales.csv', measure := 'price');
FROM approx_query($$ SELECT country, avg(price) FROM sales GROUP BY 1 $$, 'cube');
SELECT approx_count('cube', {price: [5, 20]}), approx_avg('cube', 'price > 20');
FROM cube_info('cube');

Tab completes, Up and Ctrl-R search the history, and Ctrl-C cancels.
.tables lists the tables. .timer on and .timer off time each statement. .quit or Ctrl-D leaves."""

_PLACE_OR_TRACE = re.compile(r"\n+(?:LINE \d+|At:|Traceback)")


@dataclass
class Console:
    con: duckdb.DuckDBPyConnection
    format: str | None
    is_timed: bool = False

    def obey(self, text: str) -> None:
        """Raises EOFError when told to leave."""
        if not text.startswith("."):
            self._execute(text)
            return
        match text.lower().split():
            case [".help"]:
                print(HELP)
            case [".quit" | ".exit"]:
                raise EOFError
            case [".tables"]:
                self._execute("SHOW TABLES")
            case [".timer"] | [".timer", "on"]:
                self.is_timed = True
            case [".timer", "off"]:
                self.is_timed = False
            case _:
                raise CubeError(
                    f"There is no command {brief(text.strip())}. Type .help for those that there are."
                )

    def _execute(self, sql: str) -> None:
        started = time.perf_counter()
        with plain_errors(), ExitStack() as bar:
            watch = bar.enter_context(watched(None))
            watch("running", None)
            run_interruptibly(self.con, lambda: _run(self.con, sql, self.format, bar.close), watch)
        if self.is_timed:
            print(f"Run time: {time.perf_counter() - started:.3f} s", file=sys.stderr)


def _run(con: duckdb.DuckDBPyConnection, sql: str, format: str | None, on_ready: Callable[[], None]) -> None:
    try:
        rows = con.sql(sql)
        if rows is not None and not _is_receipt(con, sql, rows):
            _print_result(rows, format, on_ready)
    except duckdb.Error as error:
        # Later lines hold DuckDB's hints, such as "Did you mean".
        lines = _PLACE_OR_TRACE.split(str(error))[0].split("\n")
        raise duckdb.Error(brief(" ".join(filter(None, map(str.strip, lines))), LONGEST_ERROR)) from None


def _is_receipt(con: duckdb.DuckDBPyConnection, sql: str, rows: duckdb.DuckDBPyRelation) -> bool:
    """DuckDB 2 gives one for each statement that has no rows of its own."""
    if rows.columns not in (["Count"], ["Success"]):
        return False
    return con.extract_statements(sql)[-1].type.name not in ("SELECT", "EXECUTE")


def _print_result(rows: duckdb.DuckDBPyRelation, format: str | None, on_ready: Callable[[], None]) -> None:
    if rows.columns == ["explain_key", "explain_value"] and format is None:
        plans = rows.fetchall()
        on_ready()
        for _, plan in plans:
            print("\n".join(map(printable, plan.split("\n"))))
    else:
        print_rows(rows, format, on_ready=on_ready)
