"""The checksum and the fingerprint of docs/format.md, written from that page in plain Python."""

import functools
import json
import struct
from contextlib import nullcontext

import pytest
from knobs import numpy_kernels
from referee import one
from stored_format import HASHED, WORD, hashed, mix

FACTOR = 0xD6E8FEB86659FD93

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


def step(word):
    return (word ^ word >> 32) * FACTOR % WORD


def stir(word):
    word = step(step(word % WORD))
    return word ^ word >> 32


def value_hashes(value, kind):
    if value is None:
        return [0xBF58476D1CE4E5B9] * (2 if kind in ("wide", "vast") else 1)
    if kind == "wide":
        return [stir(value), stir(value >> 64)]
    if kind == "vast":
        return [stir(value) ^ stir(value >> 64), stir(value < 0)]
    if isinstance(value, float):
        return [
            stir(0x7FF8 << 48 if value != value else struct.unpack("<Q", struct.pack("<d", value + 0.0))[0])
        ]
    if not isinstance(value, str):
        return [stir(value % 2**32 if kind == "day" else value)]
    octets = value.encode()
    word = 0xE17A1465 ^ len(octets) * 0xC6A4A7935BD1E995 % WORD
    for start in range(0, len(octets), 8):
        word = (word ^ int.from_bytes(octets[start : start + 8], "little")) * FACTOR % WORD
    return [stir(word)]


def fingerprint(rows, names):
    total = 0
    for row in rows:
        each = (
            own for name, value in sorted(zip(names, row, strict=True)) for own in value_hashes(value, name)
        )
        total += stir(functools.reduce(lambda running, own: step(running) ^ own, each, stir(1)))
    return f"{total % WORD:016x}"


def test_the_worked_fingerprint():
    assert fingerprint([(1, "JFK"), (-2, None)], "ab") == "0367fe00d3605f8e"


@pytest.mark.in_process
@pytest.mark.parametrize("kernels", [nullcontext, numpy_kernels], ids=["built", "numpy"])
@pytest.mark.parametrize(
    "arguments", ["outliers := 20, budget := '32KB'", "seed := 0"], ids=["clustered", "exact"]
)
def test_the_fingerprint_follows_the_specification(con, kernels, arguments):
    columns = COLUMNS | {"long": ("repeat('ab', i % 9) || repeat('é', i % 2) || repeat(chr(0), i % 5)", "{}")}
    columns |= {name: (COLUMNS[name][0], "{}::INTEGER") for name in ("flag", "zone")}
    columns["vast"] = "nullif((i - 9) * (i % 3 * 1e20 + 1)::HUGEINT, 5)::DECIMAL(38, 0)", "{}::HUGEINT"
    values = ", ".join(f"{value} AS {name}" for name, (value, _) in columns.items())
    con.execute(f"CREATE TABLE source AS SELECT {values} FROM range(300) t(i)")
    keys = ", ".join(key.format(name) for name, (_, key) in columns.items())
    expected = fingerprint(con.execute(f"SELECT {keys} FROM source").fetchall(), columns)
    with kernels():
        [(info,)] = con.execute(
            f"SELECT info FROM cube_fit('source', categorical := ['zone'], {arguments}) WHERE kind = 'part'"
        ).fetchall()
    assert (json.loads(info)["fingerprint"], json.loads(info)["batches"]) == (expected, expected[:10])


def test_a_sketch_is_as_the_page_says(con):
    """Its hash, its registers and their ranks, which later parts and updates must share."""
    word, factor = WORD, FACTOR

    def step(x):
        return (x ^ x >> 32) * factor % word

    def hash_of(label):
        own = 0xE17A1465 ^ len(label) * 0xC6A4A7935BD1E995 % word
        own = step(step((own ^ int.from_bytes(label.encode(), "little")) * factor % word))
        return mix(own ^ own >> 32)

    assert f"{hash_of('JFK'):016x}" == "b15f2299d46b2557"
    con.execute("CREATE TABLE t AS SELECT 'k' || i AS k FROM range(3_000) r(i)")
    con.execute("CREATE TABLE m AS FROM cube_fit('t', outliers := 0, clusters := 1, totals := ['k=sketch'])")
    ranks = {}
    for own in (hash_of(f"k{i}") for i in range(3_000)):
        ranks[own % 2**14] = max(ranks.get(own % 2**14, 0), 51 - (own >> 14).bit_length())
    lists = "SELECT list_zip(counts_16, counts_1) FROM m WHERE info LIKE '%figure%sketch%'"
    assert [16 * high + low for high, low in one(con, lists)] == [ranks[own] for own in sorted(ranks)]
