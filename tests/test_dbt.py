"""The example project, on real dbt."""

import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import duckdb
import pytest

PROJECT = Path(__file__).parents[1] / "sql_examples" / "dbt"


def build(project, *arguments):
    """Returns the rows in each part of the incremental model."""
    command = [Path(sysconfig.get_path("scripts"), "dbt"), "build", *arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DBT_")}
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "4 threads" in done.stdout and "PASS=7 " in done.stdout, done.stdout
    with duckdb.connect(project / "shop.duckdb") as con:
        reported = con.sql("SELECT sum(revenue) FROM revenue_by_week").fetchall()[0][0]
        assert reported == pytest.approx(
            float(con.sql("SELECT sum(revenue) FROM orders").fetchall()[0][0]), 0.01
        )
        return dict(con.sql("SELECT part, sum(n) FROM monthly_cube GROUP BY part").fetchall())


def test_the_project_builds_and_then_takes_in_a_month(tmp_path):
    leftovers = shutil.ignore_patterns("target", "logs", "*.duckdb*")
    project = shutil.copytree(PROJECT, tmp_path / "dbt", ignore=leftovers)
    assert build(project) == {"2024-01": 6200, "2024-02": 5800}
    # February is fitted a second time, as it would be in a retry.
    assert build(project, "--vars", "months: 3") == {"2024-01": 6200, "2024-02": 5800, "2024-03": 6200}
