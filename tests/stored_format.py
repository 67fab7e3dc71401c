"""The hashes of docs/format.md, written from that page in plain Python, and models forged with them."""

import hashlib
import json
import math
import struct
from datetime import date

import pyarrow as pa

GOLDEN = 0x9E3779B97F4A7C15
WORD = 2**64
HASHED = (
    *("kind", "id", "n", "sum", "sumsq", "info", "widths", "counts_256", "counts_16", "counts_1"),
    *("correlations", "steps", "texts", "middles", "format"),
)


def mix(x):
    x %= WORD
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB % WORD
    return x ^ x >> 31


def float_key(number):
    if math.isnan(number):
        return 0x7FF0000000000001
    (bits,) = struct.unpack("<Q", struct.pack("<d", abs(number)))
    return -bits if number < 0 else bits


def hashed(value):
    if value is None:
        return 0
    if isinstance(value, str):
        return int.from_bytes(hashlib.md5(value.encode()).digest()[:8], "little")
    if isinstance(value, list):
        return sum(mix(hashed(item) + place * GOLDEN) for place, item in enumerate(value, 1)) % WORD
    return mix((float_key(value) if isinstance(value, float) else value) + GOLDEN)


def forged(table, place, **changes):
    """The model table with fields of one row changed, under a checksum that is right for them.

    An outlier that is changed may hold only integers, doubles, text and dates.
    """
    records = table.to_pylist()
    old, new = records[place], records[place] | changes
    declared = [json.loads(record["info"]) for record in records if record["kind"] == "column"]
    labels = {column["name"] for column in declared if column.get("categorical")}

    def key(name, value):
        if isinstance(value, date):
            return (value - date(1970, 1, 1)).days
        return str(value) if name in labels and value is not None else value

    def term(record):
        is_outlier = record["kind"] == "outlier" and record["row"]
        whole = [key(*field) for field in record["row"].items()] if is_outlier else None
        return mix(hashed([*(record[name] for name in HASHED), whole]))

    (head,) = (at for at, record in enumerate(records) if record["kind"] == "part")
    checksum = (int(records[head]["checksum"], 16) - term(old) + term(new)) % WORD
    records[place] = new
    records[head] = records[head] | {"checksum": f"{checksum:016x}"}
    return pa.Table.from_pylist(records, table.schema)


def column_row(table, name):
    """Its place, and its `info`."""
    for place, (kind, info) in enumerate(
        zip(*table.select(["kind", "info"]).to_pydict().values(), strict=True)
    ):
        if kind == "column" and json.loads(info)["name"] == name:
            return place, json.loads(info)
    raise KeyError(name)


def redeclared(table, name, **fields):
    """Forged with these fields in the `info` of a column."""
    place, info = column_row(table, name)
    return forged(table, place, info=json.dumps(info | fields))


def as_format(table, version):
    """A model of one part as an older release would have written it, with no fingerprint."""
    place = table["kind"].to_pylist().index("part")
    info = json.loads(table["info"][place].as_py())
    older = {name: value for name, value in info.items() if name not in ("fingerprint", "batches", "part_by")}
    return forged(table, place, info=json.dumps(older), format=version)
