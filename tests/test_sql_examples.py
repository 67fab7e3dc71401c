"""The files in sql_examples run as they stand, and their answers are close to the exact ones."""

from pathlib import Path

import pytest
from referee import statements

EXAMPLES = sorted((Path(__file__).parents[1] / "sql_examples").glob("*.sql"))


@pytest.mark.in_process  # the shell describes only queries
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example(con, example):
    """Each example sets its answers beside exact ones, in columns of these names."""
    compared = 0
    for statement in statements(example.read_text(encoding="utf-8")):
        result = con.execute(statement)
        names = [name for name, *_ in result.description or ()]
        for row in (dict(zip(names, values, strict=True)) for values in result.fetchall()):
            if "exact" in row:
                estimate = row["approximate" if "approximate" in row else "estimate"]
                assert estimate == pytest.approx(float(row["exact"]), rel=0.1), statement
                assert row.get("at_least", row["exact"]) <= row["exact"] <= row.get("at_most", row["exact"])
                compared += 1
    assert compared >= 3
