"""Dependencies point one way, and the numerical core knows nothing of DuckDB."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "duckcube"
CORE = ["values", "model", "native", "ask", "learn", "gaussian", "evaluate"]
LAYERS = [
    *CORE,
    "parse",
    "cells",
    "rewrite",
    "files",
    "sql",
    "extension",
    "api",
    "dbt",
    "cli",
    "__init__",
    "__main__",
]
APART = {("learn", "ask")}  # fitting and asking meet only in the model, and in a Method
# The modules that put later layers to work.
LOOKING_AHEAD = {
    "model/method": {"ask", "learn", "gaussian"},
    "learn/histogram/method": {"ask"},
    "learn/assemble": {"gaussian"},  # for the histogram test, which any cluster takes
    "learn/pipeline": {"evaluate"},  # to calibrate
}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_a_module_imports_only_from_earlier_layers(path):
    module = path.relative_to(PACKAGE).with_suffix("")
    layer = module.parts[0]
    for package, *names in imported(path):
        assert package != "duckdb" or layer not in CORE
        if package == "duckcube" and names[0] not in LOOKING_AHEAD.get(module.as_posix(), ()):
            assert names[0] in LAYERS[: LAYERS.index(layer) + 1] and (layer, names[0]) not in APART, names


def test_only_a_method_knows_which_it_is():
    tests = re.compile(
        r"""[=!]= ?["'](gaussian|histogram)["']|method\.name ?([=!]=|in )|\b(Gaussians|Histograms)\("""
    )
    knowing = {
        path.relative_to(PACKAGE).as_posix() for path in MODULES if tests.search(path.read_text("utf-8"))
    }
    assert knowing == {"model/method.py"}
