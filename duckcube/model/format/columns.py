"""What a model says of a column itself, as the fields of a JSON object."""

from typing import Any

from duckcube.values.column import Column, Derivation


def declaration(column: Column) -> dict[str, Any]:
    """Without the fields that are empty or false."""
    said: dict[str, Any] = {"name": column.name, "type": column.sql_type}
    said |= {"categorical": column.categorical, "collation": column.collation}
    if own := column.derivation:
        said |= {"expression": own.expression, "inputs": list(map(declaration, own.inputs))}
        said |= {"settings": dict(own.settings)}
    return {name: value for name, value in said.items() if value}


def declared_column(said: dict[str, Any]) -> Column:
    derivation = None
    if "expression" in said:
        inputs = tuple(map(declared_column, said["inputs"]))
        derivation = Derivation(said["expression"], inputs, tuple(said.get("settings", {}).items()))
    return Column(
        said.get("name", ""),
        said["type"],
        said.get("categorical", False),
        said.get("collation", ""),
        derivation,
    )
