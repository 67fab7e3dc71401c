"""Following a table: the handle of a model of its rows as they are now, or else of why there is none.

That is the stored model if it has the table's census. If the rest of the table's rows are its last ones, it
is that model with one more part, which holds them exactly. The tables of any lookups that the statement uses
must be those that the model looked its rows up in, or have only gained rows that it has no key of.
"""

import json
import threading
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from cachetools import LRUCache

from duckcube.ask.model import Model
from duckcube.audit.check import what_changed
from duckcube.expr.derived import derived_rows
from duckcube.fitting.refresh import exact_part
from duckcube.model.census import Census, fresh_rows
from duckcube.model.lookups import LookupTable, LookupTables, type_difference
from duckcube.plan.catalog import Catalog
from duckcube.plan.origins import Followed, Origin
from duckcube.sql.censuses import WANTED, CensusSql, Survey, glance_sql
from duckcube.sql.lookups import packed_sql, unpacked_table
from duckcube.sql.models import BEHIND, REFUSED, UNSETTLED, is_usable, keep, model_of, unpacked
from duckcube.sql.sources import require_columns
from duckcube.sql.stamps import Statuses, are_unchanged
from duckcube.sql.udf import Udf
from duckcube.values.column import Lookup, column_difference, lookups_of, sources_of
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls, sql_name, sql_text

# Of the rows that are kept beside a model, and of their values: their memory, and the time of an answer that
# no totals cover, against that of the table's own. The first is the limit of a model that is kept whole.
MOST_FRESH_ROWS, MOST_FRESH_VALUES = 1_000_000, 20_000_000
_lock = threading.Lock()
# Handles, by a stored model's, the tables' names and their censuses.
_verdicts = LRUCache[Hashable, str](1_000)
_tables = LRUCache[tuple[Lookup, str], LookupTable](16)  # by its recipe too, each as it was last read
_settled = LRUCache[tuple[str, str], Statuses](256)  # by a model's name and a recipe: when last compared


def settled_files(model: str, origin: Origin) -> Statuses | None:
    """Those that hold the table, if they have stamps, and are as they were when it last met this model."""
    with _lock:
        statuses = _settled.get((model, origin.recipe))
    return statuses if statuses and are_unchanged(statuses, origin.files) else None


def followed_sql(
    followed: Followed, handle: str, catalog: Catalog, may_fall_back: bool, first_rows: Census | None
) -> str:
    """For one handle, from SQL for that of the stored model. Any `first_rows` of its table are not read."""
    model, origin, lookups, _ = followed
    briefly = {name: own._replace(reader="", by_file="") for name, own in lookups.items()}
    told = sql_text(json.dumps([model, origin and origin._replace(reader="", by_file=""), briefly]))
    # The scans take longer to plan than an answer takes. Should they be needed after all, the table answers.
    are_settled = may_fall_back and all(settled_files(model, own) for own in followed.origins)
    if are_settled or not all(own.declared for own in followed.origins):
        glances = ", ".join(map(glance_sql, followed.origins))
        return f"__duckcube_follow({told}, {handle}, [{glances}], NULL, NULL, NULL)"
    catalog.require(probe for own in followed.origins for probe in own.probes)
    surveys, totals, fresh = (
        [f"({CensusSql(own, catalog).survey()})" for own in lookups.values()],
        "NULL",
        "NULL",
    )
    if origin:
        scans = CensusSql(origin, catalog)
        row = ", ".join(f"{sql_name(name)}: {sql_name(name)}" for name in scans.names)
        packed = built_in_calls(f"SELECT list(__duckcube_pack({{{row}}}))")
        surveys.insert(0, f"({scans.survey(first_rows)})")
        totals = scans.totals("SELECT 1 FROM __duckcube_compared WHERE totals")
        fresh = f"({packed} FROM ({scans.fresh('FROM __duckcube_compared', scans.names)}))"
    gate = built_in_calls("SELECT 1 FROM __duckcube_compared WHERE list_contains(lookups, {})")
    tables = packed_sql(
        {name: (own.path, own.types) for name, own in lookups.items()},
        lambda name: gate.format(sql_text(name)),
    )
    return f"""(
        WITH __duckcube_compared AS MATERIALIZED (
            SELECT handle, surveys, unnest(__duckcube_wanted({told}, handle, surveys))
            FROM (SELECT {handle} AS handle, [{", ".join(surveys)}] AS surveys)
        )
        SELECT __duckcube_follow({told}, handle, surveys, {totals}, {fresh}, {tables})
        FROM __duckcube_compared
    )"""


class TableComparison:
    """Of a stored model with its table, and with those of some lookups."""

    def __init__(self, followed: str, handle: str, surveys: Sequence[str]) -> None:
        self.followed, self.handle = Followed.from_json(json.loads(followed)), handle
        self.surveys, lookups = list(map(Survey.read, surveys)), self.followed.lookups
        censuses = [own.census for own in self.surveys]
        self.lookups = dict(zip(lookups, censuses[len(censuses) - len(lookups) :], strict=True))
        self.key = handle, self.followed.key, *censuses

    def known(self) -> str | None:
        """The handle to use, unless more must first be read."""
        if self.handle.startswith(REFUSED):
            return self.handle
        model, table = model_of(self.handle), self.followed.table
        for origin, difference in self._differences(model):
            remedy = "Fit the model again, since cube_refresh keeps its columns, or pass stale := true."
            return f"{BEHIND}{origin.name} {difference}. {remedy}"
        if None in self.key:
            return None
        census, own = self.surveys[0].census, Census.of_parts(model.parts)
        if (not table or census == own) and not self._changed(model):
            return self.handle
        with _lock:
            verdict = _verdicts.get(self.key)
        if verdict and is_usable(verdict):
            return verdict
        if not table or not census or census == own:
            return None
        most, change = (
            min(MOST_FRESH_ROWS, MOST_FRESH_VALUES // len(model.columns)),
            what_changed(model, census, {}),
        )
        if census.rows > own.rows + most:
            return _behind(table, f"{change}, and at most {most:,} are read beside a model")
        is_other = census.rows < own.rows or (census.rows == own.rows and own.fingerprint is not None)
        return _behind(table, change) if is_other else None

    def wanted(self) -> dict[str, Any]:
        nothing = {"pieces": [], "skipped": 0, "totals": False, "lookups": []}
        if self.known():
            return nothing
        model = model_of(self.handle)
        own, lookups = Census.of_parts(model.parts), self._changed(model)
        if self.followed.table and self.surveys[0].census != own:
            nothing |= fresh_rows(self.surveys[0].pieces, own)._asdict() | {"totals": own.fingerprint is None}
            lookups = list(self.lookups)
        return nothing | {"lookups": [name for name in lookups if not self._held(name)]}

    def decided(self, totals: Any, fresh: Sequence[bytes | None], packed: Sequence[Any]) -> str:
        """Given what was `wanted`."""
        stored, origins, tables = model_of(self.handle), self.followed.lookups, dict[str, LookupTable]()
        for (name, origin), rows in zip(origins.items(), packed, strict=True):
            if not (table := self._held(name)) and (rows or self.lookups[name] == Census(0, 0)):
                table = unpacked_table(stored.columns, name, origin.types, rows)
                with _lock:
                    _tables[lookups_of(stored.columns)[name], origin.recipe] = table
            tables |= {name: table} if table else {}
        changed, has_rows = self._changed(stored), bool(unpacked(fresh))
        if not tables.keys() >= set(origins if has_rows else changed):  # for one that has just left the cache
            return UNSETTLED
        if outdated := [name for name in changed if not all(map(tables[name].serves, stored.parts))]:
            verdict = _behind(origins[outdated[0]], "the model's rows would no longer find the same there")
        else:
            verdict = self._with_fresh_rows(stored, totals, fresh, tables)
        with _lock:
            _verdicts[self.key] = verdict
        return verdict

    def _with_fresh_rows(
        self, stored: Model, totals: Any, fresh: Sequence[bytes | None], tables: LookupTables
    ) -> str:
        model, table, census = stored, self.followed.table, self.surveys[0].census
        if not table or not census:
            return self.handle
        names = list(table.types)
        try:
            if chunks := unpacked(fresh):
                arrays = pa.chunked_array(chunks).flatten()
                positions = require_columns([own.name for own in sources_of(stored.columns)], names)
                rows = derived_rows(stored.columns, [arrays[j] for j in positions], tables)
                model = Model([*stored.parts, exact_part(stored.parts[0], rows)], len(rows))
        except CubeError as error:
            return _behind(table, f"a new row cannot be read. {str(error).rstrip('.')}")
        is_old = Census.of_parts(stored.parts).fingerprint is None
        if change := what_changed(model, census, dict(zip(names, totals, strict=True)) if is_old else {}):
            older = f"{what_changed(stored, census, {})}, and those are not its first ones"
            return _behind(table, older if census.rows != stored.rows else change)
        if not chunks:
            return self.handle
        keep(verdict := f"{self.handle}+{hash(self.key):x}", model)
        return verdict

    def _differences(self, model: Model) -> Iterator[tuple[Origin, str]]:
        if (table := self.followed.table) and (difference := column_difference(model.columns, table.columns)):
            yield table, difference
        for name, origin in self.followed.lookups.items():
            lookup = lookups_of(model.columns).get(name)
            if (
                difference := type_difference(lookup, model.columns, origin.columns)
                if lookup
                else "is not looked up by all the model's parts"
            ):
                yield origin, difference

    def _changed(self, model: Model) -> list[str]:
        """The lookups whose tables are not as they were for some part."""
        each = [
            {name: Census(*own) for name, *own in part.settings.looked_up}
            for part in model.parts
            if part.rows
        ]
        return [name for name, census in self.lookups.items() if any(own.get(name) != census for own in each)]

    def _held(self, name: str) -> LookupTable | None:
        key = lookups_of(model_of(self.handle).columns)[name], self.followed.lookups[name].recipe
        with _lock:
            table = _tables.get(key)
        return table if table and table.census == self.lookups[name] else None


def _behind(table: Origin, change: str) -> str:
    return (
        f"{BEHIND}{table.name} has changed since its model was made: {change}. "
        "Bring the model up to date with cube_refresh, or pass stale := true."
    )


def _wanted(followed: str, handle: str, surveys: list[str]) -> dict[str, Any]:
    return TableComparison(followed, handle, surveys).wanted()


def _follow(followed: str, handle: str, surveys: list[str], totals: Any, fresh: Any, packed: Any) -> str:
    """Unless the lookups' rows are `packed`, the statement has no scans."""
    own = TableComparison(followed, handle, surveys)
    verdict = own.known() or (packed is not None and own.decided(totals, fresh or (), packed))
    for origin, survey in zip(own.followed.origins, own.surveys, strict=True):
        is_settled = verdict and all(piece.stamp for piece in survey.pieces)
        with _lock:
            _settled[own.followed.model, origin.recipe] = survey.statuses if is_settled else {}
    return verdict or UNSETTLED


UDFS = [
    Udf("__duckcube_wanted", _wanted, pa.struct([*WANTED, ("lookups", pa.list_(pa.string()))]), arrow=False),
    Udf("__duckcube_follow", _follow, pa.string(), arrow=False, side_effects=True),
]
