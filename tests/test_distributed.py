"""Fits on a real cluster of worker processes."""

import os
import shutil
from contextlib import suppress

import duckdb
import knobs
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from knobs import brief_calibration, small_samples

import duckcube
from duckcube import CubeError

ROWS, SAMPLE, FAN_IN = 48_000, 2_000, 3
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
    with pytest.MonkeyPatch.context() as patch, brief_calibration():
        small_samples(patch, SAMPLE)
        knobs.small_partitions(patch, 4_000, FAN_IN)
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


@pytest.mark.parametrize("part_by", ["year", "zone IS NULL OR km > 50"])
def test_parts_are_the_local_ones_and_can_be_refreshed(client, folder, source, part_by):
    arguments = {"cols": ["km", "fare"], "part_by": part_by, **SMALL}
    cube = duckcube.fit(folder, client=client, **arguments)
    assert cube.to_arrow().equals(duckcube.fit(folder, **arguments).to_arrow())
    truth = source.aggregate(f"coalesce(({part_by})::VARCHAR, 'NULL'), count(*)").fetchall()
    assert dict(zip(*cube.info().select(["part", "rows"]).to_pydict().values(), strict=True)) == dict(truth)
    assert cube.refresh(folder) is cube


def test_named_totals_add_up_over_partitions(client, folder, source):
    cube = duckcube.fit(folder, client=client, budget="24KB", outliers=20, totals=["km,year"])
    truth = source.aggregate("km, year, count(*), sum(fare)").fetchall()
    found = cube.crosstab(["km", "year"], measures=["fare"]).to_pylist()
    assert {(row["km"], row["year"]): (row["count"], row["sum_fare"]) for row in found} == {
        (km, year): (count, pytest.approx(total, rel=1e-9)) for km, year, count, total in truth
    }


def test_a_fit_for_queries_derives_on_the_workers(client, folder, source):
    query = "SELECT year, sum(fare * km) AS moment FROM trips GROUP BY 1 ORDER BY 1"
    cube = duckcube.fit(folder, client=client, queries=[query], **SMALL)
    truth = [moment for _, moment in source.query("trips", query).fetchall()]
    assert cube.query(query)["moment"].to_pylist() == pytest.approx(truth, rel=1e-9)


def test_lookups_and_sketches_are_the_local_ones(client, folder, source, tmp_path):
    zones = tmp_path / "zones.parquet"
    duckdb.sql("SELECT 'zone ' || i AS zone, i % 2 AS side FROM range(4) t(i)").write_parquet(str(zones))
    queries = [
        f"SELECT side, count(*) FROM trips JOIN '{zones}' USING (zone) GROUP BY 1 ORDER BY 1",
        "SELECT year, count(DISTINCT fare), median(fare) FROM trips GROUP BY 1",
    ]
    with knobs.few_listed(groups=5_000, labels=2_000):
        local, cube = (
            duckcube.fit(folder, client=own, queries=queries, clusters=2) for own in (None, client)
        )
    assert cube.to_arrow().equals(local.to_arrow())
    found = cube.query(queries[0], table="trips", max_error=0).to_pylist()
    assert [tuple(row.values()) for row in found] == source.query("trips", queries[0]).fetchall()


@pytest.mark.parametrize("values", [["7", "NULL"], ["2024-01-01", "null"], ["a%20b", "NULL", "", "007"]])
def test_a_hive_folder_means_what_it_does_to_duckdb(client, tmp_path, values):
    for value in values:
        (tmp_path / f"K={value}").mkdir()
        duckdb.sql("FROM range(3) t(x)").write_parquet(str(tmp_path / f"K={value}" / "a.parquet"))
    cube = duckcube.fit(tmp_path, client=client)
    truth = duckdb.sql(f"SELECT K, count(*) FROM '{tmp_path}/*/a.parquet' GROUP BY K").fetchall()
    assert dict(zip(*cube.crosstab(["K"]).to_pydict().values(), strict=True)) == dict(truth)


def test_counts_equal_the_local_pass_even_if_a_worker_dies(client, folder, tmp_path, monkeypatch):
    class Mortal(WorkerPlugin):
        """Logs each task that ends. The worker that ends the `fatal` one dies, with the results it holds."""

        def __init__(self, log, fatal):
            self.log, self.fatal = log, fatal

        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory"):
                with self.log.open("a") as file:
                    print(key, file=file)
                if len(self.log.read_text().split()) >= self.fatal:
                    with suppress(FileExistsError):
                        self.log.with_suffix(".died").touch(exist_ok=False)
                        os._exit(1)

    def fitted(log, fatal):
        client.register_plugin(Mortal(log, fatal), name="mortal")
        try:
            return duckcube.fit(folder, client=client, **SMALL).to_arrow(), len(log.read_text().split())
        finally:
            client.unregister_worker_plugin("mortal")

    partitions = knobs.partitions_made(monkeypatch)
    expected, tasks = fitted(tmp_path / "calm", float("inf"))
    assert len(partitions[0]) > FAN_IN**2
    table, with_repeats = fitted(tmp_path / "stormy", tasks - len(partitions[0]) // 2)
    assert (tmp_path / "stormy.died").exists() and with_repeats > tasks
    assert table.equals(expected) and table.equals(duckcube.fit(folder, **SMALL).to_arrow())
    assert sum(table["n"].drop_null().to_pylist()) == ROWS


def test_a_tally_travels_light(client, folder, monkeypatch):
    received = knobs.tallies_received(monkeypatch)
    duckcube.fit(folder, client=client, **SMALL)
    ((packed, pickled),) = received
    assert packed < pickled / 4


def test_large_files_are_split_and_small_ones_joined(client, tmp_path, monkeypatch):
    numbers = pa.table({"x": [2**n for n in range(31)]})
    for name, groups in {"a": [6, 6, 6, 0], "b": [], "c": [1], "d": [2, 9, 1]}.items():
        with pq.ParquetWriter(tmp_path / f"{name}.parquet", numbers.schema) as writer:
            for size in groups:
                writer.write_table(numbers[:size])
                numbers = numbers[size:]
    knobs.small_partitions(monkeypatch, 10, FAN_IN)
    partitions = knobs.partitions_made(monkeypatch)
    cube = duckcube.fit(tmp_path, client=client)
    assert partitions == [[12, 18, 1]] and (cube.count(), cube.sum()) == (31, 2**31 - 1)


def test_a_file_that_changed_is_noticed(client, folder, tmp_path, monkeypatch):
    path = next(shutil.copytree(folder, tmp_path / "trips").glob("year=2022/*"))
    shorter = pq.ParquetFile(path).read()[1:]
    knobs.before_step(monkeypatch, "planning", lambda: pq.write_table(shorter, path))
    with pytest.raises(CubeError, match="changed during the fit"):
        duckcube.fit(tmp_path / "trips", client=client, **SMALL)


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
