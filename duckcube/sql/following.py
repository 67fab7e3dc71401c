"""Following a table: the handle of a model of its rows as they are now, or else of why there is none.

That is the stored model if it has the table's census. If the rest of the table's rows are its last ones, it
is that model with one more part, which holds them exactly.
"""

import json
import threading
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
from cachetools import LRUCache

from duckcube.ask.model import Model
from duckcube.audit.check import what_changed
from duckcube.expr.derived import derived_rows
from duckcube.fitting.refresh import exact_part
from duckcube.model.census import Census, fresh_rows
from duckcube.plan.catalog import Catalog
from duckcube.plan.origins import Origin
from duckcube.sql.censuses import WANTED, CensusSql, Survey, glance_sql
from duckcube.sql.models import BEHIND, REFUSED, UNSETTLED, is_usable, keep, model_of, unpacked
from duckcube.sql.sources import require_columns
from duckcube.sql.stamps import Statuses, are_unchanged
from duckcube.sql.udf import Udf
from duckcube.values.column import column_difference, sources_of
from duckcube.values.errors import CubeError
from duckcube.values.text import built_in_calls, sql_name, sql_text

# Of the rows that are kept beside a model, and of their values: their memory, and the time of an answer that
# no totals cover, against that of the table's own. The first is the limit of a model that is kept whole.
MOST_FRESH_ROWS, MOST_FRESH_VALUES = 1_000_000, 20_000_000
_lock = threading.Lock()
_verdicts = LRUCache[tuple[str, str, Census], str](1_000)  # handles, by a stored model's, a name and a census
_settled = LRUCache[tuple[str, str], Statuses](256)  # by a model's name and a recipe: when last compared


def settled_files(model: str, origin: Origin) -> Statuses | None:
    """Those that hold the table, if they have stamps, and are as they were when it last met this model."""
    with _lock:
        statuses = _settled.get((model, origin.recipe))
    return statuses if statuses and are_unchanged(statuses, origin.files) else None


def followed_sql(
    model: str, handle: str, origin: Origin, catalog: Catalog, may_fall_back: bool, first_rows: Census | None
) -> str:
    """For one handle, from SQL for that of the stored model of this name. Any `first_rows` are not read."""
    table = sql_text(json.dumps([model, origin._replace(reader="", by_file="")]))
    # The scans take longer to plan than an answer takes. Should they be needed after all, the table answers.
    if not origin.declared or (may_fall_back and settled_files(model, origin)):
        return f"__duckcube_follow({table}, {handle}, {glance_sql(origin)}, NULL, NULL)"
    scans = CensusSql(origin, catalog)
    row = ", ".join(f"{sql_name(name)}: {sql_name(name)}" for name in scans.names)
    packed = built_in_calls(f"SELECT list(__duckcube_pack({{{row}}}))")
    return f"""(
        WITH __duckcube_compared AS MATERIALIZED (
            SELECT handle, survey, unnest(__duckcube_wanted({table}, handle, survey))
            FROM (SELECT {handle} AS handle), ({scans.survey(first_rows)})
        )
        SELECT __duckcube_follow(
            {table}, handle, survey, {scans.totals("SELECT 1 FROM __duckcube_compared WHERE totals")},
            ({packed} FROM ({scans.fresh("FROM __duckcube_compared", scans.names)}))
        ) FROM __duckcube_compared
    )"""


class TableComparison:
    """Of a stored model with a table."""

    def __init__(self, table: str, handle: str, survey: str) -> None:
        self.model_name, origin = json.loads(table)
        self.origin, self.handle, self.survey = Origin(*origin), handle, Survey.read(survey)

    def known(self) -> str | None:
        """The handle to use, unless more must first be read."""
        if self.handle.startswith(REFUSED):
            return self.handle
        model, census = model_of(self.handle), self.survey.census
        if difference := column_difference(model.columns, self.origin.columns):
            remedy = "Fit the model again, since cube_refresh keeps its columns, or pass stale := true."
            return f"{BEHIND}{self.origin.name} {difference}. {remedy}"
        if census is None:
            return None
        if census == (own := Census.of_parts(model.parts)):
            return self.handle
        with _lock:
            verdict = _verdicts.get((self.handle, self.origin.name, census))
        if verdict and is_usable(verdict):
            return verdict
        most = min(MOST_FRESH_ROWS, MOST_FRESH_VALUES // len(model.columns))
        if census.rows > own.rows + most:
            return self._behind(
                f"{what_changed(model, census, {})}, and at most {most:,} are read beside a model"
            )
        if census.rows < own.rows or (census.rows == own.rows and own.fingerprint is not None):
            return self._behind(what_changed(model, census, {}))
        return None

    def wanted(self) -> dict[str, Any]:
        if self.known():
            return {"pieces": [], "skipped": 0, "totals": False}
        own = Census.of_parts(model_of(self.handle).parts)
        return fresh_rows(self.survey.pieces, own)._asdict() | {"totals": own.fingerprint is None}

    def decided(self, totals: Sequence[Sequence[float]], packed: Sequence[bytes | None]) -> str:
        """Given what was `wanted`."""
        stored, census = model_of(self.handle), self.survey.census
        assert census
        model, names = stored, [column.name for column in self.origin.columns]
        try:
            if chunks := unpacked(packed):
                arrays = pa.chunked_array(chunks).flatten()
                positions = require_columns([own.name for own in sources_of(stored.columns)], names)
                rows = derived_rows(stored.columns, [arrays[j] for j in positions])
                model = Model([*stored.parts, exact_part(stored.parts[0], rows)], len(rows))
        except CubeError as error:
            return self._behind(f"a new row cannot be read. {str(error).rstrip('.')}")
        is_old = Census.of_parts(stored.parts).fingerprint is None
        verdict = f"{self.handle}+{census.fingerprint:x}" if chunks else self.handle
        if change := what_changed(model, census, dict(zip(names, totals, strict=True)) if is_old else {}):
            older = f"{what_changed(stored, census, {})}, and those are not its first ones"
            verdict = self._behind(older if census.rows != stored.rows else change)
        elif chunks:
            keep(verdict, model)
        with _lock:
            _verdicts[self.handle, self.origin.name, census] = verdict
        return verdict

    def _behind(self, change: str) -> str:
        return (
            f"{BEHIND}{self.origin.name} has changed since its model was made: {change}. "
            "Bring the model up to date with cube_refresh, or pass stale := true."
        )


def _wanted(table: str, handle: str, survey: str) -> dict[str, Any]:
    return TableComparison(table, handle, survey).wanted()


def _follow(table: str, handle: str, survey: str, totals: Any, packed: Any) -> str:
    """Without `totals`, the statement has no scans."""
    own = TableComparison(table, handle, survey)
    verdict = own.known() or (totals and own.decided(totals, packed or ()))
    is_settled = verdict and all(piece.stamp for piece in own.survey.pieces)
    with _lock:
        _settled[own.model_name, own.origin.recipe] = own.survey.statuses if is_settled else {}
    return verdict or UNSETTLED


UDFS = [
    Udf("__duckcube_wanted", _wanted, WANTED, arrow=False),
    Udf("__duckcube_follow", _follow, pa.string(), arrow=False, side_effects=True),
]
