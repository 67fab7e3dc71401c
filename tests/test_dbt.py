"""The example project, on real dbt."""

import os
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import duckdb
import pytest
from referee import refusal

PROJECT = Path(__file__).parents[1] / "sql_examples" / "dbt"
MANUAL = Path(__file__).parents[1] / "docs" / "dbt.md"
SOURCES = """
sources:
  - name: files
    tables:
      - {name: path, config: {external_location: "it's.parquet"}}
      - {name: called, config: {external_location: "read_csv('orders.csv', header = true)"}}
"""


def build(project, nodes, *arguments):
    command = [Path(sysconfig.get_path("scripts"), "dbt"), "build", *arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("DBT_")}
    done = subprocess.run(command, cwd=project, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "4 threads" in done.stdout and f"PASS={nodes} " in done.stdout, (
        done.stdout
    )


def stored(project, sql):
    with duckdb.connect(project / "shop.duckdb") as con:
        return con.sql(sql).fetchall()


def parts(project, model):
    return dict(stored(project, f"SELECT part, sum(n) FROM {model} GROUP BY part"))


def from_the_manual(name):
    (text,) = re.findall(rf" models/{name}\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    return text


@pytest.fixture
def project(tmp_path):
    leftovers = shutil.ignore_patterns("target", "logs", "*.duckdb*")
    return shutil.copytree(PROJECT, tmp_path / "dbt", ignore=leftovers)


def test_the_project_builds_empty_then_whole_and_then_takes_in_a_month(project):
    build(project, 8, "--empty")
    assert parts(project, "monthly_cube") == {} and list(parts(project, "orders_cube").values()) == [None]
    build(project, 8)
    assert parts(project, "monthly_cube") == {"2024-01": 6200, "2024-02": 5800}
    checksums = "SELECT checksum FROM monthly_cube WHERE kind = 'part' ORDER BY part"
    before = stored(project, checksums)
    build(project, 8, "--vars", "months: 3")
    assert stored(project, checksums)[:2] == before
    assert parts(project, "monthly_cube") == {"2024-01": 6200, "2024-02": 5800, "2024-03": 6200}
    reported, exact = (
        stored(project, f"SELECT sum(revenue)::DOUBLE FROM {table}")[0][0]
        for table in ("revenue_by_week", "orders")
    )
    assert reported == pytest.approx(exact, 0.01)


def test_the_recipes_lose_no_row(project):
    for name in ("large_orders", "orders_cube", "revenue_by_week"):
        (project / "models" / f"{name}.sql").unlink()
    shutil.rmtree(project / "tests")
    for name in ("running_cube.sql", "by_day.py"):
        (project / "models" / name).write_text(from_the_manual(name))
    (project / "models" / "orders.sql").write_text("FROM raw")

    def days(*counts):
        each = (
            f"SELECT {day}::DATE AS ordered_on, range / 4 AS revenue FROM range({n})" for day, n in counts
        )
        return " UNION ALL ".join(each)

    for change in (
        "CREATE TABLE raw AS " + days(("'2024-01-31'", 9), ("NULL", 1), ("'2024-02-01'", 5)),
        # The rest of a day, a late row, and a new month.
        "INSERT INTO raw " + days(("'2024-02-01'", 7), ("'2024-01-02'", 1), ("'2024-03-01'", 2)),
        "UPDATE raw SET revenue = 99 WHERE revenue = 0; DELETE FROM raw WHERE month(ordered_on) = 1",
    ):
        with duckdb.connect(project / "shop.duckdb") as con:
            con.execute(change)
        build(project, 4)
        by_month = "SELECT coalesce(strftime(ordered_on, '%Y-%m'), 'NULL'), count(*) FROM raw GROUP BY 1"
        assert parts(project, "monthly_cube") == dict(stored(project, by_month))
        for model in ("monthly_cube", "running_cube"):
            kept = f"""SELECT unnest("row") FROM {model} WHERE kind = 'outlier' ORDER BY ALL"""
            assert stored(project, kept) == stored(project, "FROM raw ORDER BY ALL")
        assert stored(project, "SELECT sum(n) FROM by_day") == stored(project, "SELECT count(*) FROM raw")


def test_the_manuals_microbatch_update_and_external_sources(project):
    for folder in ("models", "tests"):
        shutil.rmtree(project / folder)
    (project / "models").mkdir()
    for name in ("batched_cube", "running_cube"):
        (project / "models" / f"{name}.sql").write_text(from_the_manual(f"{name}.sql"))
    (project / "models" / "sources.yml").write_text(SOURCES)
    (project / "models" / "orders.sql").write_text(
        "{{ config(event_time='ordered_on') }} FROM {{ source('files', 'called') }}"
    )
    for name in ("path", "called"):
        (project / "models" / f"{name}_cube.sql").write_text(
            "WITH x AS NOT MATERIALIZED (FROM {{ source('files', '" + name + "') }}) FROM cube_fit('x')"
        )
    (project / "models" / "counted.sql").write_text(
        """SELECT approx_count('{{ ref("batched_cube").render() }}')"""
    )
    period = "--event-time-start", "2024-01-01", "--event-time-end", "2024-03-01"
    for days in (45, 60):
        made = f"SELECT DATE '2024-01-01' + i::INTEGER // 10 AS ordered_on, i FROM range({10 * days}) t(i)"
        duckdb.sql(made).write_parquet(str(project / "it's.parquet"))
        duckdb.sql(made).write_csv(str(project / "orders.csv"))
        build(project, 6, *period)
        assert parts(project, "batched_cube") == {"202401": 310, "202402": 10 * days - 310}
        assert parts(project, "running_cube") == {"all": 10 * days}
        for model in ("path_cube", "called_cube"):
            assert (
                stored(project, f"SELECT sum(n) FROM {model}")
                == stored(project, "FROM counted")
                == [(10 * days,)]
            )
    build(project, 6, "--empty", *period)
    assert list(parts(project, "path_cube").values()) == [None]  # one part, of no rows


def test_a_rendered_subquery_is_refused_with_the_remedy(con):
    said = refusal(con, """FROM cube_fit('(select * from "shop"."main"."orders" where false limit 0)')""")
    assert "is a query" in said and "NOT MATERIALIZED" in said
