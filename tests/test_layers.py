"""Dependencies point one way, and the numerical core knows nothing of DuckDB."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "duckcube"
CORE = [
    "values",
    "model",
    "ask",
    "fit",
    "update",
    "workload",
    "calibrate",
    "build",
    "stream",
    "check",
    "look",
]
LAYERS = [*CORE, "files", "sql", "api", "dbt", "cli", "__init__", "__main__"]
APART = {("fit", "ask"), ("update", "ask")}  # fitting and asking meet only in the model
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_a_module_imports_only_from_earlier_layers(path):
    layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    for package, *names in imported(path):
        assert package != "duckdb" or layer not in CORE
        if package == "duckcube":
            assert names[0] in LAYERS[: LAYERS.index(layer) + 1] and (layer, names[0]) not in APART, names
