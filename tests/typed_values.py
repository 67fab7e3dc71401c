"""Awkward values of every column type, as text that DuckDB casts."""

import numpy as np
from referee import fit, one, sql_name, sql_texts

_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64, "HUGEINT": 128}
INTEGER_RANGES = {
    **{name: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for name, bits in _BITS.items()},
    **{f"U{name}": (0, 2**bits - 1) for name, bits in _BITS.items()},
}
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
    "TIME_NS": _TIMES,
    "TIMESTAMPTZ_NS": _MOMENTS,
}


def is_number(sql_type):
    return sql_type in INTEGER_RANGES or sql_type.startswith(("FLOAT", "DOUBLE", "DECIMAL"))


CATEGORICAL = [f"{name} label" for name in VALUES if is_number(name)]


def create_typed(con, table):
    """A column for each type, of that name, with its values and then NULLs; and numbers again as CATEGORICAL.

    Each row's `mark` is a bit of its own, so a sum of marks tells which rows a condition took.
    """
    count = 1 + max(map(len, VALUES.values()))
    columns = [
        f"unnest([{sql_texts(values)}])::{name} AS {sql_name(name)}" for name, values in VALUES.items()
    ]
    labels = [f"{sql_name(name.removesuffix(' label'))} AS {sql_name(name)}" for name in CATEGORICAL]
    con.execute(f"""
        CREATE TABLE {table} AS SELECT *, {", ".join(labels)}
        FROM (SELECT 1::BIGINT << unnest(range({count})) AS mark, {", ".join(columns)})
    """)


def create_flights(con):
    """`flights` has many types, with NULLs throughout, and `exact` is its model.

    Each row has a random `mark`, so a sum of marks tells exactly which rows a condition took.
    `crowded` adds rows with more labels than its model, `unlisted`, can list.
    """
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
    con.execute(f"CREATE OR REPLACE TABLE flights (i INTEGER, {', '.join(choices)}, mark BIGINT)")
    picks = [
        f"unnest(list_select([{values}, NULL], {random.integers(1, values.count(',') + 3, 300).tolist()}))"
        for values in choices.values()
    ]
    marks = random.integers(1, 2**40, 300).tolist()
    con.execute(f"""
        INSERT INTO flights SELECT unnest(range(300)), {", ".join(picks)}, unnest({marks});
        CREATE TABLE crowded AS FROM flights;
        INSERT INTO crowded (origin, city, zone)
        SELECT md5(i::VARCHAR), md5(i::VARCHAR), hash(i) % 1000000000 FROM range(3000) AS numbers(i);
        CREATE TEMP VIEW fitted AS SELECT * EXCLUDE (i) FROM flights;
        CREATE TEMP VIEW more AS SELECT * EXCLUDE (i) FROM crowded
    """)
    fit(con, "exact", "fitted", "categorical := ['zone'], measure := 'mark'")
    fit(
        con, "unlisted", "more", "categorical := ['zone'], measure := 'mark', budget := '24KB', outliers := 0"
    )
    assert one(con, "SELECT exact FROM cube_info('exact')")
    assert one(con, "SELECT count(*) FROM cube_columns('unlisted') WHERE unlisted_rows > 0") == 3


def marks(con, condition):
    """Of the flights that DuckDB's WHERE keeps."""
    return one(con, f"SELECT sum(mark) FILTER (({condition}\n)::BOOLEAN)::DOUBLE FROM flights")
