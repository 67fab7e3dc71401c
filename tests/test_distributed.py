"""Fits on a real cluster of worker processes."""

import os
import pickle
from dataclasses import replace
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster
from duckcube.learn.count import count_rows
from referee import brief_calibration, small_samples

import duckcube
from duckcube.api import distributed
from duckcube.api.distributed import _packed, row_groups, share_out
from duckcube.api.relations import rows_of, source_columns
from duckcube.fitting.pipeline import Tally, make_plan
from duckcube.learn.budget import FitContext
from duckcube.model.settings import Settings
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.storage import write_part
from duckcube.summaries.mixture import assemble
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows

ROWS, SAMPLE = 48_000, 2_000
SMALL = {"budget": "16KB", "outliers": 20}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard, the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", autouse=True)
def small_scale():
    """So that a small table is more than its sample, and has a tree of partitions."""
    with pytest.MonkeyPatch.context() as patch:
        small_samples(patch, SAMPLE)
        patch.setattr(distributed, "LEAST_ROWS", 1)
        patch.setattr(distributed, "MOST_ROWS", 4_000)
        patch.setattr(distributed, "FAN_IN", 3)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Hive partitions with several row groups each. One file lacks a column, and one has a narrower type."""
    folder = tmp_path_factory.mktemp("trips")
    for place, year in enumerate(["2022", "2023", "2024", "__HIVE_DEFAULT_PARTITION__"]):
        (folder / f"year={year}").mkdir()
        rows = duckdb.sql(f"""
            SELECT
                (hash(i) % 100 + {place})::{"BIGINT" if place else "SMALLINT"} AS km,
                km * 1.5 + hash(i, 1) % 1000 / 70 AS fare
                {", 'zone ' || km // 20 AS zone" if place != 1 else ""}
            FROM range({place * ROWS // 4}, {(place + 1) * ROWS // 4}) rows(i)
        """)
        pq.write_table(rows.to_arrow_table(), folder / f"year={year}" / "a[1].parquet", row_group_size=2_000)
    return folder


@pytest.fixture(scope="module")
def source(folder):
    with duckdb.connect() as con:
        yield con.sql(f"FROM read_parquet('{folder}/*/*.parquet', union_by_name = true)")


@pytest.fixture(scope="module")
def planned(client, folder, source):
    """The cluster as a source, a plan for it, and what the local counting pass makes of that."""
    settings, columns = Settings.read(SMALL).apply(list(source_columns(source).values()))
    context = FitContext(settings, columns, StoredSize(plain_types(columns)))
    cluster = distributed.DaskSource(client, distributed.find_partitions(client, str(folder)), context)
    plan = make_plan(cluster.sample(), context)
    return cluster, plan, Tally.merged(plan, count_rows(plan, Rows.concat(list(rows_of(source, columns)))))


def as_table(tally):
    return write_part(assemble(tally, tally.outliers))


@pytest.mark.parametrize(
    "settings", [SMALL, {"budget": "16KB", "method": "gaussian", "categorical": ["year"]}]
)
def test_the_model_is_the_local_one(client, folder, source, settings):
    cube = duckcube.fit(folder, client=client, **settings)
    assert cube.to_arrow().equals(duckcube.fit(folder, **settings).to_arrow())
    figures = "count(*), sum(fare), count(*) - count(zone), count_if(year::VARCHAR = '2023')"
    (exact,) = source.aggregate(figures).fetchall()
    found = cube.count(), cube.sum(measure="fare"), cube.count("zone IS NULL"), cube.count("year = '2023'")
    assert found == pytest.approx(exact, rel=1e-12)


def test_named_totals_add_up_over_partitions(client, folder, source):
    with brief_calibration():
        cube = duckcube.fit(folder, client=client, budget="24KB", outliers=20, totals=["km,year"])
    truth = source.aggregate("km, year, count(*), sum(fare)").fetchall()
    found = cube.crosstab(["km", "year"], measures=["fare"]).to_pylist()
    assert {(row["km"], row["year"]): (row["count"], row["sum_fare"]) for row in found} == {
        (km, year): (count, pytest.approx(total, rel=1e-9)) for km, year, count, total in truth
    }


def test_a_fit_for_queries_derives_on_the_workers(client, folder, source):
    query = "SELECT year, sum(fare * km) AS moment FROM trips GROUP BY 1 ORDER BY 1"
    with brief_calibration():
        cube = duckcube.fit(folder, client=client, queries=[query], **SMALL)
    truth = [moment for _, moment in source.query("trips", query).fetchall()]
    assert cube.query(query)["moment"].to_pylist() == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize("values", [["7", "NULL"], ["2024-01-01", "null"], ["a%20b", "NULL", "", "007"]])
def test_a_hive_folder_means_what_it_does_to_duckdb(client, tmp_path, values):
    for value in values:
        (tmp_path / f"K={value}").mkdir()
        duckdb.sql("FROM range(3) t(x)").write_parquet(str(tmp_path / f"K={value}" / "a.parquet"))
    cube = duckcube.fit(tmp_path, client=client)
    truth = duckdb.sql(f"SELECT K, count(*) FROM '{tmp_path}/*/a.parquet' GROUP BY K").fetchall()
    assert dict(zip(*cube.crosstab(["K"]).to_pydict().values(), strict=True)) == dict(truth)


def test_counts_equal_the_local_pass_even_if_a_worker_dies(client, planned, tmp_path, monkeypatch):
    cluster, plan, local = planned
    partitions = cluster.partitions
    assert len(partitions) > distributed.FAN_IN**2
    real, log = distributed._count, str(tmp_path / "counted")

    def count_and_die_once(packed_plan, partition):
        tally = real(packed_plan, partition)
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        if partition == partitions[7] and not os.path.exists(log + ".died"):
            Path(log + ".died").touch()
            os._exit(1)  # with this tally and others in its memory
        return tally

    def counted():
        return as_table(*cluster.count(plan))

    assert counted().equals(as_table(local))
    monkeypatch.setattr(distributed, "_count", count_and_die_once)
    table = counted()
    assert len(Path(log).read_text().split()) > len(partitions)
    assert table.equals(as_table(local))
    assert sum(table["n"].drop_null().to_pylist()) == ROWS


def test_a_tally_travels_light(planned):
    _, plan, tally = planned
    assert len(_packed(tally, plan)) < (len(pickle.dumps(tally)) - len(pickle.dumps(plan))) / 4


def test_large_files_are_split_and_small_ones_joined():
    groups = {Path("a"): [6, 6, 6, 0], Path("b"): [], Path("c"): [1], Path("d"): [2, 9, 1]}
    found = [[(s.path.name, s.start, s.stop, s.before) for s in p.stretches] for p in share_out(groups, 10)]
    assert found == [
        [("a", 0, 12, 0)],
        [("a", 12, 18, 0), ("c", 0, 1, 18), ("d", 0, 11, 19)],
        [("d", 11, 12, 19)],
    ]


def test_a_file_that_changed_is_noticed(client, planned, folder):
    cluster, plan, _ = planned
    path = next(folder.glob("year=2022/*"))
    with pytest.raises(CubeError, match="changed during the fit"):
        replace(cluster, partitions=share_out({path: [*row_groups(path), 1]}, 10**6)).count(plan)


def test_a_small_glob_is_kept_whole(client, tmp_path):
    for name in "ab":
        duckdb.sql("FROM range(50) rows(i)").write_parquet(str(tmp_path / f"{name}.parquet"))
    assert duckcube.fit(tmp_path / "*.parquet", client=client).sum("i < 10") == 90


def test_refusals(client, folder, source, tmp_path):
    (tmp_path / "rows.csv").write_text("a\n1\n")
    for data, arguments, message in [
        (tmp_path / "rows.csv", {}, "as Parquet"),
        (source, {}, "only Parquet files"),
        (folder, {"types": {"km": "DOUBLE"}}, "no reading options"),
        (folder, {"cols": ["tip"]}, "no column 'tip'"),
        (folder, {"budget": "1KB"}, "too small"),
        (folder, {"client": "cluster"}, "distributed.Client"),
    ]:
        with pytest.raises(CubeError, match=message):
            duckcube.fit(data, **{"client": client, **arguments})
