"""The files in sql_examples run as they stand, and their answers are close to the exact ones."""

from pathlib import Path

import pytest

from duckcube.cli.inputs import split

EXAMPLES = sorted((Path(__file__).parents[1] / "sql_examples").glob("*.sql"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(con, example):
    """Each example sets its answers beside exact ones, in columns of these names."""
    compared = 0
    for statement in split(example.read_text(encoding="utf-8")):
        result = con.execute(statement.sql)
        names = [name for name, *_ in result.description or ()]
        for row in (dict(zip(names, values, strict=True)) for values in result.fetchall()):
            if "exact" in row:
                estimate = row["approximate" if "approximate" in row else "estimate"]
                assert estimate == pytest.approx(float(row["exact"]), rel=0.1), statement.sql
                assert row.get("at_least", row["exact"]) <= row["exact"] <= row.get("at_most", row["exact"])
                compared += 1
    assert compared >= 3
