"""The knobs whose tests would pass without them still have their effect."""

import knobs
import pyarrow as pa
from referee import ask, create, fit, normal, one, rows

import duckcube


def test_brief_calibration_changes_the_intervals_and_not_the_clusters():
    table = pa.table({"x": [i * i % 997 for i in range(1_000)], "y": [i % 83 for i in range(1_000)]})
    with knobs.brief_calibration():
        brief = duckcube.fit(table, budget="12KB", outliers=0, clusters=2)
    full = duckcube.fit(table, budget="12KB", outliers=0, clusters=2)
    assert brief.to_arrow()["n"] == full.to_arrow()["n"]
    assert brief.to_arrow()["info"] != full.to_arrow()["info"]


def test_a_table_is_more_than_a_small_sample_and_goes_in_small_batches(con, monkeypatch):
    create(con, "t", 10_000, {"x": normal("x")})
    batches = knobs.batches_handed_over(monkeypatch)
    fit(con, "m", "t", "budget := '12KB'")
    assert batches == [10_000]

    batches.clear()
    knobs.small_samples(monkeypatch, 3_000)
    knobs.small_batches(monkeypatch, 2_048)
    fit(con, "m", "t", "budget := '12KB'")
    assert sum(batches) > 10_000 and max(batches) <= 2_048


def test_a_stream_is_more_than_a_small_buffer(monkeypatch):
    stages = []
    knobs.small_samples(monkeypatch, 1_000)
    knobs.watching_python(monkeypatch, lambda stage, done: stages.append(stage))
    with knobs.brief_calibration():
        duckcube.fit(pa.table({"x": range(3_000)}).to_reader(500), budget="12KB", outliers=0)
    assert any(stage.startswith("adding rows") for stage in stages)


def test_an_empty_cache_has_no_model(shop, monkeypatch):
    one(shop, "SELECT approx_count('whole')")
    knobs.empty_cache(monkeypatch)
    read = knobs.models_read(monkeypatch)
    one(shop, "SELECT approx_count('whole')")
    assert read


def test_a_job_is_seen_in_memory_and_when_it_finishes(con, monkeypatch):
    create(con, "t", 100, {"x": "i"})
    seen, finished = [], knobs.jobs_finished(monkeypatch)
    knobs.before_step(monkeypatch, "shrinking", lambda: seen.append(knobs.jobs_in_memory()))
    rows(con, "FROM cube_fit('t', outliers := 0)")
    assert seen and all(seen) and finished


@knobs.needs_kernels
def test_the_twins_call_no_c_though_the_model_was_opened_with_it(shop, empty_cache, monkeypatch):
    calls = knobs.kernel_calls(monkeypatch)
    ask(shop, "count_bounds", "cube", ["price > 3"])
    assert calls
    calls.clear()
    with knobs.numpy_kernels():
        ask(shop, "count_bounds", "cube", ["price > 4"])
        fit(shop, "m", "few", "outliers := 0")
    assert not calls
