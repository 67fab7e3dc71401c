"""Awkward values of every column type, as text that DuckDB casts."""

import duckdb

from duckcube.model.column import INTEGER_RANGES, Column
from duckcube.model.rows import Rows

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
