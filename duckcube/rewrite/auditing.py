"""cube_audit with `queries`: each aggregation from the model, from its source, and from a sample of that."""

from collections.abc import Sequence

from duckcube.evaluate.audit.report import AUDIT_ROWS, CLOSE
from duckcube.parse.session import Session
from duckcube.parse.trees import parse_select, print_select
from duckcube.rewrite.aggregates import WITH_INTERVALS
from duckcube.rewrite.catalog import Catalog
from duckcube.rewrite.grouping import Grouping, Options
from duckcube.rewrite.statement import Met, Statement
from duckcube.rewrite.tables import Models, Path, source_in
from duckcube.values.text import sql_text

# Of one aggregation, or NULL if it is refused.
_SCORES = ("error", "sample_error", "allowed", "coverage", "invented", "missed")
_NOISE = 1e-9  # the relative difference that doubles make by the order in which they are added


class _Audited(Statement):
    """Each aggregation is measured by itself, so any that it reads are exact."""

    is_lenient = is_bounded = True
    rows_sql = ""

    def grouping_sql(self, grouping: Grouping) -> str:
        return grouping.from_rows(self.rows_sql)


def audit_sql(
    queries: Sequence[str],
    model: str,
    name: str,
    source: str,
    share: str,
    catalog: Catalog,
    session: Session,
    home: Path,
) -> str:
    """A row for each query. `source` is SQL for the table of that `name`, and `share` for a sample's."""
    trees = list(map(parse_select, queries))
    models = Models(dict.fromkeys(source_in(trees, name, home), model), home)
    statements = [_Audited(tree, models, catalog, session, Options()) for tree in trees]
    catalog.require(probe for statement in statements for probe in statement.likely_probes())
    rows = []
    for place, (query, statement) in enumerate(zip(queries, statements, strict=True)):
        statement.rows_sql = f"FROM {source}"
        statement.rewritten()
        scores = [_scores(statement, met) for met in statement.met.values()] or [_unscored("NULL")]
        rows += [
            f"SELECT {place} AS place, {sql_text(query.strip())} AS query, * FROM ({each})" for each in scores
        ]
    figures = {
        "kind": "query",
        "charts": "count(sql)",
        "refused": "count(sql) - count(error)",
        "median_error": "median(error)",
        "within_2_percent": f"avg((error < {CLOSE})::INTEGER)",
        "sample_median_error": "median(sample_error)",
        "sample_within_2_percent": f"avg((sample_error < {CLOSE})::INTEGER)",
        "coverage": "min(coverage)",
        "width": "median(allowed / error) FILTER (error > 0)",
        **{each: f"avg({each})" for each in ("invented", "missed")},
        "worst_error": "max(error)",
        "worst_chart": "arg_max(sql, error) FILTER (error > 0)",
    }
    short = {
        own.name: f"printf('%.3g', {figures[own.name]})::DOUBLE" for own in AUDIT_ROWS if own.type == "double"
    }
    return f"""
        WITH __duckcube_share AS MATERIALIZED ({share}),
        __duckcube_sample AS MATERIALIZED (
            FROM {source} QUALIFY hash(row_number() OVER ()) / 2 ** 64 < (FROM __duckcube_share)
        )
        SELECT {", ".join(f"{sql} AS {each}" for each, sql in (figures | short).items())}
        FROM ({" UNION ALL ".join(rows)}) WHERE (FROM __duckcube_share) > 0 GROUP BY place, query ORDER BY place
    """


def _unscored(sql: str) -> str:
    return f"SELECT {sql}::VARCHAR AS sql, {', '.join(f'NULL::DOUBLE AS {each}' for each in _SCORES)}"


def _scores(statement: _Audited, met: Met) -> str:
    """As for a chart: the worst aggregate's misses over its true total, so that wrong groups count too."""
    sql, grouping = sql_text(print_select(met.query | {"cte_map": {"map": []}})), met.outcome
    if not isinstance(grouping, Grouping):
        return _unscored(sql)
    ours, truth, sampled = (
        ", ".join(
            [*grouping.key_names, *(f"{name} AS {side}{place}" for place, name in enumerate(grouping.names))]
        )
        for side in ("ours", "truth", "sampled")
    )
    ends = "".join(
        f", {name}{end} AS {end}{place}" for place, name in enumerate(grouping.names) for end in Grouping.ENDS
    )
    errors, sample_errors, coverages = zip(
        *(_of_aggregate(grouping, place) for place in range(len(grouping.names))), strict=True
    )
    scores = (
        f"greatest({', '.join(errors)})",
        f"greatest({', '.join(sample_errors)})",
        f"(SELECT if(isnan(error), NULL, error) FROM {grouping.verdict})",
        f"least(1, {', '.join(coverages)})",
        "count(*) FILTER (truth IS NULL AND is_ours) / greatest(count(is_ours), 1)",
        "count(*) FILTER (is_ours IS NULL AND truth > 0) / greatest(count(truth), 1)",
    )
    keys = ", ".join(grouping.key_names)
    return statement.with_ctes(
        met.ctes,
        f"""
        {grouping.judged(None, True)}
        SELECT {sql} AS sql, {", ".join(f"if((SELECT has_cells FROM {grouping.verdict}), {own}, NULL)::DOUBLE AS {name}" for own, name in zip(scores, _SCORES, strict=True))}
        FROM (
            SELECT any_value(COLUMNS(*)) FROM (
                SELECT {ours}{ends}, true AS is_ours FROM {grouping.modelled} WHERE {grouping.prefix}exists
                UNION ALL BY NAME SELECT {truth}, {grouping.prefix}size AS truth FROM ({grouping.from_rows(statement.rows_sql)})
                UNION ALL BY NAME SELECT {sampled} FROM ({grouping.from_rows("FROM __duckcube_sample")})
            ) {f"GROUP BY {keys}" * bool(keys)}
        )
        """,
    )


def _of_aggregate(grouping: Grouping, place: int) -> tuple[str, str, str]:
    """Its error, the sample's, and the share of its inexact figures whose intervals hold."""
    aggregate, types = grouping.aggregates[place], grouping.weigher.types
    is_added = aggregate.function in ("count", "sum")
    is_number = types.is_number(aggregate)
    weight, scale = (
        "1" if is_added else "truth",
        "(FROM __duckcube_share)" if is_added and not aggregate.is_distinct else "1",
    )

    def error(answer: str, share: str) -> str:
        miss, size = f"({answer} IS DISTINCT FROM truth{place})::INTEGER", "1"
        if is_number:
            size = f"coalesce(truth{place}::DOUBLE, 0)"
            miss = f"abs(coalesce({answer}::DOUBLE / {share}, 0) - {size})"
        misses, total = (f"coalesce(sum({own} * {weight}), 0)" for own in (miss, f"abs({size})"))
        return f"CASE WHEN {misses} <= {_NOISE} * {total} THEN 0 WHEN {total} = 0 THEN 1 ELSE {misses} / {total} END"

    coverage = "1"
    if is_number and aggregate.function in WITH_INTERVALS:
        truth = f"coalesce(truth{place}::DOUBLE, {'0' if aggregate.function == 'count' else 'NULL'})"
        holds = f"{truth} BETWEEN _low{place} - {_NOISE} * abs({truth}) AND _high{place} + {_NOISE} * abs({truth})"
        coverage = f"avg(({holds})::INTEGER) FILTER (_low{place} < _high{place} OR NOT {holds})"
    return error(f"ours{place}", "1"), error(f"sampled{place}", scale), coverage
