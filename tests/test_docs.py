"""Every example in README.md and docs/ runs: a page's fences in order, in a folder of its own.

A page starts with `con`, its table `flights`, their model `cube`, and flights.parquet and flights.csv.
"""

import doctest
import importlib
import os
import re
import shutil
import subprocess
import sysconfig
import textwrap
from pathlib import Path

import duckdb
import knobs
import pytest
from real_shell import needs_extension
from referee import close, create, normal, one, pick, sometimes_null, statements, uniform

import duckcube

ROOT = Path(__file__).parents[1]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
SET_UP = re.compile(
    r"^\s*(?:git clone .*|cd duckcube\b.*|make\b.*|(?:\S*python3? -m |uv |\S*/)?pip .*)$", re.M
)
FILES = ("yaml", "jinja")  # each is written to the path in its first line's comment
RUN = ("sql", "python", "sh", "bash", "console", *FILES)

MILES = {"ORD": 730, "ATL": 760, "LAX": 2470, "BOS": 190, "MCO": 945, "SFO": 2580, "MIA": 1090, "SEA": 2410}
FLIGHTS = {
    "date": f"DATE '2013-01-01' + floor(365 * {uniform('date')})::INTEGER",
    "origin": pick("origin", ["EWR", "JFK", "LGA"]),
    "dest": pick("dest", list(MILES)),
    "carrier": pick("carrier", ["UA", "B6", "EV", "DL", "AA", "MQ", "US", "WN"]),
    "distance": f"(MAP {MILES}[dest] + 10 * (origin = 'JFK')::INTEGER)::INTEGER",
    "air_time": sometimes_null("air_time", f"(20 + distance / 8 * exp({normal('wind')} / 12))::INTEGER"),
    "dep_delay": sometimes_null("dep_delay", f"(12 * exp(1.1 * {normal('late')}) - 12)::INTEGER"),
    "arr_delay": f"(dep_delay - 5 + 15 * {normal('arrival')})::INTEGER",
}


def fences(page):
    """(language, line, code) for each."""
    text = page.read_text(encoding="utf-8")
    return [
        (found[2], text.count("\n", 0, found.start()) + 2, textwrap.dedent(found[3]))
        for found in FENCE.finditer(text)
        if found[2] in RUN
    ]


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if fences(page)]
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("duckcube/**/*.py")) if ">>> " in path.read_text("utf-8")]


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    with duckdb.connect(folder / "flights.duckdb") as con:
        duckcube.register(con)
        create(con, "flights", 120_000, FLIGHTS)
        con.execute("CREATE TABLE cube AS FROM cube_fit('flights', budget := '32KB', measure := 'distance')")
        con.table("flights").write_parquet(str(folder / "flights.parquet"))
        con.table("flights").write_csv(str(folder / "flights.csv"))
    return folder


@pytest.fixture
def con(prepared):
    with duckdb.connect() as con:
        duckcube.register(con)
        con.execute(f"ATTACH '{prepared}/flights.duckdb' AS stored (READ_ONLY)")
        con.execute("CREATE TABLE flights AS FROM stored.flights; CREATE TABLE cube AS FROM stored.cube")
        con.execute("DETACH stored")
        yield con


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, prepared, con, tmp_path, monkeypatch):
    if page.name == "shell.md":
        needs_extension()
        monkeypatch.setenv("HOME", str(tmp_path))  # for a ~/.duckdbrc
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    for name in ("flights.parquet", "flights.csv"):
        shutil.copy(prepared / name, name)
    shutil.copytree(ROOT / "sql_examples", "sql_examples")
    names = {"con": con, "duckdb": duckdb, "duckcube": duckcube, "__name__": "__main__"}
    for language, line, code in fences(page):
        try:
            if language == "python":
                exec(compile("\n" * (line - 1) + code, str(page), "exec"), names)
            elif language == "sql":
                for statement in statements(code):
                    names["con"].execute(statement).fetchall()
            elif language in FILES:
                path = Path(code.splitlines()[0].split()[1])
                path.parent.mkdir(exist_ok=True)
                path.write_text(code, encoding="utf-8")
            else:
                run_commands(commands_of_session(code) if language == "console" else code)
        except Exception as error:
            error.add_note(f"in the example at {page.name}:{line}")
            raise


def test_the_walk_through_the_code_names_what_is_there():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    for name, path in re.findall(r"(?:`(\w+)` (?:in|\|) )?`([\w/]+(?:/|\.(?:py|sql|md|c|h)))`", text):
        (found,) = [root / path for root in (ROOT, ROOT / "duckcube") if (root / path).exists()]
        assert not name or re.search(rf"(?m)(?:def |class |MACRO |^){name}\b", found.read_text("utf-8")), name


def test_the_patents_claims_name_tests_and_files_that_are_there():
    text = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").glob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", text))
    assert len(named) > 30 and named <= set(re.findall(r"def (test_\w+)", tests))
    for path in re.findall(r"`([\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "duckcube" / path).exists(), path


def contributed(name):
    """An instance of a class in one of CONTRIBUTING.md's examples."""
    (code,), names = [code for *_, code in fences(ROOT / "CONTRIBUTING.md") if f"class {name}(" in code], {}
    exec(code, names)
    return names[name]()


def test_an_aggregate_is_added_as_contributing_says(con, monkeypatch):
    knobs.list_first(monkeypatch, "AGGREGATE_KINDS", contributed("StandardError"))
    con.execute("CREATE TABLE few AS FROM flights LIMIT 500; CREATE TABLE whole AS FROM cube_fit('few')")
    query = "SELECT sem(air_time) AS v FROM {} WHERE origin = 'JFK'"
    asking = "FROM approx_query(?, ?, fallback := false, bounds := true)"
    assert one(con, asking, [query.format("few"), "whole"])[0] == close(one(con, query.format("few")))
    _, low, high = one(con, asking, [query.format("flights"), "cube"])
    assert low < one(con, query.format("flights")) < high


def test_a_summary_is_added_as_contributing_says(con, monkeypatch):
    knobs.list_first(monkeypatch, "SUMMARIES", contributed("RowCount"))
    con.execute("CREATE TABLE some_flights AS FROM flights LIMIT 9000")
    with knobs.brief_calibration():
        con.execute("CREATE TABLE fitted AS FROM cube_fit('some_flights', budget := '16KB')")
        con.execute("CREATE TABLE grown AS FROM cube_update('cube', 'some_flights')")
    for model, count in (("fitted", 9_000), ("grown", 129_000)):
        assert one(con, f"SELECT n FROM {model} WHERE kind = 'row count'") == count
        assert one(con, f"FROM approx_query('SELECT count(*) FROM gone', '{model}')") == count


def commands_of_session(session):
    """What follows each `$ `, with its continued lines. The rest is output."""
    return "\n".join(re.findall(r"^\$ ((?:.*\\\n)*.*)", session, re.MULTILINE))


def run_commands(script):
    command = ["bash", "-e", "-o", "pipefail", "-c", SET_UP.sub("", script)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_docstring(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
