"""The UDFs behind approx_query and cube_explain: those that write their SQL, and those that it calls."""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.execute.aggregates.base import Algebraic
from duckcube.execute.aggregates.distinct import united_counts
from duckcube.execute.aggregates.kinds import aggregate_called
from duckcube.execute.aggregates.quantiles import ranks
from duckcube.execute.answering import FailedTrial, Limit, find_cells, prepared
from duckcube.execute.classes import is_totalled
from duckcube.execute.intervals import INTERVAL, Estimates, Interval, carried, flags, judged, numbers, ranked
from duckcube.execute.merging import MergedGroups, Output, can_merge
from duckcube.execute.request import CELL, Cells, Context, Request
from duckcube.expr.syntax import parse_select
from duckcube.expr.terms import Term
from duckcube.model.settings import is_number
from duckcube.plan.answering import GROUPS, Merging, excess, is_within
from duckcube.plan.bind import Options
from duckcube.plan.cache import cached_sql, note_outcome, require_promising
from duckcube.plan.catalog import Catalog, Models, handle_sql
from duckcube.plan.origins import Followed
from duckcube.plan.rules import Plan, plan_query
from duckcube.plan.wanted_totals import advice_on, lacking_bytes
from duckcube.sql.following import followed_sql, settled_files
from duckcube.sql.models import model_of
from duckcube.sql.rounds import refusal_sql, written_in_rounds
from duckcube.sql.streaks import GROUP_TEXTS, ReadStreak, note_statement, streak_of
from duckcube.sql.udf import Udf, constant, for_each_row, refusing
from duckcube.values.arrays import prefix_sums
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.rows import list_lengths, null_mask, plain_array
from duckcube.values.scratch import read_session
from duckcube.values.text import brief, counted

# Why the model gave no cells; how to get exact ones; why its trial failed; the name of this attempt; and how
# far the model is behind its table.
_NOTES = pa.struct(dict.fromkeys(("refusal", "advice", "trial", "attempt", "lag"), pa.string()))
_FOUND = pa.struct({"cells": pa.list_(CELL), "notes": _NOTES})
_RANKS = pa.list_(
    pa.struct({"below": pa.int64(), "above": pa.int64(), "side": pa.int64(), "share": pa.float64()})
)
_JUDGED = pa.struct({"error": pa.float64(), "is_exact": pa.bool_(), "worst": pa.int64()})


@written_in_rounds
def _planned(catalog: Catalog, arguments: Any) -> str:
    text, models, options, settings, home, connection = arguments

    def plan(text: str) -> Plan:
        query = parse_select(text, session := read_session(settings))
        return plan_query(query, Models.read(models, query, tuple(home)), catalog, session, Options(*options))

    write = partial(cached_sql, text, Options(*options), json.dumps([models, settings, home]), catalog, plan)
    written = streak.remembering(catalog, write) if (streak := streak_of(connection)) else write()
    handles = {name: Followed.from_json(own) for name, own in json.loads(written.handles).items()}
    if streak and written.request and (handle := streak.handle(next(iter(handles.values())).key)):
        merging = Merging(*json.loads(written.options))
        if groups := (_tentative_groups if merging.is_tentative else _groups)(
            handle, written.request, [], merging
        ):
            return written.from_groups.replace(GROUPS, streak.holding(groups))
        if not merging.is_tentative:
            return str(text)
    sql, ctes = written.sql, []
    for name, followed in handles.items():
        own = _handle_sql(followed, Options(*options), catalog, streak)
        # Once only, and apart from the query's own CTEs, which may take the table's name.
        if followed.origins and (sql.count(name) > 1 or "with" in text.lower()):
            ctes.append(f"{name} AS MATERIALIZED (SELECT {own})")
            own = f"(FROM {name})"
        sql = sql.replace(name, own)
    return f"WITH {', '.join(ctes)} FROM ({sql})" if ctes else sql


def _handle_sql(followed: Followed, options: Options, catalog: Catalog, streak: ReadStreak | None) -> str:
    model, origins = followed.model, followed.origins

    def write() -> str:
        if not origins:
            return handle_sql(model)
        stored = _handle_sql(Followed(model, None, {}), options, catalog, streak)
        may_fall_back = options.purpose == "answer" and followed.may_fall_back
        return followed_sql(
            followed, stored, catalog, may_fall_back, streak.first_rows(followed.key) if streak else None
        )

    if not streak:
        return write()
    in_files = [own for own in origins if not own.tables]
    lasts = not in_files
    if in_files and streak.is_alone and all(own.files for own in in_files):
        files = [settled_files(model, own) for own in in_files]
        if lasts := all(files):
            facts = {probe: fact for own in in_files for probe, fact in catalog.about(own.path).items()}
            streak.watch(
                followed.key, facts, lambda: [settled_files(model, own) for own in in_files] == files
            )
    return streak.handle_sql(followed.key, model, write, lasts)


def _query_sql(
    explains: bool,
    query: Any,
    models: Any,
    fallback: Any,
    max_error: Any,
    bounds: Any,
    stale: Any,
    *context: Any,
) -> str:
    try:
        if not isinstance(query, str):
            raise _wrong("query", query, "one SELECT, in quotes or between $$ and $$")
        if not isinstance(fallback, bool | None):
            raise _wrong("fallback", fallback, "true, false or NULL")
        for name, value in (("bounds", bounds), ("stale", stale)):
            if not isinstance(value, bool):
                raise _wrong(name, value, "true or false")
        if max_error is not None and not (is_number(max_error) and max_error >= 0):
            raise _wrong("max_error", max_error, "a fraction, such as 0.02")
        Models.require_valid(models)
    except CubeError as error:
        return refusal_sql(error)
    options = Options(
        fallback,
        None if max_error is None else float(max_error),
        bounds,
        "explain" if explains else "answer",
        stale,
    )
    *session, moment = context
    return _planned([query, models, options, *session, note_statement(moment, query)])


def _wrong(name: str, value: object, wanted: str) -> CubeError:
    return CubeError(
        f"{name} cannot be {'NULL' if value is None else brief(str(value))}. It must be {wanted}."
    )


@refusing("__duckcube_find_cells", _FOUND)
def _find_cells(*arguments: pa.ChunkedArray) -> pa.Array:
    handle, request, values, wanted = map(constant, arguments)
    is_lenient, limit, explains, shape = json.loads(wanted)
    cells, notes = pa.array([], CELL), {"attempt": shape and handle + shape}
    try:
        if shape and not explains:
            require_promising(notes["attempt"])
        if (model := model_of(handle)).fresh_rows:
            notes["lag"] = (
                f"The model is {counted(model.fresh_rows, 'row')} behind its table. "
                "Appended rows are read exactly until cube_refresh takes them in."
            )
        asked = prepared(model, Request.from_json(request), values)
        try:
            by_need = enumerate(_cells(model, asked, limit and Limit(*limit), explains or not is_lenient))
        except FailedTrial as failure:
            if not explains:
                raise
            by_need, notes["trial"] = enumerate(find_cells(model, asked)), str(failure)
        cells = pa.concat_arrays([own.to_arrow(need) for need, each in by_need for own in each])
        if asked.intervals != "none" and (explains or not is_lenient) and cells.field("exact").false_count:
            notes["advice"] = advice_on(asked, model)
    except Unsupported as error:
        if not is_lenient:
            raise
        notes["refusal"] = str(error)
    fields = pa.ListArray.from_arrays([0, len(cells)], cells), pa.array([notes], _NOTES)
    return for_each_row(pa.StructArray.from_arrays(fields, fields=list(_FOUND)), arguments[0])


def _cells(model: Model, request: Request, limit: Limit | None, is_shown: bool) -> list[list[Cells]]:
    """A refusal that `is_shown` tells of any totals that the fit had no room for."""
    try:
        return find_cells(model, request, limit)
    except Unsupported as error:
        if is_shown and (lack := lacking_bytes(request, model)):
            error.args = (f"{error} {lack}",)
        raise


@refusing("__duckcube_find_groups", GROUP_TEXTS)
def _find_groups(*arguments: pa.ChunkedArray) -> pa.Array:
    handle, request, values, merging = map(constant, arguments)
    found = _groups(handle, request, values, Merging(*json.loads(merging)))
    return for_each_row(pa.nulls(1, GROUP_TEXTS) if found is None else found, arguments[0])


def _groups(handle: str, request: str, values: list[str | None], merging: Merging) -> pa.Array | None:
    """As one list. None if the table is to answer, which it may if the query's shape is given."""
    outputs, floats, limit, shape, _ = merging
    attempt = shape and handle + shape
    try:
        if attempt:
            require_promising(attempt)
        asked = prepared(model := model_of(handle), Request.from_json(request), values)
        cells = _cells(
            model, asked, Limit(limit, True) if attempt and limit is not None else None, not attempt
        )
        groups = MergedGroups(cells, [Output(*own) for own in outputs], floats)
        if limit is not None:
            (error, is_exact, _), worst = groups.verdict()
            if not is_within(error, is_exact, limit):
                advice = None if attempt else advice_on(asked, model)
                raise Unsupported(excess(error, limit, worst, None, advice))
    except Unsupported:
        if not attempt:
            raise
        note_outcome(attempt, False)
        return None
    note_outcome(attempt, True)
    return groups.to_arrow()


def _tentative_groups(
    handle: str, request: str, values: list[str | None], merging: Merging
) -> pa.Array | None:
    """The same if totals give them, and they stand. Estimates are slow, and would be made twice."""
    with suppress(CubeError):
        if merging.shape:
            require_promising(handle + merging.shape)
        asked = prepared(model := model_of(handle), Request.from_json(request), values)
        has_lists = asked.top and any(part.top_lists for part in model.parts)
        if (
            model.clustered
            and (has_lists or is_totalled(model, Context(model, asked).grouped))
            and can_merge(asked, cells := find_cells(model, asked))
        ):
            groups = MergedGroups(cells, [Output(*own) for own in merging.outputs], merging.floats)
            if merging.limit is None or is_within(*groups.verdict()[0][:2], merging.limit):
                note_outcome(merging.shape and handle + merging.shape, True)
                return groups.to_arrow()
    return None


def _merge(function: pa.ChunkedArray, scale: pa.ChunkedArray, cells: pa.ChunkedArray) -> pa.Array:
    """For each group, from a list of its cells: each a list of its figures, and of whether it is exact."""
    aggregate, groups = aggregate_called(name := constant(function)), plain_array(cells)
    assert isinstance(aggregate, Algebraic)
    flat = plain_array(plain_array(groups.flatten()).flatten())
    figures = numbers(flat, 0.0).reshape(-1, aggregate.figures + 1).T
    group = np.repeat(np.arange(len(groups)), list_lengths(groups))
    merged = aggregate.merged(name, figures[:-1], figures[-1] > 0, group, len(groups), constant(scale))
    return merged.to_arrow()


def _ranks(rows: pa.ChunkedArray, fractions: pa.ChunkedArray, is_discrete: pa.ChunkedArray) -> pa.Array:
    """For each group, from a list of its points' rows. `side` picks a point's value, or an end of it."""
    sizes, wanted = list_lengths(groups := plain_array(rows)), constant(fractions)
    figures = numbers(plain_array(plain_array(groups.flatten()).flatten()), 0.0).reshape(-1, 3).T
    below, above, share = (
        ranks(figures, sizes[sizes > 0], wanted, constant(is_discrete)).transpose(0, 2, 1).reshape(3, -1)
    )
    side = np.arange(len(share)) // len(wanted) % 3
    fields = [*(own.astype(np.int64) + 1 for own in (below, above, side)), share]
    ends = prefix_sums(3 * len(wanted) * (sizes > 0)).astype(np.int32)
    return pa.ListArray.from_arrays(ends, pa.StructArray.from_arrays(fields, fields=list(_RANKS.value_type)))


def _united(sketches: pa.ChunkedArray) -> pa.Array:
    counts = united_counts(groups := plain_array(sketches))
    ends = np.arange(len(groups) + 1, dtype=np.int32) * 3
    return pa.ListArray.from_arrays(
        ends, pa.array(counts.T.ravel(), mask=(list_lengths(groups) == 0).repeat(3))
    )


def _by_place(lists: pa.Array) -> list[pa.Array]:
    """From lists of one length, the first of each, the second, and so on."""
    items = lists.flatten()
    width = len(items) // len(lists)
    return [items.take(np.arange(place, len(items), width)) for place in range(width)]


def _carry(formula: pa.ChunkedArray, value: pa.ChunkedArray, leaves: pa.ChunkedArray) -> pa.Array:
    operands = [Estimates.read(own).interval for own in _by_place(plain_array(leaves))]
    return _around(plain_array(value), carried(Term.from_json(json.loads(constant(formula))), operands))


def _around(value: pa.Array, interval: Interval) -> pa.Array:
    return Estimates.around(numbers(value, 0.0), null_mask(value), interval).to_arrow()


def _rank(*arguments: pa.ChunkedArray) -> pa.Array:
    """One call, with a list of all the rows' figures for each argument but the last two."""
    if not arguments[0][0].is_valid:
        return pa.nulls(1, pa.list_(INTERVAL))
    partition, block, value, key, are_exact, presence = (own[0].values for own in arguments[:-2])
    sorted_by = Estimates.read(key).interval
    sorted_by = sorted_by._replace(is_exact=sorted_by.is_exact & flags(are_exact, True))
    found = ranked(
        partition.to_numpy(),
        block.to_numpy(),
        sorted_by,
        Estimates.read(presence).interval,
        *map(constant, arguments[-2:]),
    )
    return pa.ListArray.from_arrays([0, len(value)], _around(value, found))


def _judge(table: pa.ChunkedArray) -> pa.Array:
    """From a list of rows, each of which has the interval of its presence, and then those of its figures."""
    if not table[0].is_valid:
        return pa.array([(0.0, True, 0)], _JUDGED)
    presence, *columns = map(Estimates.read, _by_place(table[0].values))
    return pa.array([tuple(judged(presence, columns))], _JUDGED)


UDFS = [
    Udf("__duckcube_query_sql", _query_sql, pa.string(), arrow=False),
    _find_cells,
    _find_groups,
    Udf("__duckcube_merge", _merge, INTERVAL),
    Udf("__duckcube_ranks", _ranks, _RANKS),
    Udf("__duckcube_united", _united, pa.list_(pa.float64())),
    Udf("__duckcube_carry", _carry, INTERVAL),
    Udf("__duckcube_rank", _rank, pa.list_(INTERVAL)),
    Udf("__duckcube_judge", _judge, _JUDGED),
    Udf("__duckcube_is_within", is_within, pa.bool_(), arrow=False),
    Udf("__duckcube_note_outcome", note_outcome, pa.bool_(), arrow=False, side_effects=True),
    Udf("__duckcube_excess", excess, pa.string(), arrow=False),
]
