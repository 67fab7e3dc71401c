"""The C kernels that answer, against their NumPy twins, and against tables that are all wrong."""

import json
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import knobs
import numpy as np
import pyarrow as pa
import pytest
from knobs import brief_calibration
from referee import ask, connect, create, normal, pick, random_conditions, rows, sometimes_null, uniform

import duckcube

pytestmark = knobs.needs_kernels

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


@pytest.fixture(scope="module")
def fitted():
    """A connection with the MODELS, and conditions on their columns."""
    with connect() as con, brief_calibration():
        create(con, "t", 20_000, COLUMNS)
        con.execute("""
            CREATE VIEW early AS FROM t WHERE day < '2023-03-01';
            CREATE VIEW late AS FROM t WHERE day > '2023-12-01';
            CREATE TABLE few AS FROM t LIMIT 300
        """)
        for name, sql in MODELS.items():
            con.execute(f"CREATE TABLE {name} AS {sql}")
        yield con, random_conditions(con, "t", 60, depth=3)


class Asked:
    """One model over each kind of kernel. The twins are slow, so they answer each question once."""

    def __init__(self, con, model, conditions):
        self.con, self.model, self.conditions = con, model, conditions
        self.cube, self.twin = duckcube.load(model, con), by_twins(duckcube.load, model, con)
        self.expected = cache(lambda *question: by_twins(self.bounds, conditions, *question))

    def bounds(self, conditions, function, *measure):
        return ask(self.con, f"{function}_bounds", self.model, conditions, *measure, 0.9)


@pytest.fixture(scope="module", params=MODELS)
def asked(request, fitted):
    con, conditions = fitted
    return Asked(con, request.param, conditions if request.param == "plain" else conditions[:25])


def questions(measure):
    return [("sum", measure), ("avg", measure)] if measure else [("count",)]


def by_twins(function, *arguments):
    with knobs.numpy_kernels():
        return function(*arguments)


def figures(answers):
    """Numbers, or STRUCTs of them, as an array that is masked where they are NULL."""
    array = answers if isinstance(answers, pa.ChunkedArray) else pa.array(answers)
    fields = [each.cast(pa.float64()) for each in (array.flatten() if array.type.num_fields else [array])]
    return np.ma.MaskedArray(
        [np.asarray(each) for each in fields], [np.asarray(each.is_null()) for each in fields]
    )


def assert_alike(found, expected):
    found, expected = figures(found), figures(expected)
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    size = np.abs(np.nan_to_num(expected.filled(0), posinf=0, neginf=0)).max(initial=0)
    np.testing.assert_allclose(found.filled(0), expected.filled(0), rtol=1e-9, atol=1e-12 * size)


def kernel_names(calls):
    names = [call.kernel.__name__ for call in calls]
    calls.clear()
    return names


def test_the_models_reach_every_branch(fitted):
    con, _ = fitted
    ((subclusters,),) = rows(con, "SELECT subclusters FROM cube_info('plain')")
    assert subclusters > 256 and subclusters % 64  # several tiles, and part of a word
    columns = [
        json.loads(info) for (info,) in rows(con, "SELECT info FROM plain WHERE kind = 'column' ORDER BY id")
    ]
    assert columns[3]["unlisted"] and columns[5]["grid"] == 100 and columns[6]["grid"] == 10
    assert rows(con, "FROM merged WHERE kind = 'subcluster' AND info LIKE '%blurred%'")


@pytest.mark.parametrize("measure", [None, *MEASURES])
def test_a_batch_and_its_bounds(asked, measure):
    narrow = [condition for condition in asked.conditions if "wide" not in condition]
    for question in questions(measure):
        expected = dict(zip(asked.conditions, asked.expected(*question), strict=True))
        for some in (asked.conditions, narrow):
            assert_alike(asked.bounds(some, *question), [expected[condition] for condition in some])


@pytest.mark.parametrize("measure", [None, *MEASURES])
def test_a_single_condition(asked, measure):
    for function, *measures in questions(measure):
        found = [getattr(asked.cube, function)(condition, *measures) for condition in asked.conditions]
        assert_alike(found, [bounds["estimate"] for bounds in asked.expected(function, *measures)])


def test_most_single_conditions_are_one_call_of_c(fitted, monkeypatch):
    """Only keys beyond 64 bits are not. The measure is of a 128-bit type, but its values are small."""
    (con, conditions), calls = fitted, knobs.kernel_calls(monkeypatch)
    cube, narrow = duckcube.load("parts", con), [each for each in conditions if "wide" not in each]
    calls.clear()
    for condition in narrow:
        cube.sum(condition, "price")
    assert kernel_names(calls) == ["totals"] * len(narrow)
    cube.sum("wide > 0", "price")
    assert "totals" not in kernel_names(calls)


@pytest.mark.parametrize("sql_type", ["HUGEINT", "UHUGEINT", "UBIGINT", "DECIMAL(38,2)"])
def test_small_values_of_wide_types_are_answered_in_c(fitted, sql_type, monkeypatch):
    calls = knobs.kernel_calls(monkeypatch)
    cube = duckcube.fit(fitted[0].sql(f"SELECT unnest([5, NULL])::{sql_type} AS x"))
    assert cube.sum({"x": {"gt": 1}}) == 5 and kernel_names(calls)[-1] == "totals"


@pytest.mark.parametrize(
    "groups",
    [{"region": True}, {"day": "month", "region": True}, {"price": 20, "single": 10, "day": "quarter"}],
)
def test_a_cross_tab_and_its_bounds(asked, groups, monkeypatch):
    cube, twin = asked.cube, asked.twin
    for condition in ("true", "(price > 3 OR region IN ('east', '') OR cents < 1) AND customer <> 'c2999'"):
        arguments = groups, condition, ["price", "ratio"], True
        expected = by_twins(twin.crosstab, *arguments)
        for most_sparse in 0, 5_000:
            knobs.most_sparse_groups(monkeypatch, most_sparse)
            found = cube.crosstab(*arguments)
            assert found.select(list(groups)) == expected.select(list(groups)) and len(found)
            for name in found.column_names[len(groups) :]:
                assert_alike(found[name], expected[name])


def test_a_large_cross_tab_is_estimated_by_numpy(fitted, monkeypatch):
    calls, estimates = knobs.kernel_calls(monkeypatch), []
    for most_sparse in 0, 5_000:
        knobs.most_sparse_groups(monkeypatch, most_sparse)
        duckcube.load("plain", fitted[0]).crosstab({"price": 20, "single": 10})
        estimates.append(kernel_names(calls).count("estimate"))
    assert estimates[0] < estimates[1]


def test_a_stored_model_answers_alike(fitted):
    con, path = fitted[0], str(Path(__file__).parent / "fixtures" / "format_1.parquet")
    con.execute(f"CREATE TABLE kept AS SELECT * EXCLUDE (id) FROM cube_outliers('{path}')")
    arguments = con, "count_bounds", path, random_conditions(con, "kept", 40)
    assert_alike(ask(*arguments), by_twins(ask, *arguments))


def test_threads_may_be_the_first_to_ask_at_once(fitted):
    con, conditions = fitted
    expected, *cubes = (duckcube.load("plain", con) for _ in range(4))

    def sums(cube):
        return [cube.sum(condition, "price") for condition in conditions]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(sums, [cube for cube in cubes for _ in range(4)])) == [sums(expected)] * 12


def scrambled(array, rng):
    """Of another size or type, or with wild values."""
    array = np.array(array)
    if (fate := rng.integers(8)) < 3:
        with np.errstate(over="ignore"):
            return [array.ravel()[:-1], array.astype(np.float32), np.repeat(array.ravel(), 2)[::2]][fate]
    wild = [0, -1, 1, 2, 300, 2**31 - 1] + ([np.nan, np.inf, -1e308] if array.dtype.kind == "f" else [])
    wild += [2**63 - 1, -(2**63)] if array.dtype == np.int64 else []
    if array.size:
        places = rng.integers(array.size, size=rng.choice([1, 3, array.size]))
        array.ravel()[places] = np.array(wild, dtype=object)[rng.integers(len(wild), size=len(places))]
    return array


class Spoiler:
    """Repeats recorded calls with a few arrays and numbers changed, however deep they lie."""

    def __init__(self, calls, seed):
        self.rng = np.random.default_rng(seed)
        self.makers = {id(call.result): call for call in calls if type(call.result).__name__ == "PyCapsule"}

    def call_again(self, call):
        self.chance, self.spoils_tables = self.rng.choice([0.005, 0.02, 0.1]), self.rng.random() < 0.5
        call.kernel(*self.spoilt(call.arguments))

    def spoilt(self, value):
        if maker := self.makers.get(id(value)):  # tables that C has checked already
            return maker.kernel(*self.spoilt(maker.arguments)) if self.spoils_tables else value
        if isinstance(value, tuple | list):
            return getattr(type(value), "_make", type(value))(map(self.spoilt, value))
        if isinstance(value, np.ndarray):
            return scrambled(value, self.rng) if self.rng.random() < self.chance else value
        if type(value) is int:
            return int(self.rng.integers(-2, 9)) if self.rng.random() < self.chance else value
        if callable(value):
            return lambda *arguments: self.spoilt(value(*arguments))
        return SpoiltFields(value, self) if hasattr(value, "__dict__") else value


class SpoiltFields:
    def __init__(self, real, spoiler):
        self._real, self._spoiler = real, spoiler

    def __getattr__(self, name):
        setattr(self, name, self._spoiler.spoilt(getattr(self._real, name)))
        return vars(self)[name]


@pytest.mark.parametrize("model", ["plain", "parts"])
def test_no_arguments_however_wrong_are_read_out_of_bounds(fitted, model, monkeypatch):
    """A reader's check may have a gap, so C makes its own. The sanitizers are this test's other half."""
    (con, conditions), calls = fitted, knobs.kernel_calls(monkeypatch)
    cube = duckcube.load(model, con)
    for condition in [each for each in conditions if "wide" not in each][:20]:
        cube.sum(condition, "price")
        cube.avg(condition, "price", bounds=True)
    cube.avg({"cents": [np.arange(9), 12], "region": "north"}, "price", bounds=True)
    cube.crosstab({"day": "quarter", "single": 20}, "cents > 1", ["price"], bounds=True)

    spoiler, by_kernel = Spoiler(calls, seed=0), defaultdict(list)
    for call in calls:
        if id(call.result) not in spoiler.makers:
            by_kernel[call.kernel.__name__].append(call)
    assert len(by_kernel) >= 4
    for name, own in by_kernel.items():
        outcomes = set()
        for turn in range(1_200 if name == "totals" else 400):
            try:
                # The last is the cross-tab's.
                spoiler.call_again(own[-1 if turn % 4 == 0 else spoiler.rng.integers(len(own))])
                outcomes.add("answered")
            except ValueError:
                outcomes.add("refused")
            except (AssertionError, LookupError):
                pass  # from Python, which C asked for a table that the column cannot have
        assert outcomes == {"answered", "refused"}, name
