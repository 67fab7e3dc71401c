"""The rule for a timestamp that is compared with another table's values, as in a join to a series of months.

A model does not list a timestamp's values, but only those of the other table matter. So each timestamp is
moved to the nearest of those, in the direction that keeps the comparison's result.
"""

from duckcube.expr.forms import is_stepwise
from duckcube.expr.terms import Term, cast, operator
from duckcube.plan.aggregation import Aggregation
from duckcube.plan.grouping import TermTypes
from duckcube.plan.rows import tables_in
from duckcube.values.scratch import Session

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TIMESTAMPS = ("TIMESTAMP", "TIMESTAMP WITH TIME ZONE")


def round_to_bounds(aggregation: Aggregation, session: Session) -> Aggregation:
    types, tables = TermTypes(aggregation, session), list(tables_in(aggregation.rows.tree))

    def compared(sign: str, ours: Term, theirs: Term) -> Term | None:
        read = {part for part in theirs.walk() if part.kind == "foreign"}
        table = next((own for own in tables if read <= set(own.columns.values())), None)
        if (
            not (ours.is_own and read and table)
            or theirs.columns
            or (sql_type := types.of(ours)) not in _TIMESTAMPS
        ):
            return None
        if types.of(theirs) not in ("DATE", "TIMESTAMP", sql_type) or is_stepwise(ours):
            return None
        bounds = Term("parameter", f"(SELECT list(DISTINCT {cast(theirs, sql_type)}) FROM {table.sql})")
        aggregation.context.types[bounds] = f"{sql_type}[]"
        return operator(sign, Term("among", ">=" if sign in (">=", "<") else "<=", (ours, bounds)), theirs)

    def change(term: Term) -> Term | None:
        if term.is_foreign and term.is_call(*_MIRRORED):
            return compared(term.text, *term.operands) or compared(_MIRRORED[term.text], *term.operands[::-1])
        if term.is_foreign and term.is_call("BETWEEN"):
            subject, low, high = term.operands
            both = operator("AND", operator(">=", subject, low), operator("<=", subject, high))
            return found if (found := both.replaced(change)) != both else None
        return None

    return aggregation.changed(lambda term: term.replaced(change)) if tables else aggregation
