"""What the caller's database holds, learnt while its statement is being bound.

SQL that is written at bind time cannot read a table. But json_serialize_plan binds any statement in the
caller's own transaction, and returns its plan or its error as text. So a rewriting that lacks a fact stops,
and asks for such a probe; and then begins again, knowing more.

A probe is a statement by itself, and cannot see the CTEs of the one that calls us. Those get a stand-in.
"""

import json
import re
from collections.abc import Iterable, Sequence
from hashlib import sha256
from typing import Any

from duckcube.parse.trees import nodes
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief, built_in_calls, sql_name, sql_text

Columns = list[tuple[str, str]]  # names and types

_DESCRIBE, _STRUCT, _MISUSE = "DESCRIBE ", "SELECT __duckcube_row FROM ", "(DISTINCT NULL)"
_VALUE, _ROW_TYPE = "VALUE OF ", "TYPE OF A ROW OF "
_CALLS = "PLAN OF "
_PLACES = re.compile(r'"(query_location\w*|location|position|alias)":("(\\.|[^"\\])*"|\d+),?')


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


def calls_probes(calls: Sequence[tuple[str, int]]) -> list[str]:
    """For some functions, each with its number of arguments. The two plans differ if a macro hides one."""
    texts = [f"{sql_name(name)}({', '.join(['NULL'] * arguments)})" for name, arguments in calls]
    return [f"{_CALLS}SELECT {', '.join(schema + own for own in texts)}" for schema in ("", "system.main.")]


def row_type_probed(probe: str) -> str | None:
    """The table, if the probe must be bound within the calling statement."""
    return probe.removeprefix(_ROW_TYPE) if probe.startswith(_ROW_TYPE) else None


def probe_sql(probe: str) -> str:
    """A constant expression for the text that any other probe gives."""
    if probe.startswith(_VALUE):
        value = probe.removeprefix(_VALUE)
        return built_in_calls(f"to_json([{value}::VARCHAR, typeof({value})])::VARCHAR")
    statement = sql_text(probe.removeprefix(_CALLS))
    return f"system.main.json_serialize_plan({statement}, skip_default := true)::VARCHAR"


def digest(probe: str, plan: str) -> Any:
    """What a probe was for, from the text that it gave."""
    if probe.startswith(_ROW_TYPE):
        return plan
    if probe.startswith(_VALUE):
        return json.loads(plan)
    if probe.startswith(_STRUCT):
        fields = nodes(json.loads(plan)) if '"collation":"' in plan.replace('"collation":""', "") else ()
        found = {
            each["first"]: each["second"].get("type_info")
            for each in fields
            if isinstance(each.get("second"), dict)
        }
        return {name: own["collation"].lower() for name, own in found.items() if own and own.get("collation")}
    if probe.startswith(_CALLS):
        return sha256(_PLACES.sub("", plan).encode()).hexdigest()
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

    def lacks_table(self, query: str) -> bool:
        found = self._found(columns_probe(query))
        return isinstance(found, str) and found.startswith("Table with name")

    def stand_in(self, table: str) -> str:
        """For probes, in place of a CTE of the calling statement. It has the types, but no collations.

        If there is no such CTE either, the statement fails with DuckDB's own words.
        """
        return f"(SELECT unnest(NULL::{self._found(_ROW_TYPE + table)}))"

    def value(self, constant: str) -> tuple[str | None, str]:
        """Its text and its type."""
        text, sql_type = self._found(_VALUE + constant)
        return text, sql_type

    def collations(self, query: str) -> dict[str, str]:
        """By column, of those that have one. A frame or an Arrow table has none, and no plan to give."""
        return dict(self._found(collations_probe(query)))

    def hides_built_in(self, function: Sequence[str]) -> bool:
        """Whether a user's macro has this name."""
        return bool(self._found(macro_probe(function)))

    def first_hidden(self, calls: Sequence[tuple[str, int]]) -> str | None:
        """Of some `calls_probes`, the name of one that a user's macro has."""
        if len(set(map(self._found, calls_probes(calls)))) == 1:
            return None
        self.require(probe for call in calls for probe in calls_probes([call]))
        return next((own[0] for own in calls if len(set(map(self._found, calls_probes([own])))) > 1), None)

    def _found(self, probe: str) -> Any:
        self.require([probe])
        return self.known[probe]
