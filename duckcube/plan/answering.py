"""SQL that judges a model's answer as it runs, and gives that, a refusal, or the table's own."""

from collections.abc import Callable

from duckcube.expr.syntax import Node, nodes
from duckcube.plan.bind import Met, Slot, Statement
from duckcube.plan.carrying import Carrier, SlotTables, column_of
from duckcube.plan.catalog import Modelled
from duckcube.plan.grouping import ENDS
from duckcube.plan.names import is_aggregate
from duckcube.plan.relations import CERTAIN, Relations, over_sql
from duckcube.values.text import sql_name, sql_text, sql_texts

_UNJUDGED = "SELECT NULL::DOUBLE AS error, false AS is_exact, 0 AS worst, []::BOOLEAN[] AS checks"
_NO_ROWS = "SELECT '' AS sql, '' AS answered, 0::DOUBLE AS error, '' AS reason, 0 AS place WHERE false"
_ESTIMATE = "The model does not have its exact figures."
_FROM_THE_TABLE = " Meanwhile it is run on the table."


class Judged:
    """`ctes` define each slot as its model has it, and `verdict` is a query on them for one row.

    That has the `error` of what the statement returns, whether that `is_exact`, and any `refusal` by a model.
    """

    def __init__(self, statement: Statement, query: Node | None, is_lenient: bool = False) -> None:
        """`query` is the rewritten one, if it is to be judged. If it `is_lenient`, nothing is raised."""
        self.statement, self.ctes, slots = statement, list[str](), range(len(statement.slots))
        for k, slot in enumerate(statement.slots):
            found, groups = self.tables(k)
            call = f"SELECT {slot.grouping.call(is_lenient or slot.may_fall_back)} AS found"
            estimates = slot.grouping.from_cells("found.cells", f"FROM {found}")
            self.ctes += [
                f"{found} AS MATERIALIZED ({statement.with_ctes(slot.ctes, call)})",
                f"{groups} AS MATERIALIZED ({statement.with_ctes(slot.ctes, estimates)})",
                f"{statement.table('slot', k)} AS (FROM {groups} WHERE {slot.grouping.exists})",
            ]
        self._names: list[str] = []  # of the columns that are judged
        self._subjects: list[str] = []  # of the checks
        notes = ", ".join(f"(SELECT found.notes AS notes{k} FROM {self.tables(k).found})" for k in slots)
        self.verdict = f"""
            SELECT *, coalesce({", ".join(f"notes{k}[1]" for k in slots)}) AS refusal
            FROM ({self._measured(query) if query else _UNJUDGED}), {notes}
        """

    def tables(self, slot: int) -> SlotTables:
        return SlotTables(self.statement.table("found", slot), self.statement.table("estimates", slot))

    def stands(self, slot: int) -> str:
        """SQL on the verdict, for whether a slot's groups are the model's. Exact ones always are."""
        limit, every = self.statement.options.max_error, [slot, *self.statement.slots[slot].reads]
        is_answered = " AND ".join(f"notes{k}[1] IS NULL" for k in every)
        if limit is None:
            return is_answered
        passes = f"refusal IS NULL AND (is_exact{f' OR error <= {limit!r}::DOUBLE' * (limit > 0)})"
        return f"{passes} OR {is_answered} AND {self.is_exact(slot)}" if self.statement.slots[1:] else passes

    def is_exact(self, slot: int) -> str:
        """SQL, of all its groups and of those that it reads."""
        every = [slot, *self.statement.slots[slot].reads]
        return " AND ".join(self.statement.slots[k].grouping.is_exact(*self.tables(k)) for k in every)

    def reason(self, slot: int) -> str:
        """SQL on the verdict, for why a slot's groups are not the model's."""
        names, subjects = (f"([{sql_texts(own)}]::VARCHAR[])" for own in (self._names, self._subjects))
        about = f"{names}[worst], {subjects}[list_position(checks, false)], notes{slot}[2]"
        limit = self.statement.options.max_error or 0
        return f"coalesce(notes{slot}[1], refusal, __duckcube_excess(error, {limit!r}::DOUBLE, {about}))"

    def _measured(self, query: Node) -> str:
        carrier = Carrier(self.statement, self.tables)
        (relation, scope), relations = carrier.result(query), carrier.relations
        figures = [own for own in scope.columns if column_of(own) in relations.intervals]
        self._names = [own.name for own in figures]
        self._subjects = [own.subject for own in relations.checks]
        columns = [relation.presence or CERTAIN, *(relations.intervals[column_of(own)] for own in figures)]
        judged = f"SELECT __duckcube_judge(list([{', '.join(columns)}])) AS judged FROM {relation.sql}"
        checks = {f"check{k}": own.sql for k, own in enumerate(relations.checks)}
        holding = [f"{name}.holds" for name in checks]
        return relations.with_ctes(f"""
            SELECT CASE WHEN {" AND ".join(holding) or "true"} THEN judged.error ELSE 'inf' END AS error,
                {" AND ".join(f"{name}.is_exact" for name in ("judged", *checks))} AS is_exact,
                judged.worst, [{", ".join(holding)}]::BOOLEAN[] AS checks
            FROM ({judged}){"".join(f", ({sql}) AS {name}" for name, sql in checks.items())}
        """)


def answer_sql(statement: Statement, query: Node) -> str:
    """For the rewritten query, as the options have it answered."""
    options, decided = statement.options, f"{statement.prefix}decided"

    def final(slot: int) -> SlotTables:
        found = f"(FROM {statement.table('found', slot)}, {decided} WHERE stands{slot})"
        return SlotTables(found, statement.table("groups", slot))

    answer = bounded_sql(statement, query, final) if options.bounds else statement.verbatim(query)
    is_plain = options.max_error is None and not options.bounds
    if not statement.slots or (is_plain and not any(slot.may_fall_back for slot in statement.slots)):
        return statement.standing_alone([], answer)
    judged, choices, ctes = Judged(statement, None if options.max_error is None else query), [], []
    for k, slot in enumerate(statement.slots):
        grouping, otherwise = slot.grouping, "false" if slot.may_fall_back else f"error({judged.reason(k)})"
        choices.append(f"CASE WHEN {judged.stands(k)} THEN true ELSE {otherwise} END AS stands{k}")
        own = ", ".join([*grouping.key_names, *grouping.names, grouping.exists])
        select = f"SELECT {'own.*' if options.bounds else own} FROM"
        groups = f"{select} {judged.tables(k).groups} AS own, {decided} WHERE stands{k}"
        if slot.may_fall_back:
            gate = f"SELECT 1 FROM {decided} WHERE NOT stands{k}"
            exact = grouping.from_rows(grouping.aggregation.table.rows_sql, gate=gate)
            groups += f" UNION ALL {select} ({statement.with_ctes(slot.ctes, exact)}) AS own"
            groups += f", ({gate})" * (grouping.is_padded or () in grouping.aggregation.sets)  # of no rows
        ctes += [
            f"{final(k).groups} AS ({groups})",
            f"{statement.table('slot', k)} AS (FROM {final(k).groups} WHERE {grouping.exists})",
        ]
    return statement.finished(f"""
        WITH {", ".join(judged.ctes)},
        {decided} AS MATERIALIZED (SELECT {", ".join(choices)} FROM ({judged.verdict}))
        FROM (WITH {", ".join(ctes)} FROM ({answer}))
    """)


def excess(error: float, limit: float, name: str | None, subject: str | None, advice: str | None) -> str:
    """The refusal of an answer that is over the limit. `name` is the worst column's."""
    where = f"in column {name!r}" if name else "in which groups there are"
    if subject:
        cause = f"The error of {subject} is unknown: it goes on from estimates in a way that has no interval."
    elif error == float("inf"):
        cause = f"The model's 95% intervals set no limit to the error {where}."
    elif error <= limit:
        cause = "The model's answer is an estimate, and max_error := 0 takes only exact ones."
    else:
        percent = f"{100 * error:,.0f}" if error >= 1 else f"{100 * error:.3g}"
        cause = (
            f"The model's 95% intervals allow an error of {percent}% {where}, over max_error := {limit:g}."
        )
    enough = "NULL" if error == float("inf") else f"{max(1.06 * error, 1e-6):.2g}"  # whichever way it rounds
    return (
        f"{cause} Ask the table, or pass max_error := {enough} to take the estimate. {advice or ''}".strip()
    )


def bounded_sql(statement: Statement, query: Node, tables: Callable[[int], SlotTables]) -> str:
    """Of the rewritten query."""
    carrier, figures = Carrier(statement, tables), _figures(statement)
    relation, scope = carrier.result(query)
    holds = " AND ".join(f"(SELECT holds FROM ({own.sql}))" for own in carrier.relations.checks) or "true"
    outputs = [f"{column_of(own)} AS {sql_name(own.name)}" for own in scope.columns]
    outputs += [
        f"CASE WHEN {holds} THEN {sql} END AS {sql_name(own.name + end)}"
        for own in scope.columns
        if own.name.lower() in figures
        for sql, end in zip(_ends(carrier.relations, column_of(own)), ENDS, strict=True)
    ]
    rows = f"{relation.sql} WHERE {relation.kept} {over_sql([], relation.order)}"
    return carrier.relations.with_ctes(f"SELECT {', '.join(outputs)} FROM {rows}")


def _ends(relations: Relations, name: str) -> list[str]:
    """In the figure's own type. One that is not known is NULL."""
    if name in relations.ends or not (interval := relations.intervals.get(name)):
        return list(relations.ends.get(name, [name] * 2))
    ends = (f"{interval}.{end}" for end in ("low", "high"))
    typed = (f"WHEN isfinite({end}) THEN TRY(cast_to_type({end}, {name}))" for end in ends)
    return [f"CASE WHEN {interval}.is_exact THEN {name} {own} END" for own in typed]


def _figures(statement: Statement) -> set[str]:
    """Their names, in lower case. They go by the query's text, so that a fallback has the same."""
    named: list[tuple[str, Node]] = []
    for node in nodes(statement.query):
        named += [
            (statement.name_of(item), item) for item in node.get("select_list", ()) if item["class"] != "STAR"
        ]
        if names := node.get("aliases") or node.get("column_name_alias"):
            own = node["query_node"] if "aliases" in node else node.get("subquery", {}).get("node", {})
            named += zip(names, own.get("select_list", ()), strict=False)
    found = set[str]()

    def is_figure(node: Node) -> bool:
        return is_aggregate(node) or node.get("column_names", [""])[-1].lower() in found

    while more := {name.lower() for name, item in named if any(map(is_figure, nodes(item)))} - found:
        found |= more
    return found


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
