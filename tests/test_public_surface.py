"""What users may rely on. Adding to these lists is a promise; changing or removing an entry breaks one."""

import inspect
import re
from pathlib import Path

import pytest
from knobs import commands
from referee import python_refusal

import duckcube

ROOT = Path(__file__).parents[1]

FIT = (
    "budget measure categorical weights outliers method covariance algorithm clusters "
    "tile_points tile_accuracy tile_percentage part seed totals derive queries part_by"
)
READ = (
    "encoding delimiter skip header_rows decimal date_order total_rows null types "
    "sheet last_line ragged_rows quotes"
)

SQL = {
    "approx_count": "model ranges",
    **{
        f"approx_{name}": "model ranges measure"
        for name in ("sum", "avg", "variance", "stddev", "median", "min", "max")
    },
    "approx_percentile": "model ranges measure fraction",
    "approx_percentiles": "model ranges measure fractions",
    "approx_count_bounds": "model ranges confidence",
    "approx_sum_bounds": "model ranges measure confidence",
    "approx_avg_bounds": "model ranges measure confidence",
    "approx_crosstab": "model groups ranges measures bounds min_count",
    "cube_open": "model",
    "cube_count": "handle ranges",
    **dict.fromkeys(["cube_sum", "cube_avg"], "handle ranges measure"),
    "cube_fit": f"source cols {FIT}",
    "cube_update": "model new_rows part repeat budget",
    "cube_refresh": "model source",
    "cube_check": "model source",
    "cube_audit": "model source queries",
    "approx_query": "query models fallback max_error bounds stale",
    "cube_explain": "query models max_error fallback bounds stale",
    **dict.fromkeys(["cube_info", "cube_columns", "cube_clusters", "cube_outliers", "cube_totals"], "model"),
    "cube_queries": "model",
}
PYTHON = {
    "Cube": None,
    "CubeError": None,
    "CubeWarning": None,
    "connect": "(*arguments, **options)",
    "register": "(con)",
    "install": "(con)",
    "load": "(path_or_table, con=None)",
    "query": "(con, sql, models, params=None, *, fallback=None, max_error=0.05, bounds=False, stale=False)",
    "fit": (
        "(data, cols=None, *, budget=None, measure=None, categorical=(), weights=None, outliers=None, "
        "method='histogram', covariance=None, algorithm='em', clusters=None, tile_points=None, "
        "tile_accuracy=None, tile_percentage=None, part=None, seed=0, totals=None, derive=None, "
        "queries=None, part_by=None, progress=None, client=None, **read_options)"
    ),
}
CUBE = {
    "count": "(self, ranges=None, *, bounds=False, confidence=None)",
    "sum": "(self, ranges=None, measure=None, *, bounds=False, confidence=None)",
    "avg": "(self, ranges=None, measure=None, *, bounds=False, confidence=None)",
    **dict.fromkeys(["median", "min", "max", "stddev"], "(self, ranges=None, measure=None)"),
    "percentile": "(self, ranges=None, measure=None, fraction=None)",
    "info": "(self)",
    "check": "(self, source, *, progress=None, **read_options)",
    "crosstab": "(self, groups, ranges=None, measures=(), bounds=False, min_count=0.5)",
    "query": "(self, sql, params=None, *, table=None, max_error=0.05, bounds=False, stale=False)",
    "update": "(self, new_rows, *, part=None, progress=None, repeat=False, budget=None, **read_options)",
    "refresh": "(self, data, *, progress=None, **read_options)",
    "save": "(self, path)",
    "to_arrow": "(self)",
    "plot": (
        "(self, x, y=None, ranges=None, *, ax=None, sum=None, avg=None, bucket=None, "
        "clusters=False, outliers=False)"
    ),
}


def flags(names):
    return " ".join("--" + name.replace("_", "-") for name in names.split())


COMMANDS = {
    "demo": "",
    "fit": f"sources -o --output --cols {flags(FIT)} {flags(READ)} --scheduler",
    "query": (
        "model condition --measure --by --bounds --sort --limit --sql --table --max-error --stale "
        "--json --csv --guard-formulas --raw-csv"
    ),
    "refresh": f"model sources {flags(READ)}",
    "info": "model --json --csv --guard-formulas --raw-csv",
    "check": f"model sources {flags(READ)} --json --csv --guard-formulas --raw-csv",
    "install": "database",
    "duckdb": "arguments",
    "extension": "",
    "shell": "file -c --command -f --script --read-only --json --csv --guard-formulas --raw-csv",
}


def signature(value):
    if inspect.isclass(value):
        return None
    parameters = inspect.signature(value).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def test_sql_functions(con):
    found = con.execute("""
        SELECT function_name, array_to_string(parameters, ' ') FROM duckdb_functions()
        WHERE database_name = 'temp' AND NOT starts_with(function_name, '__duckcube')
    """)
    assert dict(found.fetchall()) == SQL


def test_python_names():
    assert {name: signature(getattr(duckcube, name)) for name in duckcube.__all__} == PYTHON
    assert {name: signature(value) for name, value in vars(duckcube.Cube).items() if name[0] != "_"} == CUBE


def test_reading_options():
    listed = python_refusal(duckcube.fit, "sales.csv", no_such_option=1).partition("for a file")[2]
    assert re.findall(r"\w+", listed) == READ.split()


def test_commands_and_flags():
    found = {
        name: " ".join(spelling for parameter in command.params for spelling in parameter.opts)
        for name, command in commands().items()
        if not command.hidden
    }
    assert found == COMMANDS


def parameter_names(signatures):
    return set(re.findall(r"(?:\(|, )\**(\w+)", " ".join(filter(None, signatures)))) - {"self"}


MENTIONS = {
    "sql": {*SQL, *" ".join(SQL.values()).split()},
    "python": {*PYTHON, *CUBE, *parameter_names([*PYTHON.values(), *CUBE.values()])},
    "command line": {
        *(f"duckcube {name}" for name in COMMANDS),
        *(word for word in " ".join(COMMANDS.values()).split() if word.startswith("-")),
    },
}


@pytest.mark.parametrize("kind", MENTIONS)
def test_everything_is_documented(kind):
    text = "\n".join(
        page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
    )
    missing = sorted(name for name in MENTIONS[kind] if not re.search(rf"(?<![\w-]){name}(?![\w-])", text))
    assert not missing, f"README.md and docs/ never mention {', '.join(missing)}"
