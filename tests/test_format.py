"""The checksum and the fingerprint of docs/format.md, written from that page in plain Python."""

import functools
import json
from contextlib import nullcontext

import pytest
from knobs import numpy_kernels
from stored_format import GOLDEN, HASHED, WORD, float_key, hashed, mix

# For each column: its values, and the SQL that gives what an outlier's value is hashed as.
COLUMNS = {
    "whole": ("CASE WHEN i % 7 > 0 THEN i * 37 % 1000 - 500 END", "{}"),
    "wide": ("(i - 50)::HUGEINT * 100000000000000000000", "{}"),
    "money": ("(i % 997 / 4 - 20)::DECIMAL(9, 2)", "({} * 100)::BIGINT"),
    "ratio": ("[-0.0::DOUBLE, 'nan', '-inf', sqrt(i), -i / 3][1 + i % 5]", "{}"),
    "single": ("(i / 10)::FLOAT", "{}::DOUBLE"),
    "day": ("DATE '1969-12-01' + (i % 90)::INTEGER", "{} - DATE '1970-01-01'"),
    "moment": ("(TIMESTAMP '2020-01-01' + to_seconds(i * 61))::TIMESTAMP_S", "epoch_us({}::TIMESTAMP)"),
    "word": ("['', 'é', NULL, 'JFK'][1 + i % 4]", "{}"),
    "flag": ("i % 3 = 0", "{}::VARCHAR"),
    "zone": ("i % 5 - 2", "{}::VARCHAR"),
}


def test_the_worked_examples():
    examples = [f"{hashed(value):016x}" for value in (0, -1.5, "JFK", [1, None])]
    assert examples == ["e220a8397b1dcdaf", "7c93b74568213c50", "807f52268f8f17e8", "ccba497315f2c712"]


@pytest.mark.parametrize(
    "arguments", ["outliers := 20, clusters := 2, budget := '24KB'", "seed := 0"], ids=["clustered", "exact"]
)
def test_the_checksum_follows_the_specification(con, arguments):
    values = ", ".join(f"{value} AS {name}" for name, (value, _) in COLUMNS.items())
    con.execute(f"""
        CREATE TABLE source AS SELECT {values} FROM range(300) t(i);
        CREATE TABLE cube AS FROM cube_fit('source', categorical := ['zone'], {arguments})
    """)
    keys = ", ".join(key.format(f'"row".{name}') for name, (_, key) in COLUMNS.items())
    total = 0
    for row in con.execute(f"SELECT {', '.join(HASHED)}, {keys} FROM cube").fetchall():
        whole = list(row[len(HASHED) :]) if row[0] == "outlier" else None
        total += mix(hashed([*row[: len(HASHED)], whole]))
    stored = con.execute("SELECT checksum FROM cube WHERE kind = 'part'").fetchall()
    assert stored == [(f"{total % WORD:016x}",)]


def word(value):
    if value is None:
        return GOLDEN
    if isinstance(value, str):
        octets = value.encode()
        pieces = (
            int.from_bytes(octets[start : start + 8], "little") for start in range(0, len(octets) + 1, 8)
        )
        return len(octets) + sum(mix(piece + place * GOLDEN) for place, piece in enumerate(pieces, 1))
    key = float_key(value) if isinstance(value, float) else value
    return key + mix((key + 2**63) >> 64)


def fingerprint(rows):
    total = 0
    for row in rows:
        total += functools.reduce(lambda running, value: mix(running + word(value) + GOLDEN), row, 0)
    return f"{total % WORD:016x}"


def test_the_worked_fingerprint():
    assert fingerprint([(1, "JFK"), (-2, None)]) == "c6db9cc9e606811d"


@pytest.mark.in_process
@pytest.mark.parametrize("kernels", [nullcontext, numpy_kernels], ids=["built", "numpy"])
@pytest.mark.parametrize(
    "arguments", ["outliers := 20, budget := '32KB'", "seed := 0"], ids=["clustered", "exact"]
)
def test_the_fingerprint_follows_the_specification(con, kernels, arguments):
    columns = COLUMNS | {"long": ("repeat('ab', i % 9) || repeat('é', i % 2) || repeat(chr(0), i % 5)", "{}")}
    values = ", ".join(f"{value} AS {name}" for name, (value, _) in columns.items())
    con.execute(f"CREATE TABLE source AS SELECT {values} FROM range(300) t(i)")
    keys = ", ".join(key.format(name) for name, (_, key) in columns.items())
    expected = fingerprint(con.execute(f"SELECT {keys} FROM source").fetchall())
    with kernels():
        [(info,)] = con.execute(
            f"SELECT info FROM cube_fit('source', categorical := ['zone'], {arguments}) WHERE kind = 'part'"
        ).fetchall()
    assert (json.loads(info)["fingerprint"], json.loads(info)["batches"]) == (expected, expected[:10])
