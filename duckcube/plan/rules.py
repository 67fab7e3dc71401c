"""From a query to its plan. Every rule is named on this page, in the order in which it applies."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from duckcube.execute.aggregates.base import Algebraic
from duckcube.execute.aggregates.distinct import DistinctCount
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.values import Min
from duckcube.execute.answering import Limit
from duckcube.execute.merging import Output
from duckcube.execute.request import PartialAggregate
from duckcube.expr.syntax import Node
from duckcube.plan.aggregation import Aggregation
from duckcube.plan.bind import Binder, Options, Refusal, Scan, Script
from duckcube.plan.carrying import ResultIntervals, carry_intervals
from duckcube.plan.catalog import Catalog, ModelledTable, Models, Unbound, looked_up_columns
from duckcube.plan.grouping import GroupingSql
from duckcube.plan.lookups import look_up
from duckcube.plan.names import CteScope
from duckcube.plan.origins import Followed, find_origin
from duckcube.plan.range_joins import round_to_bounds
from duckcube.plan.rows import flatten
from duckcube.values.column import Lookup
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import Session

MOST_AGGREGATIONS = 100


@dataclass(frozen=True)
class Plan:
    """All that is known of a query before a model is read. Answers, explanations, audits and fits read it."""

    options: Options
    script: Script  # with its scans
    query: str  # what stands for its SQL, which reads each scan's groups from a table of ours
    selects: Sequence[Scan | Refusal]  # each that reads a modelled table, in order
    refusal: Unsupported | None  # if one needs rows that may not be read
    intervals: ResultIntervals | None  # if its result is to be judged, or to have bounds
    outputs: Sequence[Output] | None  # if its one scan may be merged without SQL
    handles: Mapping[str, Followed]  # by its name in the SQL

    @property
    def scans(self) -> Sequence[Scan]:
        return self.script.scans

    @property
    def is_judged_by_groups(self) -> bool:
        """Whether it returns its one scan's figures as they are, if it is judged at all."""
        return not self.intervals or self.intervals.returned_calls is not None

    @property
    def is_always_merged(self) -> bool:
        """If not, its `outputs` only spare the SQL where the model is in hand, and allows that."""
        needs = (need for scan in self.scans for need in scan.grouping.request.needs)
        are_algebraic = all(isinstance(aggregate_for(need), Algebraic) for need in needs)
        return self.outputs is not None and self.is_judged_by_groups and are_algebraic

    @property
    def limit(self) -> Limit | None:
        if self.options.max_error is None or not self.intervals:
            return None
        return Limit(self.options.max_error, self.intervals.returned_calls is not None)


def plan_query(query: Node, models: Models, catalog: Catalog, session: Session, options: Options) -> Plan:
    """Raises Unprobed for what it must first learn of the catalog."""
    return plan_queries([query], models, catalog, session, options)[0]


def plan_queries(
    queries: Sequence[Node], models: Models, catalog: Catalog, session: Session, options: Options
) -> list[Plan]:
    """In fewer rounds of probes than one by one."""
    binders = [Binder(query, models, catalog, session, options, plan_aggregation) for query in queries]
    catalog.require(probe for binder in binders for probe in binder.likely_probes())
    return list(map(_planned, binders))


def _planned(binder: Binder) -> Plan:
    # 1. Bind: each SELECT that aggregates a modelled table goes through `plan_aggregation`.
    rewritten, refusal = binder.rewritten()
    options, script, intervals, outputs = binder.options, binder.script, None, None
    # 2. Carry each figure's interval through the SQL above the scans, to what is returned.
    is_judged = options.max_error is not None or options.purpose == "explain"
    if not refusal and (options.bounds or (is_judged and script.scans)):
        intervals = carry_intervals(rewritten, binder)
    # 3. Leave the grouping and the judging out of the SQL, where NumPy can do both.
    if len(script.scans) == 1 and options.purpose == "answer" and not options.bounds:
        outputs = skip_grouping(script.scans[0].grouping, intervals)
    # 4. Find where each modelled table's rows lie, and its lookups', so that the model can be compared.
    handles = {}
    for table in dict.fromkeys(scan.grouping.aggregation.table for scan in script.scans):
        asked = (
            scan.grouping.aggregation for scan in script.scans if scan.grouping.aggregation.table == table
        )
        lookups = dict.fromkeys(lookup for own in asked for lookup in own.lookups)
        handles[table.handle_name(script.prefix)] = _followed(table, lookups, binder)
    selects = list(binder.selects.values())
    return Plan(options, script, script.verbatim(rewritten), selects, refusal, intervals, outputs, handles)


def _followed(table: ModelledTable, lookups: Iterable[Lookup], binder: Binder) -> Followed:
    if binder.options.stale:
        return Followed(str(table.model), None, {})
    catalog, fitted, session, origins = binder.catalog, binder.known(table).fitted or (), binder.session, {}
    for own in lookups:
        with suppress(Unbound):  # for one that is gone
            types = looked_up_columns(own, fitted, catalog)
            origins[own.name] = find_origin(own.table, types, types, catalog, session)
    if not binder.follows(table):
        return Followed(str(table.model), None, origins)
    origin = find_origin(table.path, dict(catalog.columns(table.rows_sql)), fitted, catalog, session)
    return Followed(str(table.model), origin, origins, binder.may_read(table))


def plan_aggregation(query: Node, place: CteScope, binder: Binder) -> GroupingSql:
    """Any rule may raise Unsupported, and the SELECT is then left to its table."""
    if len(binder.script.scans) >= MOST_AGGREGATIONS:
        raise Unsupported(f"The query has over {MOST_AGGREGATIONS} aggregations. Ask them in several.")
    # a. No macro of the user's may have changed what an operator means.
    binder.require_built_in_operators()
    # b. Flatten its subqueries and CTEs, down to one modelled table, its joins and its conditions.
    source = flatten(query, place, binder)
    # c. Split it into a grouping, of keys and calls that are terms, and the SQL above that.
    aggregation = Aggregation(query, source)
    # d. Put the model's lookups in place of the joins that they stand for.
    modelled = look_up(aggregation, source.flattener)
    # e. Round a timestamp to the values of another table that it is compared with.
    modelled = round_to_bounds(modelled, binder.session)
    # f. Decompose each call into partial aggregates, which are the request, and the SQL that merges them.
    return GroupingSql(aggregation, modelled, binder.session, binder.options.intervals)


def skip_grouping(grouping: GroupingSql, intervals: ResultIntervals | None) -> list[Output] | None:
    """If its keys' texts tell its groups apart, and each of its calls is one partial aggregate."""
    aggregation, decomposer = grouping.aggregation, grouping.decomposer
    returned = intervals.returned_calls if intervals else {}
    if returned is None:  # so each of them counts
        returned = dict.fromkeys(range(len(grouping.calls)), "")
    if grouping.request.is_pooled or aggregation.groupings or not all(key.is_own for key in aggregation.keys):
        return None
    outputs = []
    for place, call in enumerate(grouping.calls):
        need = decomposer.needs.get(
            PartialAggregate((aggregate := decomposer.aggregate_of(call)).kind, call.argument)
        )
        is_merged = isinstance(aggregate, Algebraic | DistinctCount) and decomposer.types.is_number(call)
        if need is None or not (is_merged or isinstance(aggregate, Min)):
            return None
        outputs.append(Output(need, call.function, decomposer.types.of_aggregate(call), returned.get(place)))
    return outputs
