"""DuckDB's exact answers, and what a model's answers must have in common with them."""

import re
from contextlib import contextmanager

import duckdb
import numpy as np
import pytest
from knobs import brief_calibration as brief_calibration

import duckcube

LABEL_TYPES = ("VARCHAR", "ENUM", "BOOLEAN", "UUID")
FIELDS = ("estimate", "low", "high", "at_least", "at_most")
EXACT_SQL = {
    "count": "count(*)",
    "sum": "sum({}::DOUBLE)",
    "avg": "avg({}::DOUBLE)",
    "variance": "variance({}::DOUBLE)",
    "stddev": "stddev({}::DOUBLE)",
    "median": "median({}::DOUBLE)",
    "min": "min({}::DOUBLE)",
    "max": "max({}::DOUBLE)",
}


_QUOTED = r"""\b[eE]'(?:[^'\\]|\\.)*'|'[^']*'|"[^"]*"|(?P<tag>\$[a-z]*\$).*?(?P=tag)|--[^\n]*"""


def sql_name(name):
    return '"' + name.replace('"', '""') + '"'


def sql_text(text):
    literal = "'" + text.replace("'", "''") + "'"
    return "(" + literal.replace("\0", "' || chr(0) || '") + ")" if "\0" in text else literal


def sql_texts(texts):
    return ", ".join(map(sql_text, texts))


def statements(script):
    """Without parsing them, which is for the DuckDB under test."""
    pieces = re.finditer(rf"(?:{_QUOTED}|[^;])+", script, re.DOTALL)
    return [piece[0].strip() for piece in pieces if re.sub(r"--.*", "", piece[0]).strip()]


def connect(database=":memory:", **options):
    con = duckdb.connect(database, **options)
    con.execute("SET threads = 1; SET TimeZone = 'UTC'")
    duckcube.register(con)
    return con


@contextmanager
def settings(con, *assignments):
    """Some are global, and would outlast the test's cursor."""
    try:
        yield con.execute(";".join(f"SET {each}" for each in assignments))
    finally:
        con.execute(";".join(f"RESET {each.split()[0]}" for each in assignments))


def duckdb_calls(monkeypatch, but=None):
    """Gives a list of the methods that are called from now on to run SQL, on any connection but that one."""
    called = []

    def noting(name, method):
        def call(con, *arguments, **options):
            if con is not but:
                called.append(name)
            return method(con, *arguments, **options)

        return call

    for name in ("execute", "sql", "query", "from_query", "from_arrow", "values", "sqltype"):
        method = getattr(duckdb.DuckDBPyConnection, name)
        monkeypatch.setattr(duckdb.DuckDBPyConnection, name, noting(name, method))
    return called


def rows(con, sql, parameters=None):
    return con.execute(sql, parameters).fetchall()


def one(con, sql, parameters=None):
    """The only row, or its only value."""
    (row,) = rows(con, sql, parameters)
    return row[0] if len(row) == 1 else row


def refusal(con, sql, parameters=None):
    """The statement's error, which must be one line of ours with a cause and then a remedy."""
    with pytest.raises(duckdb.Error) as caught:
        rows(con, sql, parameters)
    message = str(caught.value).partition("\n\nLINE ")[0]  # DuckDB may add where it was raised
    assert "\n" not in message and "Python" not in message and "__duckcube" not in message, message
    assert message.endswith(".") and ". " in message, message
    return message


def python_refusal(call, *arguments, **options):
    """The same for a call from Python."""
    with pytest.raises(duckcube.CubeError) as caught:
        call(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def uniform(salt):
    """SQL for a number in (0, 1) that depends on the column `i`, alike in every version of DuckDB."""
    return f"((md5_number_lower(i || ' {salt}') % 1000003 + 0.5) / 1000003)::DOUBLE"


def normal(salt):
    return f"(sqrt(-2 * ln({uniform(salt)})) * cos(2 * pi() * {uniform(f'{salt} angle')}))"


def pick(salt, values):
    """SQL for one of these texts, the earlier ones more often."""
    return f"[{', '.join(map(sql_text, values))}][1 + floor({uniform(salt)} ** 2 * {len(values)})::INTEGER]"


def sometimes_null(salt, value, share=0.1):
    return f"CASE WHEN {uniform(f'{salt} null')} > {share} THEN {value} END"


def create(con, table, count, columns):
    """From SQL for each column, which may use the row number `i` and the columns before it."""
    selected = ", ".join(f"{sql} AS {sql_name(name)}" for name, sql in columns.items())
    con.execute(f"CREATE OR REPLACE TABLE {table} AS SELECT {selected} FROM range({count}) AS numbers(i)")


def fit(con, model, source, arguments=""):
    con.execute(
        f"CREATE OR REPLACE TABLE {model} AS FROM cube_fit({sql_text(source)}{arguments and ', '}{arguments})"
    )


def parquet_bytes(con, table, folder):
    path = folder / "measured.parquet"
    con.execute(f"COPY {table} TO '{path}' (FORMAT parquet, COMPRESSION zstd)")
    return path.stat().st_size


def random_conditions(con, table, count, columns=None, seed=0, depth=2):
    """Conditions with AND, OR and NOT that compare columns with their own values."""
    rng = np.random.default_rng(seed)
    types = {name: sql_type for name, sql_type, *_ in rows(con, f"DESCRIBE {table}")}
    names = list(columns or types)
    lists = one(
        con, f"SELECT [{', '.join(f'list({sql_name(name)}::VARCHAR)' for name in names)}] FROM {table}"
    )
    values = {
        name: [v for v in found or () if v is not None] for name, found in zip(names, lists, strict=True)
    }

    def test():
        name = names[rng.integers(len(names))]
        if not values[name] or rng.random() < 0.1:
            return f"{sql_name(name)} IS {rng.choice(['', 'NOT '])}NULL"
        is_label = types[name].partition("(")[0] in LABEL_TYPES
        a, b = (
            sql_text(values[name][k]) + ("" if is_label else f"::{types[name]}")
            for k in rng.integers(len(values[name]), size=2)
        )
        forms = [f"= {a}", f"<> {a}", f"IN ({a}, {b})"]
        forms += [] if is_label else [f"< {a}", f"<= {a}", f"> {a}", f">= {a}", f"BETWEEN {a} AND {b}"] * 2
        return f"{sql_name(name)} {forms[rng.integers(len(forms))]}"

    def condition(levels):
        if not levels or rng.random() < 0.2:
            return test()
        joined = f"({condition(levels - 1)} {rng.choice(['AND', 'AND', 'OR'])} {condition(levels - 1)})"
        return f"NOT {joined}" if rng.random() < 0.2 else joined

    return ["true", "false", *(condition(depth) for _ in range(count - 2))]


def exact(con, table, conditions, aggregate):
    """The value of an aggregate, given as SQL, under each condition."""
    hits = f"SELECT *, unnest([{', '.join(conditions)}]) AS _hit, unnest(range({len(conditions)})) AS _place"
    found = dict(rows(con, f"SELECT _place, {aggregate} FROM ({hits} FROM {table}) WHERE _hit GROUP BY 1"))
    nothing = one(con, f"SELECT {aggregate} FROM {table} WHERE false")
    return [found.get(place, nothing) for place in range(len(conditions))]


def ask(con, function, model, conditions, *arguments):
    """The function's answer under each condition, asked as one batch."""
    call = ", ".join(
        [sql_text(model), "condition", *(sql_text(a) if isinstance(a, str) else str(a) for a in arguments)]
    )
    asked = "SELECT unnest($1::VARCHAR[]) AS condition, generate_subscripts($1::VARCHAR[], 1) AS place"
    return [
        a
        for (a,) in rows(
            con, f"SELECT approx_{function}({call}) FROM ({asked}) ORDER BY place ASC", [conditions]
        )
    ]


def close(expected, slack=0.0):
    if isinstance(expected, list | tuple):
        return type(expected)(close(each, slack) for each in expected)
    is_figure = isinstance(expected, float | np.ndarray)
    return pytest.approx(expected, rel=1e-9, abs=slack, nan_ok=True) if is_figure else expected


def rounding(con, table, measure):
    """What adding up the measure's values as doubles may lose."""
    size = f"abs({sql_name(measure)}::DOUBLE)"
    return one(con, f"SELECT coalesce(sum({size} * 1e-13), 0) FROM {table} WHERE isfinite({size})")


def assert_exact(con, model, table, conditions, measure=None, functions=("sum", "avg")):
    """COUNT, or else these functions of the measure, is DuckDB's answer."""
    arguments, slack = ([measure], rounding(con, table, measure)) if measure else ([], 0)
    for function in functions if measure else ("count",):
        truths = exact(con, table, conditions, EXACT_SQL[function].format(sql_name(measure or "")))
        answers = ask(con, function, model, conditions, *arguments)
        assert answers == close(truths, slack), (function, measure, conditions, truths, answers)


def assert_bounded(con, model, table, conditions, measure=None):
    """COUNT, or else the measure's SUM and AVG, lies within its bounds. Returns the truths and answers."""
    arguments, slack = ([measure], rounding(con, table, measure)) if measure else ([], 0)
    for function in ("sum", "avg") if measure else ("count",):
        truths = exact(con, table, conditions, EXACT_SQL[function].format(sql_name(measure or "")))
        answers = ask(con, f"{function}_bounds", model, conditions, *arguments)
        for condition, truth, answer in zip(conditions, truths, answers, strict=True):
            assert holds(answer, truth, slack), (function, measure, condition, truth, answer)
    return truths, answers


def holds(answer, truth, slack=0.0):
    """Whether the five figures are in order and the truth is within the outer two. NaN is greatest."""
    estimate, low, high, at_least, at_most = (answer[field] for field in FIELDS)
    if at_least is None:
        return truth is None and all(figure is None for figure in answer.values())
    inner = [] if estimate is None else [low, estimate, high]
    known = [] if truth is None else [truth]
    return _ascending([at_least, *inner, at_most]) and _ascending([at_least - slack, *known, at_most + slack])


def _ascending(figures):
    return np.array_equal(np.sort(figures), figures, equal_nan=True)
