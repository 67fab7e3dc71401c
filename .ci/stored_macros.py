"""The stored macros must run on a DuckDB that is too old for duckcube.

`write FOLDER` saves a database with them and a clustered model of every column type, and its answers.
`read FOLDER` needs only DuckDB, and expects the same answers.
"""

import json
import math
import sys
from pathlib import Path

import duckdb

INTEGERS = ["TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT"]
MOMENTS = ["DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS", "TIMESTAMPTZ"]
# By type, SQL for a value that depends on `k`, which runs from 0 to 99.
NUMBERS = {
    **dict.fromkeys(INTEGERS, "k - 50"),
    **dict.fromkeys([f"U{name}" for name in INTEGERS], "k"),
    "BIGINT": "9223372036854775807 - k",
    "HUGEINT": "100000000000000000000000000000 - k",
    **dict.fromkeys(["FLOAT", "DOUBLE", "DECIMAL(9, 2)", "DECIMAL(38, 10)"], "k / 7 - 3"),
}
OTHERS = {
    **dict.fromkeys(MOMENTS, "TIMESTAMP '2024-03-01 00:00:00.123456' + to_hours(7 * k)"),
    "TIME": "TIME '00:00:00.5' + to_minutes(13 * k)",
    "VARCHAR": "['', 'it''s', 'Zürich', '日本'][1 + k % 4]",
    "ENUM('low', 'high')": "if(k < 30, 'low', 'high')",
    "BOOLEAN": "k % 3 = 0",
    "UUID": "md5((k % 5)::VARCHAR)",
}
VALUES = NUMBERS | OTHERS
NEARBY = "(i + hash(i, {}) % 9)::BIGINT % 103"  # so that the columns are related


def questions(con):
    """For each column: a condition on it and on its neighbour, and figures under that condition."""
    conditions = []
    for j, (sql_type, value) in enumerate(VALUES.items()):
        [(text,)] = con.execute(f"SELECT ({value})::{sql_type}::VARCHAR FROM (SELECT 42 AS k)").fetchall()
        is_label = sql_type.startswith(("VARCHAR", "ENUM", "BOOLEAN", "UUID"))
        conditions.append(f"c{j}: '{text}'" if is_label else f"c{j}: {{gte: '{text}'}}")
    for j, sql_type in enumerate(VALUES):
        ranges = f"{{{conditions[j]}, {conditions[j - 1]}}}"
        total = f"approx_sum('cube', {ranges}, 'c{j if sql_type in NUMBERS else 0}')"
        yield f"SELECT approx_count('cube', {ranges}), {total}"


def write(con, folder):
    import duckcube

    duckcube.register(con)
    con.execute(f"ATTACH '{folder}/shop.duckdb' (STORAGE_VERSION 'v1.4.0'); USE shop")
    columns = ", ".join(
        f"(SELECT if(k < 100, {value}, NULL)::{sql_type} FROM (SELECT {NEARBY.format(j)} AS k)) AS c{j}"
        for j, (sql_type, value) in enumerate(VALUES.items())
    )
    con.execute(f"CREATE TABLE source AS SELECT {columns} FROM range(2000) AS numbers(i)")
    options = "budget := '64KB', outliers := 20, clusters := 4, totals := []"
    con.execute(f"CREATE TABLE cube AS FROM cube_fit('source', {options})")
    answers = {sql: con.execute(sql).fetchall()[0] for sql in questions(con)}
    assert all(answer[0] > 0 for answer in answers.values()), answers
    (folder / "answers.json").write_text(json.dumps(answers))
    duckcube.install(con)


def read(con, folder):
    con.execute(f"ATTACH '{folder}/shop.duckdb' (READ_ONLY); USE shop")
    for sql, expected in json.loads((folder / "answers.json").read_text()).items():
        found = con.execute(sql).fetchall()[0]
        same = all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(found, expected, strict=True))
        assert same, f"{sql} gives {found} on DuckDB {duckdb.__version__}, and should give {expected}"
    print(f"The stored macros run on DuckDB {duckdb.__version__}")


if __name__ == "__main__":
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        {"write": write, "read": read}[sys.argv[1]](connection, Path(sys.argv[2]))
