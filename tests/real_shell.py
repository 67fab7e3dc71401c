"""The stock shell behind the part of a connection's interface that the SQL tests use: pytest --shell

Values come back as text, and a plain DuckDB casts them to the types that the shell names.
"""

import json
import os
import re
import signal
import subprocess
import sys
import sysconfig
import warnings
from contextlib import suppress

import duckdb
import pyarrow as pa
import pytest
from referee import one, sql_text, statements

from duckcube import CubeWarning

# With -P it is the installed copy, which has the extension.
LAUNCHER = [sys.executable, "-P", "-m", "duckcube", "duckdb"]
END, ROW = "--end of output--", "--row--"
_SETTINGS = ("TimeZone", "Calendar", "integer_division", "ieee_floating_point_ops", "default_collation")
_QUERY = re.compile(r"\s*(--.*\n\s*)*(\(|SELECT|FROM|WITH|DESCRIBE|VALUES)", re.IGNORECASE)
_PARAMETER = re.compile(r"'(?:[^']|'')*'|(\$[a-z]*\$).*?\1|(\?|\$\d+)", re.DOTALL)


def environment(home):
    """In which `duckdb` is the one that was installed for the tests, and no user's start-up file is read."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    return os.environ | {"PATH": path, "HOME": str(home), "DUCKDB_AGENT_MODE": "0", "NO_COLOR": "1"}


def needs_extension():
    done = subprocess.run([*LAUNCHER[:-1], "extension"], capture_output=True, text=True)
    if "without a C compiler" in done.stderr and os.environ.get("DUCKCUBE_KERNELS") != "c":
        pytest.skip("installed without a compiler", allow_module_level=True)
    assert done.returncode == 0, done.stderr


class Shell:
    def __init__(self, home, *arguments):
        self.process = subprocess.Popen(
            [*LAUNCHER, "-list", "-noheader", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=environment(home),
            encoding="utf-8",
            start_new_session=True,
        )
        self._plain, self._last = duckdb.connect(), None

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate(timeout=60)

    def __getattr__(self, name):
        pytest.skip(f"the shell has no {name}()")

    def send(self, sql):
        print(f"{sql}\n;\n.print {END}", file=self.process.stdin, flush=True)

    def receive(self):
        """The rows of what was sent. Its error is raised as Python's DuckDB would raise it."""
        found, said = [], []
        while (line := self.process.stdout.readline()) != f"{END}\n":
            assert line, f"the shell has ended: {said}"
            if line.startswith(ROW):
                found.append(json.loads(line.removeprefix(ROW)))
            elif line.startswith("Warning: "):
                warnings.warn(line.removeprefix("Warning: ").strip(), CubeWarning, stacklevel=2)
            elif not line.startswith("hint: -agent"):
                said.append(line)
        if kind := re.match(r"([A-Za-z ]+) Error: ", message := "".join(said).strip()):
            raise getattr(duckdb, kind[1].title().replace(" ", "") + "Exception", duckdb.Error)(message)
        return found

    def execute(self, sql, params=None):
        for text in statements(self._filled(sql, params) if params else sql):
            if prepared := re.match(r"PREPARE (\w+) AS (.*)", text, re.DOTALL):
                text = f"PREPARE {prepared[1]} AS {_as_lines(prepared[2])}"
            is_query = _QUERY.match(text)
            self.send(_as_lines(text) if is_query else text)
            self._last, self._rows = text, self.receive()
            if "TimeZone" in text and text.upper().lstrip().startswith(("SET", "RESET")):
                self._plain.execute(text)
        return self

    def sql(self, sql, params=None):
        """A copy, which keeps its rows when the next statement is run."""
        relation = object.__new__(Shell)
        vars(relation).update(vars(self.execute(sql, params)))
        return relation

    def fetchall(self):
        if not self._rows:
            return []
        columns = list(zip(*self._rows, strict=True))
        texts = pa.table(
            {f"c{j}": pa.array([v for _, v in own], pa.string()) for j, own in enumerate(columns)}
        )
        casts = (f"c{j}::{own[0][0]}".replace('::"NULL"', "") for j, own in enumerate(columns))
        return self._plain.from_arrow(texts).project(", ".join(casts)).fetchall()

    def fetchone(self):
        return next(iter(self.fetchall()), None)

    @property
    def description(self):
        self.send(f"SELECT '{ROW}' || to_json([column_name, column_type]) FROM (DESCRIBE\n{self._last}\n)")
        return [(name, self._plain.sqltype(sql_type)) for name, sql_type in self.receive()]

    def start_afresh(self):
        """Without what a test has left on the connection."""
        with suppress(duckdb.Error):
            self.execute("ROLLBACK")
        self.execute("RESET search_path; USE memory; DETACH own")
        left = """
            SELECT 'DROP TABLE temp."' || table_name || '"' FROM duckdb_tables() WHERE temporary UNION ALL
            SELECT 'DROP VIEW temp."' || view_name || '"' FROM duckdb_views() WHERE temporary AND NOT internal
        """
        resets = [f"RESET {name}" for name in _SETTINGS]
        self.execute(";".join([*(sql for (sql,) in self.execute(left).fetchall()), *resets]))

    columns = property(lambda self: [name for name, _ in self.description])
    types = property(lambda self: [sql_type for _, sql_type in self.description])

    def _filled(self, sql, parameters):
        in_turn = iter(parameters)

        def literal(found):
            if not found[2]:
                return found[0]
            value = next(in_turn) if found[2] == "?" else parameters[int(found[2][1:]) - 1]
            return self._literal(value)

        return _PARAMETER.sub(literal, sql)

    def _literal(self, value):
        if value is None or isinstance(value, str):
            return "NULL" if value is None else sql_text(value)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self._literal, value))}]"
        if isinstance(value, dict):
            return f"MAP({self._literal(list(value))}, {self._literal(list(value.values()))})"
        text, sql_type = one(self._plain, "SELECT $1::VARCHAR, typeof($2)", [value, value])
        return f"CAST({sql_text(text)} AS {sql_type})"


def _as_lines(query):
    """A line for each row, with each value's type and text."""
    described = f"SELECT [typeof(COLUMNS(*)), COLUMNS(*)::VARCHAR] FROM (\n{query}\n)"
    return f"SELECT '{ROW}' || to_json(list_value(*COLUMNS(*))) FROM ({described})"
