"""Awkward values of every column type, as text that DuckDB casts."""

import duckdb
import numpy as np

from duckcube.ask.model import Schema
from duckcube.expr.ranges import read_python_ranges
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.rows import Rows

VERSION = tuple(int(part) for part in duckdb.__version__.split(".")[:2])

_FLOATS = [
    "-inf",
    "-1e30",
    "-2.5",
    "-0.0",
    "0",
    "1e-30",
    "0.07",
    "0.1",
    "1",
    "2",
    "2.5",
    "16777216",
    "inf",
    "nan",
]
_DAYS = ["-infinity", "1969-12-31", "1970-01-01", "2013-03-10", "2013-06-01", "2013-06-02", "infinity"]
_MOMENTS = [
    *_DAYS,
    *["1969-12-31 23:59:59.5", "2013-03-10 03:00:00", "2013-03-10 07:30:00", "2013-06-01 04:00:00"],
    *["2013-06-01 10:30:00.000001", "2013-06-01 10:30:00.123456789", "2013-11-03 05:30:00"],
    *["2013-11-03 01:30:00", "2013-11-03 06:30:00"],
]
_TIMES = ["00:00:00", "10:30:00", "10:30:00.000001", "10:30:00.123456789", "24:00:00"]
_NEAR = [-3, -1, 0, 1, 2, 3, 7, 100, 2**24, 2**24 + 1, 2**53, 2**53 + 1, 2**63 - 1, 2**63, 2**64 + 1]

VALUES = {
    **{
        name: [str(n) for n in sorted({least, *_NEAR, most - 1, most}) if least <= n <= most]
        for name, (least, most) in INTEGER_RANGES.items()
    },
    "FLOAT": _FLOATS,
    "DOUBLE": [*_FLOATS, "1e300", "5e-324", "9007199254740992", "0.10000000149011612", "-nan"],
    "DECIMAL(4,2)": ["-99.99", "-0.01", "0", "0.07", "0.1", "1", "1.5", "1.54", "2.5", "99.99"],
    "DECIMAL(18,3)": ["-2.5", "0", "0.07", "0.1", "2", "16777217", "999999999999999.999"],
    "DECIMAL(38,10)": ["-" + "9" * 28, "-2.5", "0", "0.07", "0.1000000001", "2", "9" * 28 + ".9999999999"],
    "DATE": _DAYS,
    "TIME": _TIMES,
    **dict.fromkeys(["TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS", "TIMESTAMPTZ"], _MOMENTS),
    "VARCHAR": [
        "",
        "a",
        "A",
        "á",
        "ab",
        "a%",
        "it's",
        "JFK",
        "line\nbreak",
        "日本",
        "a label over twelve bytes",
    ],
    "ENUM('b', 'a', 'c, d)', 'unused')": ["a", "b", "c, d)"],
    "BOOLEAN": ["true", "false"],
    "UUID": ["A0EEBC99-9c0b-4ef8-bb6d-6bb9bd380a11", "00000000-0000-0000-0000-000000000000"],
}
if VERSION >= (1, 5):
    VALUES["TIME_NS"] = _TIMES
if VERSION >= (2, 0):
    VALUES["TIMESTAMPTZ_NS"] = _MOMENTS


def arrow_columns(con, sql):
    relation = con.sql(sql)
    return relation.to_arrow_table().columns


def make_table(con, sql_type, categorical=False):
    """Create t(i, x) with the type's values and a NULL; return its Column and its Rows."""
    con.execute(f"CREATE OR REPLACE TABLE t (i INTEGER, x {sql_type})")
    values = [*VALUES[sql_type], None]
    con.execute("INSERT INTO t SELECT unnest($1), unnest($2)", [list(range(len(values))), values])
    column = Column("x", con.execute("SELECT typeof(x) FROM t").fetchall()[0][0], categorical)
    return column, Rows.from_arrow([column], arrow_columns(con, "SELECT x FROM t ORDER BY i"))


def schema_of(columns, rows, complete=True):
    """The schema of a model that knows every label in these rows."""
    labels = {i: frozenset(rows.columns[i].labels.to_pylist()) for i, c in enumerate(columns) if c.is_label}
    return Schema(tuple(columns), labels, dict.fromkeys(labels, complete))


def read_table(con, table, categorical=(), collations=None):
    """The schema and rows of a table whose first column, the row number, is not fitted."""
    names = [name for name, *_ in con.execute(f"DESCRIBE {table}").fetchall()][1:]
    (types,) = con.execute(f"SELECT typeof(COLUMNS(*)) FROM {table} LIMIT 1").fetchall()
    columns = [
        Column(name, sql_type, name in categorical, (collations or {}).get(name, ""))
        for name, sql_type in zip(names, types[1:], strict=True)
    ]
    rows = Rows.from_arrow(columns, arrow_columns(con, f"FROM {table} ORDER BY 1")[1:])
    return schema_of(columns, rows), rows


def make_flights(con):
    """Create a small table `flights` of many types, with NULLs throughout; return its schema and rows."""
    choices = {
        "day DATE": "'2013-05-31', '2013-06-01', '2013-06-30', '2013-07-01', 'infinity'",
        "seen TIMESTAMPTZ": "'2013-06-01 03:00:00+00', '2013-06-01 04:00:00+00', '2013-06-02 00:00:00+00'",
        "origin VARCHAR": "'JFK', 'LGA', 'EWR', 'jfk', '', 'it''s', 'J%'",
        "city VARCHAR COLLATE nocase.noaccent": "'Zürich', 'zurich', 'ZURICH', 'Åre', 'bern', 'İzmir'",
        "size ENUM('small', 'medium', 'large')": "'small', 'medium', 'large'",
        "late BOOLEAN": "true, false",
        "zone INTEGER": "1, 2, 7, 9",
        "distance INTEGER": "-1, 0, 1, 2, 3, 4, 500, 1000",
        "fare DECIMAL(6,2)": "0.06, 0.07, 0.08, 5, 20, 20.01",
        "delay DOUBLE": "-0.0, 0.1, 0.07, 2.5, 60, 'nan'::DOUBLE, '-inf'::DOUBLE",
        '"a ""b"".c" FLOAT': "0.1, 2.5, 3",
    }
    random = np.random.default_rng(0)
    con.execute(f"CREATE OR REPLACE TABLE flights (i INTEGER, {', '.join(choices)})")
    picks = [
        f"unnest(list_select([{values}, NULL], {random.integers(1, values.count(',') + 3, 300).tolist()}))"
        for values in choices.values()
    ]
    con.execute(f"INSERT INTO flights SELECT unnest(range(300)), {', '.join(picks)}")
    return read_table(con, "flights", ["zone"], {"city": "nocase.noaccent"})


def exact_matches(con, condition, table="flights"):
    """(N,): the rows that DuckDB's WHERE would keep."""
    (kept,) = arrow_columns(con, f"SELECT coalesce(({condition}\n), false) FROM {table} ORDER BY i")
    return kept.to_numpy()


def python_boxes(schema, ranges, session):
    return read_python_ranges(schema, ranges, session).boxes
