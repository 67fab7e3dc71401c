"""A plan as SQL that judges the model's answer as it runs: for approx_query, and for cube_explain."""

import json
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from duckcube.execute.merging import Output
from duckcube.plan.bind import Scan, select_sql, within
from duckcube.plan.carrying import ResultIntervals
from duckcube.plan.grouping import ENDS, GroupingSql
from duckcube.plan.relations import CERTAIN, RelationBuilder, listed, over_sql
from duckcube.plan.rules import Plan
from duckcube.values.column import FLOAT_TYPES
from duckcube.values.text import percent, sql_name, sql_text, sql_texts

_UNJUDGED = "SELECT NULL::DOUBLE AS error, false AS is_exact, 0 AS worst, []::BOOLEAN[] AS checks"
_NO_ROWS = "SELECT '' AS sql, '' AS answered, 0::DOUBLE AS error, '' AS reason, 0 AS place WHERE false"
GROUPS = "__duckcube_found_groups"
_ESTIMATE = "The model does not have its exact figures."
_FROM_THE_TABLE = " Meanwhile it is run on the table."


class StatementSql(NamedTuple):
    """A statement's SQL. With a `request`, and the model in hand, there is a shorter way."""

    sql: str
    handles: str = "{}"  # the plan's, as JSON. The SQL has their names, which are still to be replaced
    request: str = ""  # and its `options`, as __duckcube_find_groups takes them
    options: str = ""
    from_groups: str = ""  # the SQL for when those are found, with GROUPS in their place


class Merging(NamedTuple):
    """How a request's cells become groups, and when those stand."""

    outputs: Sequence[Output]
    floats: Sequence[int]  # the places of the keys that are
    limit: float | None
    shape: str | None  # of the query, if the table may answer instead
    is_tentative: bool  # whether the statement's own `sql` decides where they do not


class JudgedSql:
    """`ctes` define each scan as its model has it, and `verdict` is a query on them for one row.

    That has the `error` of what the statement returns, whether that `is_exact`, and any `refusal` by a model.
    """

    def __init__(self, plan: Plan, shape: str) -> None:
        self.plan, self.ctes, table = plan, list[str](), plan.script.table
        explains = plan.options.purpose == "explain"
        for k, scan in enumerate(plan.scans):
            # A refusal must give the error of the whole answer, but a fallback need not wait for that.
            limit = plan.limit if scan.may_fall_back else None
            attempt = f"{shape} {k}" if all(own.may_fall_back for own in plan.scans) else None
            cells = scan.grouping.cells_call(explains or scan.may_fall_back, limit, explains, attempt)
            call = f"SELECT {cells} AS found"
            estimates = scan.grouping.from_cells("found.cells", f"FROM {table('found', k)}")
            self.ctes += [
                f"{table('found', k)} AS MATERIALIZED ({within(scan.ctes, call)})",
                f"{table('groups', k)} AS MATERIALIZED ({within(scan.ctes, estimates)})",
                f"{table('scan', k)} AS (FROM {table('groups', k)} WHERE {scan.grouping.exists})",
            ]
        self._names: list[str] = []  # of the columns that are judged
        self._subjects: list[str] = []  # of the checks
        result, scans = (
            plan.intervals if explains or plan.options.max_error is not None else None,
            range(len(plan.scans)),
        )
        notes = ", ".join(f"(SELECT found.notes AS notes{k} FROM {table('found', k)})" for k in scans)
        self.verdict = f"""
            SELECT *, coalesce({", ".join(f"notes{k}.refusal" for k in scans)}) AS refusal,
                coalesce({", ".join(f"notes{k}.trial" for k in scans)}) AS trial
            FROM ({self._measured(result) if result else _UNJUDGED}), {notes}
        """

    def stands(self, scan: int) -> str:
        """SQL on the verdict, for whether a scan's groups are the model's. Exact ones always are."""
        limit, every = self.plan.options.max_error, [scan, *self.plan.scans[scan].reads]
        stands = is_answered = " AND ".join(f"notes{k}.refusal IS NULL" for k in every)
        if limit is not None:
            stands = f"__duckcube_is_within(error, is_exact, {limit!r}::DOUBLE)"
            stands += " AND coalesce(refusal, trial) IS NULL"
            stands += f" OR {is_answered} AND {self.is_exact(scan)}" * (len(self.plan.scans) > 1)
        return f"__duckcube_note_outcome(notes{scan}.attempt, {stands})"

    def is_exact(self, scan: int) -> str:
        """SQL, of all its groups and of those that it reads."""
        scans, table = self.plan.scans, self.plan.script.table
        every = [scan, *scans[scan].reads]
        return " AND ".join(scans[k].grouping.is_exact(table("found", k), table("groups", k)) for k in every)

    def reason(self, scan: int) -> str:
        """SQL on the verdict, for why a scan's groups are not the model's."""
        names, subjects = (f"([{sql_texts(own)}]::VARCHAR[])" for own in (self._names, self._subjects))
        about = f"{names}[worst], {subjects}[list_position(checks, false)], notes{scan}.advice"
        limit = self.plan.options.max_error or 0
        refusals = f"notes{scan}.refusal, refusal, if(error <= {limit!r}::DOUBLE, trial, NULL)"
        return f"coalesce({refusals}, __duckcube_excess(error, {limit!r}::DOUBLE, {about}))"

    def _measured(self, result: ResultIntervals) -> str:
        relation, relations = result.relation, result.relations
        figures = [(name, own) for name, own in result.columns if own in relations.intervals]
        self._names = [name for name, _ in figures]
        self._subjects = [own.subject for own in relations.checks]
        columns = [relation.presence or CERTAIN, *(relations.intervals[own] for _, own in figures)]
        judged = f"SELECT __duckcube_judge(list([{', '.join(columns)}])) AS judged FROM {relation.sql}"
        checks = {f"check{k}": own.sql for k, own in enumerate(relations.checks)}
        holding = [f"{name}.holds" for name in checks]
        return relations.with_ctes(f"""
            SELECT CASE WHEN {" AND ".join(holding) or "true"} THEN judged.error ELSE 'inf' END AS error,
                {" AND ".join(f"{name}.is_exact" for name in ("judged", *checks))} AS is_exact,
                judged.worst, [{", ".join(holding)}]::BOOLEAN[] AS checks
            FROM ({judged}){"".join(f", ({sql}) AS {name}" for name, sql in checks.items())}
        """)


def statement_sql(plan: Plan, text: str, shape: str) -> StatementSql:
    """The model's answer, a refusal, or the table's own; or else an explanation."""
    handles = json.dumps(plan.handles)
    if plan.options.purpose == "explain":
        return StatementSql(_explaining_sql(plan, shape), handles)
    if plan.refusal:
        raise plan.refusal
    if not (plan.scans or plan.options.bounds):
        return StatementSql(text)
    merged = StatementSql("") if plan.outputs is None else _merged(plan, plan.outputs, shape)
    return merged._replace(
        sql=merged.sql if plan.is_always_merged else _judging_sql(plan, shape), handles=handles
    )


def _judging_sql(plan: Plan, shape: str) -> str:
    options, script, table = plan.options, plan.script, plan.script.table
    answer = _bounded_sql(plan.intervals) if plan.intervals and options.bounds else plan.query
    if not plan.scans or not (plan.intervals or any(scan.may_fall_back for scan in plan.scans)):
        return script.standing_alone(answer, GroupingSql.from_model)
    judging, decided, choices, ctes = JudgedSql(plan, shape), f"{script.prefix}decided", [], []
    for k, scan in enumerate(plan.scans):
        grouping, otherwise = scan.grouping, "false" if scan.may_fall_back else f"error({judging.reason(k)})"
        choices.append(f"CASE WHEN {judging.stands(k)} THEN true ELSE {otherwise} END AS stands{k}")
        own = (
            "own.*" if options.bounds else ", ".join([*grouping.key_names, *grouping.names, grouping.exists])
        )
        groups = f"SELECT {own} FROM {table('groups', k)} AS own, {decided} WHERE stands{k}"
        groups += _or_from_table(scan, own, f"SELECT 1 FROM {decided} WHERE NOT stands{k}", options.bounds)
        # For the answer, these take the place of the model's own.
        ctes += [
            f"{table('found', k)} AS (FROM {table('found', k)}, {decided} WHERE stands{k})",
            f"{table('groups', k)} AS ({groups})",
            f"{table('scan', k)} AS (FROM {table('groups', k)} WHERE {grouping.exists})",
        ][not options.bounds :]
    return script.finished(f"""
        WITH {", ".join(judging.ctes)},
        {decided} AS MATERIALIZED (SELECT {", ".join(choices)} FROM ({judging.verdict}))
        FROM (WITH {", ".join(ctes)} FROM ({answer}))
    """)


def _or_from_table(scan: Scan, columns: str, gate: str, with_ends: bool) -> str:
    """To follow the model's groups. The `gate` is a query that has a row if those do not stand."""
    grouping = scan.grouping
    if not scan.may_fall_back:
        return ""
    exact = grouping.from_rows(grouping.aggregation.table.rows_sql, gate=gate, with_ends=with_ends)
    has_groups_of_no_rows = grouping.is_padded or () in grouping.aggregation.sets
    return (
        f" UNION ALL SELECT {columns} FROM ({within(scan.ctes, exact)}) AS own"
        + f", ({gate})" * has_groups_of_no_rows
    )


def _merged(plan: Plan, outputs: Sequence[Output], shape: str) -> StatementSql:
    """One call gives the groups as text, or NULL if they do not stand."""
    (scan,), found = plan.scans, plan.script.table("found", 0)
    grouping, keys, types = scan.grouping, scan.grouping.decomposer.keys, scan.grouping.decomposer.types
    floats = [place for key, place in keys.items() if types.of(key) in FLOAT_TYPES]
    attempt = f"{shape} 0" if scan.may_fall_back else None
    limit = plan.options.max_error if plan.is_judged_by_groups else 0
    asked = json.dumps(Merging(outputs, floats, limit, attempt, not plan.is_always_merged))
    texts = [f"texts[{keys[key] + 1}]::{types.of(key)}" for key in grouping.aggregation.keys]
    texts += [f"texts[{len(keys) + place}]::{own.result}" for place, own in enumerate(outputs, start=1)]
    names = [*grouping.key_names, *grouping.names]
    typed = listed(dict(zip(names, texts, strict=True)))

    def statement(groups: str, *ctes: str) -> str:
        scan_cte = f"{plan.script.table('scan', 0)} AS (SELECT {typed} FROM {groups})"
        return plan.script.finished(f"WITH {', '.join([*ctes, scan_cte])} FROM ({plan.query})")

    call = within(scan.ctes, f"SELECT {grouping.call('groups', asked)} AS found")
    from_table = _or_from_table(scan, ", ".join(names), f"FROM {found} WHERE found IS NULL", False)
    groups = f"(SELECT unnest(found) AS texts FROM {found}){from_table}"
    sql = statement(groups, f"{found} AS MATERIALIZED ({call})")
    if grouping.request.parameters:
        return StatementSql(sql)
    request, short = grouping.request.to_json(), statement(f"(SELECT unnest({GROUPS}) AS texts)")
    return StatementSql(sql, request=request, options=asked, from_groups=short)


def _bounded_sql(result: ResultIntervals) -> str:
    """With two more columns for each output that comes of an aggregate."""
    relation, relations = result.relation, result.relations
    holds = " AND ".join(f"(SELECT holds FROM ({own.sql}))" for own in relations.checks) or "true"
    outputs = [f"{column} AS {sql_name(name)}" for name, column in result.columns]
    outputs += [
        f"CASE WHEN {holds} THEN {sql} END AS {sql_name(name + end)}"
        for name, column in result.columns
        if name.lower() in result.bounded
        for sql, end in zip(_ends(relations, column), ENDS, strict=True)
    ]
    rows = f"{relation.sql} WHERE {relation.kept} {over_sql([], relation.order)}"
    return relations.with_ctes(f"SELECT {', '.join(outputs)} FROM {rows}")


def _ends(relations: RelationBuilder, name: str) -> list[str]:
    """In the figure's own type. One that is not known is NULL."""
    if name in relations.ends or not (interval := relations.intervals.get(name)):
        return list(relations.ends.get(name, [name] * 2))
    ends = (f"{interval}.{end}" for end in ("low", "high"))
    typed = (f"WHEN isfinite({end}) THEN TRY(cast_to_type({end}, {name}))" for end in ends)
    return [f"CASE WHEN {interval}.is_exact THEN {name} {own} END" for own in typed]


def _explaining_sql(plan: Plan, shape: str) -> str:
    """A row for each aggregation: whether a model answers it, how well, and why not."""
    judging, verdict = JudgedSql(plan, shape), f"{plan.script.prefix}verdict"
    ctes = f"WITH {', '.join(judging.ctes)}, {verdict} AS MATERIALIZED ({judging.verdict})" * bool(plan.scans)
    rows, scans = [_NO_ROWS], count()
    for place, own in enumerate(plan.selects):
        if isinstance(own, Scan):
            row = _judged_row(judging, next(scans), verdict)
        else:
            row = f"'not', NULL, {sql_text(str(own.reason) + _FROM_THE_TABLE * (not plan.refusal))}"
        rows.append(f"SELECT *, {place} FROM (SELECT {sql_text(select_sql(own))}, {row})")
    report = " UNION ALL ".join(rows)
    return plan.script.finished(f"{ctes} SELECT * EXCLUDE (place) FROM ({report}) ORDER BY place ASC")


def _judged_row(judging: JudgedSql, k: int, verdict: str) -> str:
    """A statement that is refused by its text returns nothing to judge."""
    is_refused = judging.plan.refusal is not None
    stands = f"notes{k}.refusal IS NULL" if is_refused else judging.stands(k)
    instead = sql_text(_FROM_THE_TABLE * (judging.plan.scans[k].may_fall_back and not is_refused))
    return f"""
        answered, CASE WHEN answered = 'exactly' THEN 0 WHEN refusal IS NULL THEN error END,
            CASE answered WHEN 'not' THEN concat({judging.reason(k)}, {instead}, ' ' || notes{k}.lag)
                WHEN 'by estimate' THEN concat_ws(' ', {sql_text(_ESTIMATE)}, notes{k}.advice, notes{k}.lag)
                ELSE notes{k}.lag END
        FROM (
            SELECT *, CASE WHEN NOT ({stands}) THEN 'not'
                WHEN is_exact AND refusal IS NULL OR {judging.is_exact(k)} THEN 'exactly'
                ELSE 'by estimate' END AS answered
            FROM {verdict}
        )
    """


def is_within(error: float | None, is_exact: bool | None, limit: float) -> bool:
    return bool(is_exact) or (limit > 0 and error is not None and error <= limit)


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
        cause = f"The model's 95% intervals allow an error of {percent(error)} {where}"
        cause += f", over max_error := {limit:g}."
    enough = "NULL" if error == float("inf") else f"{max(1.06 * error, 1e-6):.2g}"  # whichever way it rounds
    return (
        f"{cause} Ask the table, or pass max_error := {enough} to take the estimate. {advice or ''}".strip()
    )
