"""cube_explain: for each aggregation, whether a model answers it, how well, and why not."""

from duckcube.rewrite.grouping import Grouping
from duckcube.rewrite.judging import Judged
from duckcube.rewrite.statement import Met, Statement
from duckcube.values.text import sql_text

_NO_ROWS = "SELECT '' AS sql, '' AS answered, 0::DOUBLE AS error, '' AS reason, 0 AS place WHERE false"
_INEXACT = (
    "No totals cover it, or their sums are rounded. For exact counts and sums, fit with this query in "
    "queries, or with its grouping in totals."
)


class Explained(Statement):
    """Nothing is refused, and nothing falls back: an aggregation that fails gives no groups."""

    is_lenient = is_bounded = True

    def grouping_sql(self, grouping: Grouping) -> str:
        return grouping.from_model(is_lenient=True)

    def report_sql(self) -> str:
        self.rewritten()
        rows = [f"SELECT *, {place} FROM ({self._row(met)})" for place, met in enumerate(self.met.values())]
        return f"SELECT * EXCLUDE (place) FROM ({' UNION ALL '.join([_NO_ROWS, *rows])}) ORDER BY place"

    def _row(self, met: Met) -> str:
        if not isinstance(met.outcome, Grouping):
            return f"SELECT {sql_text(met.sql)}, 'not', NULL, {sql_text(str(met.outcome))}"
        judged = Judged(met.outcome, self.options.max_error, is_lenient=True)
        row = f"""
            {judged.ctes}
            SELECT {sql_text(met.sql)},
                CASE WHEN refusal IS NOT NULL THEN 'not' WHEN is_exact THEN 'exactly' ELSE 'by estimate' END,
                if(has_cells AND NOT isnan(error), error, NULL),
                coalesce(refusal, if(is_exact, NULL, {sql_text(_INEXACT)}))
            FROM {judged.verdict}
        """
        return self.with_ctes(met.ctes, row)
