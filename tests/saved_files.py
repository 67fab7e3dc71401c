"""One small table of sales, and what `duckcube.fit` makes of a file."""

import io
import re
from collections import Counter
from contextlib import redirect_stderr
from datetime import date
from functools import cache

import duckdb
import pytest

import duckcube
from duckcube import CubeError

HEADER = "day,units,price,shop,country\n"
BODY = """\
2024-02-01,3,4.25,17,NA
2024-03-04,1250,0.5,,Éire
2024-05-06,-2,1999.99,21,Peru
2024-07-08,40,12.5,17,Peru
"""
CLEAN = HEADER + BODY
TYPES = {"day": "DATE", "units": "BIGINT", "price": "DOUBLE", "shop": "BIGINT", "country": "VARCHAR"}
ROWS = [
    (date(2024, 2, 1), 3, 4.25, 17, "NA"),
    (date(2024, 3, 4), 1250, 0.5, None, "Éire"),
    (date(2024, 5, 6), -2, 1999.99, 21, "Peru"),
    (date(2024, 7, 8), 40, 12.5, 17, "Peru"),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


class AnyOrder(list):
    """Rows, which a model keeps in an order of its own."""

    def __eq__(self, other):
        return Counter(self) == Counter(other)

    def __ne__(self, other):
        return not self == other


@cache
def _connection():
    return duckdb.connect(config={"threads": 1})


@cache
def model_of(**types):
    """With those columns, and no rows yet."""
    columns = ", ".join(f"NULL::{type_} AS {name}" for name, type_ in types.items())
    return duckcube.fit(_connection().sql(f"SELECT {columns} WHERE false"))


def scan(source, model=None, **options):
    """The types that a fit reports, its rows and its notes; or those of an update of `model`.

    The model of a small table holds every row.
    """
    with redirect_stderr(io.StringIO()) as printed:
        cube = duckcube.fit(source, **options) if model is None else model.update(source, **options)
    read, *notes = printed.getvalue().splitlines()
    types = dict(re.findall(r"(.*?) ([A-Z]{4,}(?: WITH TIME ZONE|\S*?))(?:, |$)", read.removeprefix("Read ")))
    table = _connection().from_arrow(cube.to_arrow())
    rows = AnyOrder(
        tuple(row.values())
        for row, n in table.filter("kind = 'outlier'").select('"row", n').fetchall()
        for _ in range(n)
    )
    assert len(rows) == cube.count()
    return types, rows, " | ".join(note.removeprefix("Note: ") for note in notes)


def refusal(read, content, cause, flag, *arguments):
    """The options that `flag` stands for, once the file was refused in one line with `cause` and `flag`."""
    with pytest.raises(CubeError, match=f"{cause}.*{re.escape(flag)}( |,|$)") as caught:
        read(content, *arguments)
    assert "\n" not in str(caught.value)
    name, value = flag.removeprefix("--").split()
    return {name.replace("-", "_"): int(value) if value.isdigit() else value}
