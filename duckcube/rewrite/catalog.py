"""What the caller's database holds, learnt while its statement is being bound.

SQL that is written at bind time cannot read a table. But json_serialize_plan binds any statement in the
caller's own transaction, and returns its plan or its error as text. So a rewriting that lacks a fact stops,
and asks for such a probe; and then begins again, knowing more.
"""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from duckcube.parse.builtins import is_macro
from duckcube.parse.trees import nodes
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, sql_name

Columns = list[tuple[str, str]]  # names and types

_DESCRIBE, _STRUCT, _MISUSE = "DESCRIBE ", "SELECT __duckcube_row FROM ", "(DISTINCT NULL)"


class Unprobed(Exception):
    def __init__(self, probes: Sequence[str]) -> None:
        self.probes = probes


class Unbound(Unsupported):
    """DuckDB would not bind something by itself."""

    def __init__(self, cause: str) -> None:
        self.cause = brief(cause, 200).rstrip("!.")
        super().__init__(f"{self.cause}. Correct the query.")


def columns_probe(query: str) -> str:
    return _DESCRIBE + query


def collations_probe(query: str) -> str:
    return f"{_STRUCT}({query}) __duckcube_row"


def macro_probe(function: Sequence[str]) -> str:
    """The error says what kind of function it is. To read duckdb_functions() would take 30 times as long."""
    return f"SELECT {'.'.join(map(sql_name, function))}{_MISUSE}"


def digest(probe: str, plan: str) -> Any:
    """What a probe was for, from what json_serialize_plan gave."""
    if probe.startswith(_STRUCT):
        fields = nodes(json.loads(plan)) if '"collation":"' in plan.replace('"collation":""', "") else ()
        found = {
            each["first"]: each["second"].get("type_info")
            for each in fields
            if isinstance(each.get("second"), dict)
        }
        return {name: own["collation"].lower() for name, own in found.items() if own and own.get("collation")}
    if not probe.startswith(_DESCRIBE):
        return "Macro Function" in plan
    if (parsed := json.loads(plan))["error"]:
        return parsed["error_message"].partition("\n")[0]
    names, types, *_ = next(each for each in nodes(parsed) if "collection" in each)["collection"]["values"]
    return [(name["value"], sql_type["value"]) for name, sql_type in zip(names, types, strict=True)]


class Catalog:
    def __init__(self, known: dict[str, Any] | None = None) -> None:
        self.known = known or {}  # by probe, its digest

    def require(self, probes: Iterable[str]) -> None:
        """Each round of probes binds one more statement, so ask for many at once."""
        if missing := [probe for probe in dict.fromkeys(probes) if probe not in self.known]:
            raise Unprobed(missing)

    def columns(self, query: str) -> Columns:
        if isinstance(found := self._found(columns_probe(query)), str):
            raise Unbound(found)
        return [(name, "INTEGER" if sql_type == '"NULL"' else sql_type) for name, sql_type in found]

    def collations(self, query: str) -> dict[str, str]:
        """By column, of those that have one. A frame or an Arrow table has none, and no plan to give."""
        return dict(self._found(collations_probe(query)))

    def hides_built_in(self, function: Sequence[str]) -> bool:
        """Whether a user's macro has this name."""
        return bool(self._found(macro_probe(function))) and not (len(function) == 1 and is_macro(function[0]))

    def _found(self, probe: str) -> Any:
        self.require([probe])
        return self.known[probe]
