"""cube_explain: for each aggregation, whether a model answers it, how well, and why not."""

from duckcube.parse.trees import print_select
from duckcube.rewrite.grouping import Grouping
from duckcube.rewrite.statement import Met, Statement
from duckcube.values.text import sql_text

_NO_ROWS = "SELECT '' AS sql, '' AS answered, 0::DOUBLE AS error, '' AS reason, 0 AS place WHERE false"
_INEXACT = (
    "No totals cover it, or their sums are rounded. For exact counts and sums, fit with this query in "
    "queries, or with its grouping in totals."
)


class Explained(Statement):
    """Nothing is refused, and no table is read: an aggregation that fails gives no groups."""

    is_lenient = is_bounded = True

    def grouping_sql(self, grouping: Grouping) -> str:
        return grouping.leniently()

    def report_sql(self) -> str:
        self.rewritten()
        rows = [f"SELECT *, {place} FROM ({self._row(met)})" for place, met in enumerate(self.met.values())]
        return f"SELECT * EXCLUDE (place) FROM ({' UNION ALL '.join([_NO_ROWS, *rows])}) ORDER BY place"

    def _row(self, met: Met) -> str:
        sql, outcome = sql_text(print_select(met.query | {"cte_map": {"map": []}})), met.outcome
        if not isinstance(outcome, Grouping):
            return f"SELECT {sql}, 'not', NULL, {sql_text(str(outcome))}"
        return self.with_ctes(
            met.ctes,
            f"""
            {outcome.judged(self.options.max_error, True)}
            SELECT {sql}, CASE WHEN refusal IS NOT NULL THEN 'not' WHEN is_exact THEN 'exactly' ELSE 'by estimate' END,
                if(has_cells AND NOT isnan(error), error, NULL), coalesce(refusal, if(is_exact, NULL, {sql_text(_INEXACT)}))
            FROM {outcome.verdict}
            """,
        )
