"""cube_explain: for each aggregation, whether a model answers it, how well, and why not."""

from duckcube.rewrite.judging import Judged
from duckcube.rewrite.statement import Met, Slot, Statement
from duckcube.rewrite.tables import Modelled
from duckcube.values.text import sql_text

_NO_ROWS = "SELECT '' AS sql, '' AS answered, 0::DOUBLE AS error, '' AS reason, 0 AS place WHERE false"
_ESTIMATE = "The model does not have its exact figures."
_FROM_THE_TABLE = " Meanwhile it is run on the table."


class Explained(Statement):
    """What approx_query would raise is a row here."""

    is_lenient = is_bounded = True
    is_refused = False  # by its text, so that it returns nothing to judge

    def reads_rows(self, table: Modelled, reader: Met) -> None:
        self.is_refused |= not self.may_read(table)

    def report_sql(self) -> str:
        query, rows, ctes = self.rewritten(), {}, ""
        if self.slots:
            judged, verdict = Judged(self, None if self.is_refused else query, True), f"{self.prefix}verdict"
            ctes = f"WITH {', '.join(judged.ctes)}, {verdict} AS MATERIALIZED ({judged.verdict})"
            rows = {slot: self._judged_row(k, judged, verdict) for k, slot in enumerate(self.slots)}
        every = [
            f"SELECT *, {place} FROM ({rows[met] if isinstance(met, Slot) else self._refused_row(met)})"
            for place, met in enumerate(self.met.values())
        ]
        report = " UNION ALL ".join([_NO_ROWS, *every])
        return self.finished(f"{ctes} SELECT * EXCLUDE (place) FROM ({report}) ORDER BY place ASC")

    def _refused_row(self, met: Met) -> str:
        reason = str(met.refusal) + _FROM_THE_TABLE * (not self.is_refused)
        return f"SELECT {sql_text(met.sql)}, 'not', NULL, {sql_text(reason)}"

    def _judged_row(self, k: int, judged: Judged, verdict: str) -> str:
        slot, stands = self.slots[k], f"notes{k}[1] IS NULL" if self.is_refused else judged.stands(k)
        instead = sql_text(_FROM_THE_TABLE * (slot.may_fall_back and not self.is_refused))
        return f"""
            SELECT {sql_text(slot.sql)}, answered,
                CASE WHEN answered = 'exactly' THEN 0 WHEN refusal IS NULL THEN error END,
                CASE answered WHEN 'not' THEN concat({judged.reason(k)}, {instead})
                    WHEN 'by estimate' THEN concat_ws(' ', {sql_text(_ESTIMATE)}, notes{k}[2]) END
            FROM (
                SELECT *, CASE WHEN NOT ({stands}) THEN 'not'
                    WHEN is_exact AND refusal IS NULL OR {judged.is_exact(k)} THEN 'exactly'
                    ELSE 'by estimate' END AS answered
                FROM {verdict}
            )
        """
