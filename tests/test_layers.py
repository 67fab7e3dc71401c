"""Dependencies point one way, the numerical core knows nothing of DuckDB, and a class's name is its own."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SUMMARIES = ["learn", "mixture", "histogram", "gaussian", "rollups", "summaries"]
CORE = ["native", "model", *SUMMARIES, "storage", "ask", "audit", "fitting"]
WAYS_IN = ["files", "sql", "extension", "api", "dbt", "cli", "__main__"]
LAYERS = ["values", *CORE, "expr", "execute", "plan", *WAYS_IN]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted(ROOT.glob("duckcube/**/*.py"))
    if path != ROOT / "duckcube" / "__init__.py"  # which only names what is public
}


def imported(module):
    """Wherever the import stands: in a function, or for type checking, too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def layer_of(module):
    return module.split(".")[1]


@pytest.mark.parametrize("module", TREES)
def test_a_module_imports_only_from_earlier_layers(module):
    for other in imported(module):
        assert other != "duckdb" or layer_of(module) not in CORE
        if other in TREES:
            assert LAYERS.index(layer_of(other)) <= LAYERS.index(layer_of(module)), other
        assert other != "duckcube" or layer_of(module) in ("dbt", "cli")


def test_there_is_no_import_circle():
    order = TopologicalSorter({module: TREES.keys() & imported(module) for module in TREES}).static_order()
    assert set(order) == set(TREES)


def test_no_class_name_occurs_twice():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_contributing_lists_the_layers_in_their_order():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    rows = [line.split("|")[1] for line in text.splitlines() if line.startswith("| `")]
    listed = [name.strip(" `/").removesuffix(".py") for row in rows for name in row.split(",")]
    assert listed[: len(LAYERS) - 1] == LAYERS[:-1]
