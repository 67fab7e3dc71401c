"""From a request to its cells."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import ROUNDING
from duckcube.ask.model import Model
from duckcube.execute.aggregates.kinds import aggregate_for
from duckcube.execute.aggregates.sums import Variance, null_tests
from duckcube.execute.classes import is_totalled
from duckcube.execute.grid import CellDistributions, Grid, RowFilter, axes_of
from duckcube.execute.intervals import relative_half_width
from duckcube.execute.obstacles import Obstacle, refusal
from duckcube.execute.request import Cells, Context, PartialAggregate, Request
from duckcube.execute.top_lists import from_top_lists, only_greatest
from duckcube.expr.derived import ExpressionMatcher, expressions_of, is_derived_under
from duckcube.expr.forms import Argument
from duckcube.expr.terms import NULL, Term, call, case_of, column, evaluate, operator, ordered_by, typed_value
from duckcube.model.rollup import Figure, FigureKind
from duckcube.values.column import (
    STORED_AS,
    ZONED_TYPES,
    Column,
    Lookup,
    find_name,
    kept_collation,
    lookups_of,
    sources_of,
)
from duckcube.values.errors import Unsupported
from duckcube.values.rows import Labelled, keys_to_arrow, labels_to_arrow
from duckcube.values.scratch import Session
from duckcube.values.text import brief, percent

# A trial of so many cells is worth its time in a grid of the second number. It ends the work if it is over
# the limit by the third factor: less saves more time, and sends answers that would have passed to the table.
TRIAL_CELLS, LEAST_TRIED_CELLS, TRIAL_MARGIN = 4, 32, 1.25
MOST_BOUNDS = 4_000  # that a join compares a timestamp with, as for ten years of days


class Limit(NamedTuple):
    """The error at which the table takes over, so that slow work that would be refused is not finished."""

    max_error: float
    judges_all: bool  # whether every group is returned


class FailedTrial(Unsupported):
    """A few groups were already over the limit."""


def prepared(model: Model, request: Request, values: Sequence[str | None]) -> Request:
    """With the `values` of its parameters, which are text, and with the model's derived columns."""
    session = request.session
    _require_absent(model, request)
    for name in request.types:
        _require_as_fitted(model, request, name)
    given = {
        Term("parameter", sql): typed_value(value, sql_type)
        for (sql, sql_type), value in zip(request.parameters.items(), values, strict=True)
    }
    derived = (each for each in model.columns if is_derived_under(each, session))
    matcher = model.schema.remember(("derived", session), lambda: ExpressionMatcher(derived), lambda _: 0)

    def own(term: Term) -> Term:
        found = matcher.applied(term.substituted(given)).replaced(partial(_among, session=session))
        for name in found.columns.difference(model.schema.positions):
            raise _unfitted(name, model)
        return found

    request = request.changed(own)._replace(given={value: own for own, value in given.items()})
    _require_known_order(model, request)
    idle = {column(_usable_lookup(model, name, session).match) for name in request.lookups}
    idle = {own for own in idle if model.schema.labels[model.schema.positions[own.text]] == {"true"}}
    return request._replace(where=tuple(own for own in request.where if own not in idle))


def _among(term: Term, session: Session) -> Term | None:
    """As a CASE, now that its values are known."""
    if term.kind != "among":
        return None
    (subject, listed), falls = term.operands, term.text == ">="
    ordered = f"SELECT DISTINCT unnest({listed}) AS bound ORDER BY 1 {'DESC' if falls else 'ASC'}"
    texts = evaluate(f"SELECT bound::VARCHAR FROM ({ordered})", {}, {}, session)[0].drop_null().to_pylist()
    if len(texts) > MOST_BOUNDS:
        raise Unsupported(
            f"{subject.quoted} is compared with over {MOST_BOUNDS:,} values. Join its date instead."
        )
    values = [
        typed_value(own, listed.text.removesuffix("[]"))
        for own in (*texts, "-infinity" if falls else "infinity")
    ]
    return case_of((operator(term.text, subject, own) for own in values), [*values, NULL])


def _usable_lookup(model: Model, name: str, session: Session) -> Lookup:
    if not (lookup := lookups_of(model.columns).get(name)):
        raise Unsupported(f"Not all the model's parts have looked up {brief(name)!r}. Fit them all again.")
    table, keys = (
        brief(".".join(lookup.table)),
        [model.columns[model.schema.positions[own]] for _, own in lookup.keys],
    )
    if model.nulls(model.schema.positions[lookup.match]):
        raise Unsupported(
            f"Some rows match several of {table}, or came after it was gone, so the model cannot stand "
            "for that join. Make its key unique, and call cube_refresh. Or leave the join out of the fit's "
            "queries, and name its key in totals."
        )
    if any(
        (own.derivation and not is_derived_under(own, session)) or session.collation_of(own) for own in keys
    ):
        raise Unsupported(f"The model has joined {table} under other settings. Fit it again under these.")
    return lookup


def find_cells(model: Model, request: Request, limit: Limit | None = None) -> list[list[Cells]]:
    """For each need."""
    context = Context(model, request)
    if not model.clustered:  # so DuckDB can group its rows by anything
        return [[_kept_cells(context, need)] for need in request.needs]
    obstacles = list[Obstacle]()
    where = RowFilter(context, obstacles)
    if request.top and not obstacles and (listed := from_top_lists(where)):
        return listed
    grids: dict[tuple[Term, ...], Grid] = {}  # each need has one that is just fine enough for it
    found = {
        need: own for need in request.needs if not obstacles and (own := _from_totals(where, need, grids))
    }
    arguments = {need: _argument(context, need, obstacles) for need in request.needs if need not in found}
    tests = {need: _tests(context, argument) for need, argument in arguments.items()}
    axes = {own: axes_of(where, own, obstacles) for own in dict.fromkeys(tests.values()) if own not in grids}
    if obstacles:
        raise refusal(context, obstacles)
    grids |= {own: Grid(where, axes[own], bool(own)) for own in axes}
    work = [(grids[tests[need]], need, argument) for need, argument in arguments.items()]
    if limit is not None:
        for each in work:
            _try_a_few(*each, limit)
    found |= {need: aggregate_for(need).cells(grid, need, argument) for grid, need, argument in work}
    return only_greatest(request, [found[need] for need in request.needs])


def _from_totals(
    where: RowFilter, need: PartialAggregate, grids: dict[tuple[Term, ...], Grid]
) -> list[Cells] | None:
    context, aggregate, obstacles = where.context, aggregate_for(need), list[Obstacle]()
    columns = {own.name: own for own in context.model.columns}
    argument = aggregate.totalled(need.term, columns, not context.session.integer_division)
    if not argument or not _is_known(context, aggregate.figure, *argument.measures):
        return None
    if (tests := _tests(context, argument)) not in grids:
        axes = axes_of(where, tests, obstacles)
        if obstacles:
            return None
        grids[tests] = Grid(where, axes, bool(tests))
    return aggregate.from_totals(grids[tests], need, argument)


def _is_known(context: Context, kind: FigureKind, name: str) -> bool:
    """Whether each part has a rollup by the request's columns, with such a figure of this one."""
    return is_totalled(context.model, context.grouped, Figure(kind, context.position(name)))


def _tests(context: Context, argument: Argument) -> tuple[Term, ...]:
    tested = {*argument.tested, *null_tests(context, argument).values()}.difference(context.request.keys)
    return tuple(sorted((term for term in tested if term.columns), key=str))


@np.errstate(all="ignore")
def _try_a_few(grid: Grid, need: PartialAggregate, argument: Argument, limit: Limit) -> None:
    """Larger cells have narrower intervals, so these understate the error of the whole."""
    if need.term.kind != "column" or not argument.measures or len(grid) < LEAST_TRIED_CELLS:
        return
    aggregate, measure = aggregate_for(need), grid.context.position(argument.measures[0])
    if grid.is_totalled if aggregate.is_linear else grid.cells.knowing(Figure(aggregate.figure, measure)):
        return
    own = CellDistributions(grid.sample(TRIAL_CELLS, limit.judges_all), measure)
    if (found := aggregate.trial(own, need)) is not None:
        error = relative_half_width(found)
        if error > max(TRIAL_MARGIN * limit.max_error, ROUNDING):
            raise FailedTrial(
                f"In a trial of {TRIAL_CELLS} groups, the model's 95% intervals allow an error of "
                f"{percent(error)} in {need.term.quoted}, over max_error := {limit.max_error:g}. "
                "Pass max_error := NULL to take the estimate."
            )


def _argument(context: Context, need: PartialAggregate, obstacles: list[Obstacle]) -> Argument:
    aggregate, model, request = aggregate_for(need), context.model, context.request
    columns = {own.name: own for own in model.columns}

    def carries(column: Column) -> bool:
        has_squares = isinstance(aggregate, Variance) and _is_known(context, aggregate.figure, column.name)
        may_be = not (aggregate.is_linear or column.is_label or has_squares)
        return aggregate.carries(column, may_be and _is_known(context, "values", column.name))

    term, divides = aggregate.argument(need.term, columns), not request.session.integer_division
    argument = Argument(term, columns, carries, aggregate.is_ordered, divides)
    for own in argument.tested:
        if own.is_call("*", "/") and sum(columns[name].is_numeric for name in own.columns) > 1:
            obstacles.append(Obstacle(own, "multiplies or divides columns, and the model has each by itself"))
    if len(argument.measures) > 1 and not aggregate.is_linear:
        cause = "combines columns, and the model has the spread of each by itself"
        obstacles.append(Obstacle(need.term, cause))
    return argument


def _require_absent(model: Model, request: Request) -> None:
    """A column comes before an alias, so one that was not fitted could change what a name means."""
    unfitted = [part.settings.unfitted for part in model.parts]
    known = [own.name for own in sources_of(model.columns)] + [n for names in unfitted for n in names or ()]
    for name, matters in request.absent.items():
        if find_name(known, name) is not None:
            raise Unsupported(
                f"{brief(name)!r} is a column of {request.table}, and the query has another meaning for that "
                "name too. Rename the alias, or qualify the name, or fit with that column in cols."
            )
        if matters and all(names is None for names in unfitted):
            raise Unsupported(
                f"The model does not record which columns {request.table} has, so {brief(name)!r} "
                "could be one. "
                "Qualify the name, or write out the expression that it stands for, or fit the model again."
            )


def _require_as_fitted(model: Model, request: Request, name: str) -> None:
    sql_type, collation = request.types[name]
    read = (*sources_of(model.columns), *(own for own in model.columns if own.lookup))
    fitted = next((each for each in read if each.name == name), None)
    if fitted is None:
        raise _unfitted(name, model)
    if sql_type in ZONED_TYPES:
        request.session.require_gregorian(f"Column {name!r} cannot be asked", "ask the table")
    now = Column(name, sql_type, collation=kept_collation(collation) * (sql_type == "VARCHAR"))
    same_type = now.sql_type in (fitted.sql_type, STORED_AS.get(fitted.sql_type))
    same_collation = request.session.collation_of(now) == request.session.collation_of(fitted)
    if not (same_type and same_collation):
        theirs, ours = (
            brief(f"{own} COLLATE {how}" if how else own)
            for own, how in ((sql_type, collation), (fitted.sql_type, fitted.collation))
        )
        raise Unsupported(
            f"Column {name!r} was fitted as {ours}, and is now {theirs}, as after a stay in Parquet or a "
            "change to the source. Fit the model again, into a table."
        )


def _require_known_order(model: Model, request: Request) -> None:
    enums = {each.name for each in model.columns if each.sql_type == "ENUM"}
    lost = {name for name in enums if request.types.get(name, ("VARCHAR",))[0] == "VARCHAR"}
    ordered = [call("least", need.term) for need in request.needs if aggregate_for(need).is_ordered]
    for term in (*request.terms, *ordered) if lost else ():
        if name := ordered_by(term, lost):
            raise Unsupported(
                f"Column {name!r} is an ENUM whose order the model has lost, as in Parquet. "
                "Name its labels with IN, or fit the model into a table."
            )


def _unfitted(name: str, model: Model) -> Unsupported:
    derived = expressions_of(model.columns)
    if name in derived:
        return Unsupported(
            f"{name!r} is derived, and no column of the source. Write its expression, {derived[name].quoted}."
        )
    if inside := [term.quoted for term in derived.values() if name in term.columns]:
        return Unsupported(
            f"The model has column {name!r} only within {', '.join(inside)}, under the settings of its fit. "
            "Fit with it in cols."
        )
    return Unsupported(f"Column {brief(name)!r} is not in the model. Fit with it in cols.")


def _kept_cells(context: Context, need: PartialAggregate) -> Cells:
    request, (total, squares, value) = context.request, aggregate_for(need).on_rows
    names = sorted(need.term.columns.union(*(term.columns for term in (*request.where, *request.keys))))
    # As bytes, since a collation would make one of two values that the query may still tell apart.
    keys = {f"key{k}": f"encode({key.sql}::VARCHAR)" for k, key in enumerate(request.keys)}
    groups = [*keys, *(["x", "encode(x::VARCHAR)"] if value == "x" else [])]
    *texts, values, count, total, squares = context.select(
        f"""
        SELECT {"".join(f"decode({name}), " for name in keys)} {value}::VARCHAR,
            count(x)::DOUBLE, coalesce({total}, 0)::DOUBLE, coalesce({squares}, 0)::DOUBLE
        FROM (
            SELECT {"".join(f"{sql} AS {name}, " for name, sql in keys.items())} {need.term} AS x FROM given
            WHERE {" AND ".join(term.sql for term in request.where) or "true"}
        ) GROUP BY {", ".join(groups) or "()"}
        HAVING count(x) > 0
        """,
        {name: _values(context, name) for name in names or [context.model.columns[0].name]},
    )
    counts, totals, spreads = (np.tile(each.to_numpy(), (3, 1)) for each in (count, total, squares))
    exact = np.ones(len(count), dtype=bool)
    return Cells(texts, counts, exact, exact, totals, totals[1:] / counts[1:], spreads, values)


def _values(context: Context, name: str) -> pa.Array:
    own = context.model.outliers.tables.columns[context.position(name)]
    if isinstance(own.values, Labelled):
        return labels_to_arrow(own.column, own.values.codes, own.values.labels)
    if not own.column.precision:
        return keys_to_arrow(own.column, own.values.keys, own.values.null)
    # A DECIMAL is slow to build, so each is built once.
    distinct = context.remember(name, "distinct", lambda: keys_to_arrow(own.column, own.distinct))
    return distinct.take(pa.array(own.ranks - 1, mask=own.values.null))
