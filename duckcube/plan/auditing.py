"""cube_audit with `queries`: each aggregation from the model, from its source, and from a sample of that."""

from collections.abc import Sequence

from duckcube.audit.report import CLOSE
from duckcube.expr.syntax import parse_select
from duckcube.plan.bind import Options, Refusal, Scan, select_sql, within
from duckcube.plan.catalog import Catalog, Models, TablePath, handle_sql, source_in
from duckcube.plan.grouping import ENDS, GroupingSql
from duckcube.plan.rules import Plan, plan_queries
from duckcube.values.scratch import Session
from duckcube.values.text import built_in_calls, sql_text

# Of one aggregation, or NULL if it is refused.
_SCORES = ("error", "sample_error", "allowed", "coverage", "invented", "missed")
# The columns of an audit of charts, from a query's aggregations.
_FIGURES = {
    "median_error": "median(error)",
    "within_2_percent": f"avg((error < {CLOSE})::INTEGER)",
    "sample_median_error": "median(sample_error)",
    "sample_within_2_percent": f"avg((sample_error < {CLOSE})::INTEGER)",
    "coverage": "min(coverage)",
    "width": "median(allowed / error) FILTER (error > 0)",
    "invented": "avg(invented)",
    "missed": "avg(missed)",
    "worst_error": "max(error)",
}
_NOISE = 1e-9  # the relative difference that doubles make by the order in which they are added
_SHARE = "(FROM __duckcube_share)"


def audit_sql(
    queries: Sequence[str],
    model: str,
    name: str,
    source: str,
    share: str,
    catalog: Catalog,
    session: Session,
    home: TablePath,
) -> str:
    """A row for each query. `source` is SQL for the table of that `name`, and `share` for a sample's."""
    trees, rows = list(map(parse_select, queries)), []
    models = Models(dict.fromkeys(source_in(trees, name, home), model), home)
    for place, plan in enumerate(plan_queries(trees, models, catalog, session, Options(purpose="audit"))):
        kind = sql_text(queries[place].strip())
        for scores in [_scores(plan, own, f"FROM {source}") for own in plan.selects] or [_unscored("NULL")]:
            rows.append(f"SELECT {place} AS place, {kind} AS kind, * FROM ({scores})")
    report = f"""
        WITH __duckcube_share AS MATERIALIZED ({share}),
        __duckcube_sample AS MATERIALIZED (
            FROM {source} QUALIFY hash(row_number() OVER ()) / 2 ** 64 < {_SHARE}
        )
        SELECT kind, count(sql) AS charts, count(sql) - count(error) AS refused,
            {", ".join(f"printf('%.3g', {sql})::DOUBLE AS {each}" for each, sql in _FIGURES.items())},
            arg_max(sql, error) FILTER (error > 0) AS worst_chart
        FROM (
    """
    ending = f"WHERE {_SHARE} > 0 GROUP BY place, kind ORDER BY place ASC"
    return f"{built_in_calls(report)} {' UNION ALL '.join(rows)}) {ending}"


def _unscored(sql: str) -> str:
    return f"SELECT {sql}::VARCHAR AS sql, {', '.join(f'NULL::DOUBLE AS {each}' for each in _SCORES)}"


def _scores(plan: Plan, scan: Scan | Refusal, rows: str) -> str:
    """As for a chart: the worst aggregate's misses over its true total, so that wrong groups count too."""
    if not isinstance(scan, Scan):
        return _unscored(sql_text(select_sql(scan)))
    grouping, found = scan.grouping, f"{plan.script.prefix}found"
    each = (_of_aggregate(grouping, place) for place in range(len(grouping.names)))
    errors, sample_errors, allowed, coverages = (", ".join(own) for own in zip(*each, strict=True))
    scores = (
        f"greatest({errors})",
        f"greatest({sample_errors})",
        f"greatest({allowed})",
        f"least(1, {coverages})",
        "count(*) FILTER (size IS NULL AND is_ours) / greatest(count(is_ours), 1)",
        "count(*) FILTER (is_ours IS NULL AND size > 0) / greatest(count(size), 1)",
    )
    if_answered = (
        f"if((SELECT found.notes.refusal IS NULL FROM {found}), {sql}, NULL)::DOUBLE AS {name}"
        for sql, name in zip(scores, _SCORES, strict=True)
    )
    row = f"""
        WITH {found} AS MATERIALIZED (SELECT {grouping.cells_call(is_lenient=True)} AS found)
        SELECT {sql_text(select_sql(scan))} AS sql, {", ".join(if_answered)}
        FROM ({_side_by_side(grouping, found, rows)})
    """
    # Each aggregation is measured by itself, so any that it reads are exact.
    sql, table = within(scan.ctes, row), grouping.aggregation.table
    sql = sql.replace(table.handle_name(grouping.prefix), handle_sql(str(table.model)))
    return plan.script.standing_alone(sql, lambda inner: inner.from_rows(rows))


def _side_by_side(grouping: GroupingSql, found: str, rows: str) -> str:
    """A row for each group, with its true `size`, whether it `is_ours`, and each aggregate three ways."""

    def side(name: str, *ends: str) -> str:
        places = enumerate(grouping.names)
        each = (f"{own}{end} AS {name}{place}{end}" for place, own in places for end in ("", *ends))
        return ", ".join([*grouping.key_names, *each])

    ours = grouping.from_cells("found.cells", f"FROM {found}")
    truth = grouping.from_rows(rows, f"count(*) AS {grouping.prefix}size")
    return f"""
        SELECT any_value(COLUMNS(*)) FROM (
            SELECT {side("ours", *ENDS)}, true AS is_ours FROM ({ours}) WHERE {grouping.exists}
            UNION ALL BY NAME SELECT {side("truth")}, {grouping.prefix}size AS size FROM ({truth})
            UNION ALL BY NAME SELECT {side("sampled")} FROM ({grouping.from_rows("FROM __duckcube_sample")})
        ) GROUP BY {", ".join(grouping.key_names) or "()"}
    """


def _of_aggregate(grouping: GroupingSql, place: int) -> tuple[str, str, str, str]:
    """Its error, the sample's, what its intervals allow, and the share of its inexact ones that hold."""
    aggregate, ours, truth = grouping.calls[place], f"ours{place}", f"truth{place}"
    is_added = aggregate.function in ("count", "sum")
    is_number = grouping.decomposer.types.is_number(aggregate)

    def error(answer: str, share: str) -> str:
        """Of what is no number, it is the share that differs."""
        miss, size = f"({answer} IS DISTINCT FROM {truth})::INTEGER", "1"
        if is_number:
            size = f"coalesce({truth}::DOUBLE, 0)"
            miss = f"abs(coalesce({answer}::DOUBLE / {share}, 0) - {size})"
        weight = "1" if is_added else "size"
        misses, total = (f"coalesce(sum({own} * {weight}), 0)" for own in (miss, f"abs({size})"))
        is_noise = f"{misses} <= {_NOISE} * {total}"
        return f"CASE WHEN {is_noise} THEN 0 WHEN {total} = 0 THEN 1 ELSE {misses} / {total} END"

    allowed, coverage = "NULL", "1"
    if is_number:
        half_width = f"({ours}_high::DOUBLE - {ours}_low::DOUBLE) / 2"
        allowed = error(f"(coalesce({truth}::DOUBLE, 0) + {half_width})", "1")
        known = f"coalesce({truth}::DOUBLE, {0 if aggregate.function == 'count' else 'NULL'})"
        slack = f"{_NOISE} * abs({known})"
        holds = f"{known} BETWEEN {ours}_low - {slack} AND {ours}_high + {slack}"
        coverage = f"avg(({holds})::INTEGER) FILTER ({ours}_low < {ours}_high OR NOT {holds})"
    share = _SHARE if is_added and not aggregate.is_distinct else "1"
    return error(ours, "1"), error(f"sampled{place}", share), allowed, coverage
