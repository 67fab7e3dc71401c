"""The C kernels that answer, against their NumPy twins, and against tables that are all wrong."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from referee import (
    brief_calibration,
    connect,
    create,
    normal,
    pick,
    random_conditions,
    sometimes_null,
    uniform,
)

from duckcube import native
from duckcube.ask import compiled
from duckcube.ask.crosstab import crosstab
from duckcube.ask.model import Model, Query
from duckcube.execute.scalars import answer, answer_single
from duckcube.expr.ranges import read_each
from duckcube.sql.crosstab import read_groups
from duckcube.storage import read_parts
from duckcube.values.boxes import Boxes, Spans, pack
from duckcube.values.scratch import UTC

pytestmark = pytest.mark.skipif(not native.kernels, reason=native.description)

COLUMNS = {
    "day": f"DATE '2023-01-01' + floor(400 * {uniform('day')})::INTEGER",
    "moment": f"day + to_minutes(floor(1440 * {uniform('moment')})::INTEGER)",
    "region": sometimes_null("region", pick("region", ["north", "south", "east", "west", ""])),
    "customer": f"'c' || floor(3000 * {uniform('customer')} ** 3)::INTEGER",  # too many to list
    "price": sometimes_null("price", f"(exp({normal('price')}) * month(day))::DECIMAL(38, 2)"),
    "cents": f"round(price::DOUBLE + {normal('cents')}, 2)",
    "single": f"round(10 * {normal('single')} - dayofweek(day), 1)::FLOAT",
    "ratio": f"CASE i % 50 WHEN 0 THEN 'nan' WHEN 1 THEN '-inf' ELSE {normal('ratio')} END",
    "wide": f"(floor(900 * {uniform('wide')})::HUGEINT - 400) * 100000000000000000000",
}
MEASURES = ["price", "cents", "single", "ratio", "wide"]
MODELS = {
    "plain": "FROM cube_fit('t', budget := '96KB', outliers := 60)",
    "gaussian": "FROM cube_fit('early', method := 'gaussian', clusters := 3, outliers := 9)",
    "exact": "FROM cube_fit('few')",
    "parts": "FROM cube_fit('early', budget := '24KB') UNION ALL FROM cube_fit('late', budget := '24KB')",
    "merged": "FROM cube_update('parts', 'few')",
}


@contextmanager
def twins():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "kernels", None)
        yield


@pytest.fixture(scope="module")
def fitted():
    """Each model's parts, and conditions on its columns."""
    with connect() as con, brief_calibration():
        create(con, "t", 20_000, COLUMNS)
        con.execute("""
            CREATE VIEW early AS FROM t WHERE day < '2023-03-01';
            CREATE VIEW late AS FROM t WHERE day > '2023-12-01';
            CREATE TABLE few AS FROM t LIMIT 300
        """)
        for name, sql in MODELS.items():
            con.execute(f"CREATE TABLE {name} AS {sql}")
        parts = {name: read_parts(con.table(name).to_arrow_table()) for name in MODELS}
        return parts, random_conditions(con, "t", 60, depth=3)


@pytest.fixture(scope="module", params=MODELS)
def pair(request, fitted):
    """One model over each kind of kernel, and the conditions as lists of boxes."""
    model = Model(fitted[0][request.param])
    with twins():
        twin = Model(model.parts)
    texts = fitted[1] if request.param == "plain" else fitted[1][:25]  # the twins are slow
    return model, twin, read_each(model.schema, pa.array(texts), "VARCHAR", UTC)


def assert_alike(found, expected):
    found, expected = np.ma.asarray(found), np.ma.asarray(expected)
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    size = np.abs(np.nan_to_num(expected.filled(0), posinf=0, neginf=0)).max(initial=0)
    np.testing.assert_allclose(found.filled(0), expected.filled(0), rtol=1e-9, atol=1e-12 * size)


def test_the_models_reach_every_branch(fitted):
    (plain,), (merged,) = fitted[0]["plain"], fitted[0]["merged"]
    assert len(plain.subclusters) > 256 and len(plain.subclusters) % 64  # several tiles, and part of a word
    assert plain.frames[3].unlisted and plain.frames[5].grid == 100 and plain.frames[6].grid == 10
    assert Model([plain]).tables.clustered[0].wide == {8} and merged.subclusters.blurred.any()


@pytest.mark.parametrize("measure", [None, *MEASURES])
def test_a_batch_and_its_bounds(pair, measure):
    model, twin, conditions = pair
    narrow = [condition for condition in conditions if not any(8 in box for box in condition)]
    for some in (conditions, narrow):
        boxes = pack(model.columns, some)
        for aggregate in ("sum", "avg") if measure else ("count",):
            assert_alike(
                *(answer(m, Query(m.schema, boxes).bounds_of(aggregate, measure, 0.9)) for m in (model, twin))
            )


@pytest.mark.parametrize("measure", [None, *MEASURES])
def test_a_single_condition(pair, measure):
    model, twin, conditions = pair
    for aggregate in ("sum", "avg") if measure else ("count",):
        found = [
            answer_single(model, Query(model.schema, condition).of(aggregate, measure))
            for condition in conditions
        ]
        masked = np.ma.MaskedArray([each or 0.0 for each in found], [each is None for each in found])
        batch = Query(twin.schema, pack(twin.columns, conditions))
        assert_alike(masked, answer(twin, batch.of(aggregate, measure)))


def test_most_single_conditions_need_no_array(fitted):
    model = Model(fitted[0]["parts"])
    for condition in read_each(model.schema, pa.array(fitted[1]), "VARCHAR", UTC):
        is_narrow = not any(8 in box for box in condition)
        assert (model.single_totals(condition, 4) is not None) == is_narrow


@pytest.mark.parametrize(
    "groups",
    [{"region": True}, {"day": "month", "region": True}, {"price": 20, "single": 10, "day": "quarter"}],
)
def test_a_cross_tab_and_its_bounds(pair, groups, monkeypatch):
    model, twin, _ = pair
    texts = pa.array(["true", "(price > 3 OR region IN ('east', '') OR cents < 1) AND customer <> 'c2999'"])
    grouped = read_groups(model, {name: pa.array([how]) for name, how in groups.items()}, UTC)
    for condition in read_each(model.schema, texts, "VARCHAR", UTC):
        boxes = pack(model.columns, [condition])
        expected_indices, expected = crosstab(twin, grouped, boxes, [4, 7], True, 0.5)
        for most_sparse in 0, 5_000:
            monkeypatch.setattr(compiled, "MOST_SPARSE_GROUPS", most_sparse)
            indices, figures = crosstab(model, grouped, boxes, [4, 7], True, 0.5)
            assert np.array_equal(indices, expected_indices) and len(indices[0])
            for found, wanted in zip(figures, expected, strict=True):
                assert_alike(found, wanted)


def test_a_stored_model_answers_alike():
    with connect() as con:
        path = Path(__file__).parent / "fixtures" / "format_1.parquet"
        parts = read_parts(con.read_parquet(str(path)).to_arrow_table())
        con.execute(f"CREATE TABLE t AS FROM cube_outliers('{path}')")
        texts = random_conditions(con, "t", 40, [c.name for c in parts[0].columns if c.name != "id"])
    model = Model(parts)
    with twins():
        twin = Model(parts)
    boxes = pack(model.columns, read_each(model.schema, pa.array(texts), "VARCHAR", UTC))
    assert_alike(
        *(answer(each, Query(each.schema, boxes).bounds_of("count", None, 0.95)) for each in (model, twin))
    )


def test_threads_may_be_the_first_to_ask_at_once(fitted):
    (expected, *models), texts = (Model(fitted[0]["plain"]) for _ in range(4)), pa.array(fitted[1])
    conditions = read_each(expected.schema, texts, "VARCHAR", UTC)

    def ask(model):
        return [
            answer_single(model, Query(model.schema, condition).of("sum", "price"))
            for condition in conditions
        ]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ask, [model for model in models for _ in range(4)])) == [ask(expected)] * 12


def scrambled(array, rng):
    """Of another size or type, or with wild values."""
    array = np.array(array)
    if (fate := rng.integers(8)) < 3:
        return [array.ravel()[:-1], array.astype(np.float32), np.repeat(array.ravel(), 2)[::2]][fate]
    wild = [0, -1, 1, 2, 300, 2**31 - 1] + ([np.nan, np.inf, -1e308] if array.dtype.kind == "f" else [])
    wild += [2**63 - 1, -(2**63)] if array.dtype == np.int64 else []
    if array.size:
        places = rng.integers(array.size, size=rng.choice([1, 3, array.size]))
        array.ravel()[places] = np.array(wild, dtype=object)[rng.integers(len(wild), size=len(places))]
    return array


def test_no_table_however_wrong_is_read_out_of_bounds(fitted):
    """A reader's check may have a gap, so C makes its own. The sanitizers are this test's other half."""
    rng, sound, outcomes = np.random.default_rng(0), Model(fitted[0]["parts"][:1]), set()
    texts = pa.array([text for text in fitted[1] if "wide" not in text][:12])
    conditions = read_each(sound.schema, texts, "VARCHAR", UTC)
    boxes = sound.finite(pack(sound.columns, conditions), 4)
    for _ in range(150):
        model, j = Model(sound.parts), int(rng.integers(8))
        column, outliers = model.tables.clustered[0].columns[j], model.tables.outliers.columns[j]
        vars(column).update(vars(sound.tables.clustered[0].columns[j]))
        frame = column.flat_frame
        name = rng.choice(
            [*frame._fields[5:], *frame._fields[5:], "shares", "occupied", "limits", "ranks", "distinct"]
        )
        if name in frame._fields:
            column.flat_frame = frame._replace(**{name: scrambled(getattr(frame, name), rng)})
        else:
            owner = outliers if name in ("ranks", "distinct") else column
            setattr(owner, name, scrambled(getattr(owner, name), rng))
        try:
            with np.errstate(all="ignore"):
                answer(model, Query(model.schema, boxes).bounds_of("avg", "price", 0.9))
                for condition in conditions:
                    model.single_totals(condition, 4)
            outcomes.add("answered")
        except (ValueError, IndexError):
            outcomes.add("refused")
    assert outcomes == {"answered", "refused"}


def test_no_totals_however_wrong_are_read_out_of_bounds(fitted):
    rng, model, outcomes = np.random.default_rng(2), Model(fitted[0]["plain"]), set()
    texts = pa.array([text for text in fitted[1] if "wide" not in text][:20])
    conditions, single = read_each(model.schema, texts, "VARCHAR", UTC), model._single
    outliers, (handle, (axes, recipe)) = single.handles

    def spoilt(fields):
        """With a few of its arrays and numbers changed, however deep they lie."""
        if isinstance(fields, tuple):
            return tuple(map(spoilt, fields))
        if rng.random() > 0.02 or not (isinstance(fields, np.ndarray) or type(fields) is int):
            return fields
        return scrambled(fields, rng) if isinstance(fields, np.ndarray) else int(rng.integers(-2, 9))

    for _ in range(60):
        single.handles = outliers, (handle, (spoilt(axes), lambda *key: spoilt(recipe(*key))))
        for condition in conditions:
            try:
                single(condition, 4)
                outcomes.add("answered")
            except ValueError:
                outcomes.add("refused")
    assert outcomes == {"answered", "refused"}


def test_no_boxes_however_wrong_are_read_out_of_bounds(fitted):
    rng, model, outcomes = np.random.default_rng(1), Model(fitted[0]["plain"]), set()
    (clustered,), day = model.clustered, model.parts[0].frames[0].low
    for _ in range(300):
        ends = rng.choice(day, (2, 9))
        fields = [np.sort(rng.integers(3, size=9)), *ends, np.array([True, False, True]), np.array([2, 0, 1])]
        place = rng.integers(len(fields))
        fields[place] = scrambled(fields[place], rng)
        others = Spans(np.arange(1), np.array([-(2**63)]), np.array([2**63 - 1]), np.array([False]))
        picks = {0: fields[4], 4: np.zeros(3, dtype=np.int64)}
        boxes = Boxes(3, np.arange(3), {0: Spans(*fields[:4]), 4: others}, picks)
        try:
            with np.errstate(all="ignore"):
                (
                    clustered.estimate(boxes, 4),
                    clustered.guarantee(boxes, 4),
                    clustered.error_terms(boxes, 4, np.zeros(3)),
                )
            outcomes.add("answered")
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {"answered", "refused"}
