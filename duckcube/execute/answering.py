"""From a request to its cells; and on to its groups, where NumPy can merge them without SQL."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.bounds import ROUNDING
from duckcube.ask.model import Model
from duckcube.execute.aggregates.base import FEWEST_ROWS, Algebraic, added_up, scale_of
from duckcube.execute.aggregates.kinds import aggregate_called, aggregate_for
from duckcube.execute.aggregates.sums import most_held, null_tests
from duckcube.execute.classes import is_totalled
from duckcube.execute.grid import CellDistributions, Grid, RowFilter, axes_of
from duckcube.execute.intervals import ErrorVerdict, Estimates, Interval, judged, relative_half_width
from duckcube.execute.obstacles import Obstacle, refusal
from duckcube.execute.request import Cells, Context, PartialAggregate, Request
from duckcube.expr.derived import ExpressionMatcher, expressions_of, is_derived_under
from duckcube.expr.forms import Argument
from duckcube.expr.terms import Term, call, ordered_by, typed_value
from duckcube.values.arrays import Bools, Floats, Ints, Keys, distinct, sums_of_groups
from duckcube.values.column import STORED_AS, ZONED_TYPES, Column, find_name, kept_collation, sources_of
from duckcube.values.errors import Unsupported
from duckcube.values.keys import from_text, to_text
from duckcube.values.rows import Labelled, encode, keys_to_arrow, labels_to_arrow
from duckcube.values.text import brief, percent

# A trial of so many cells is worth its time in a grid of the second number. It ends the work if it is over
# the limit by the third factor: less saves more time, and sends answers that would have passed to the table.
TRIAL_CELLS, LEAST_TRIED_CELLS, TRIAL_MARGIN = 4, 32, 1.25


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
        found = matcher.applied(term.substituted(given))
        for name in found.columns.difference(model.schema.positions):
            raise _unfitted(name, model)
        return found

    request = request.changed(own)._replace(given={value: own for own, value in given.items()})
    _require_known_order(model, request)
    return request


def find_cells(model: Model, request: Request, limit: Limit | None = None) -> list[list[Cells]]:
    """For each need."""
    context = Context(model, request)
    if not model.clustered:  # so DuckDB can group its rows by anything
        return [[_kept_cells(context, need)] for need in request.needs]
    obstacles = list[Obstacle]()
    where = RowFilter(context, obstacles)
    arguments = [_argument(context, need, obstacles) for need in request.needs]
    # Each need has a grid that is just fine enough for it.
    tests = [_tests(context, argument) for argument in arguments]
    axes = {own: axes_of(where, own, obstacles) for own in dict.fromkeys(tests)}
    if obstacles:
        raise refusal(context, obstacles)
    grids = {own: Grid(where, axes[own], bool(own)) for own in axes}
    work = list(zip(map(grids.__getitem__, tests), request.needs, arguments, strict=True))
    if limit is not None:
        for each in work:
            _try_a_few(*each, limit)
    return [aggregate_for(need).cells(grid, need, argument) for grid, need, argument in work]


def _tests(context: Context, argument: Argument) -> tuple[Term, ...]:
    tested = {*argument.tested, *null_tests(context, argument).values()}.difference(context.request.keys)
    return tuple(sorted((term for term in tested if term.columns), key=str))


@np.errstate(all="ignore")
def _try_a_few(grid: Grid, need: PartialAggregate, argument: Argument, limit: Limit) -> None:
    """Larger cells have narrower intervals, so these understate the error of the whole."""
    if need.term.kind != "column" or not argument.measures or len(grid) < LEAST_TRIED_CELLS:
        return
    if (aggregate := aggregate_for(need)).is_linear and grid.is_totalled:
        return
    measure = grid.context.position(argument.measures[0])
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
        beside = {context.position(name) for term in (*request.keys, *request.where) for name in term.columns}
        may_be = not (aggregate.is_linear or column.is_label)
        return aggregate.carries(column, may_be and is_totalled(model, beside, context.position(column.name)))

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
    fitted = next((each for each in sources_of(model.columns) if each.name == name), None)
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


class Output(NamedTuple):
    """One call of an algebraic aggregate."""

    need: int
    function: str
    result: str  # its type
    name: str | None  # of the column in which it is returned and judged, if any


class MergedGroups:
    """G groups that may exist, each with its keys and each output's figure."""

    def __init__(
        self, cells: Sequence[Sequence[Cells]], outputs: Sequence[Output], floats: Sequence[int]
    ) -> None:
        """`cells` are by need, and `floats` are the places of the keys that are floats."""
        self.cells, self.outputs = cells, outputs
        alike = {id(own.keys): own for each in cells for own in each}  # those of one grid share their keys
        first, *others = alike.values()
        self._groups: dict[int, Ints]
        if first.are_groups and not (others or floats):
            self.keys, self._groups = first.keys, {id(first.keys): np.arange(len(first.exact))}
        else:
            self.keys, groups = _grouped(list(alike.values()), floats)
            self._groups = dict(zip(alike, groups, strict=True))
        self.size = len(self.keys[0]) if self.keys else 1
        self.presence = self._presence()
        self.figures, self.texts = zip(*map(self._merged, outputs), strict=True)

    def verdict(self) -> tuple[ErrorVerdict, str | None]:
        """With the name of the worst column."""
        outputs = zip(self.outputs, self.figures, strict=True)
        named = [(own.name, figure) for own, figure in outputs if own.name is not None]
        found = judged(self.presence, [figure for _, figure in named])
        return found, named[found.worst - 1][0] if named else None

    def to_arrow(self) -> pa.Array:
        """For each group that exists, a list of its keys and figures as text."""
        columns, shown = [*self.keys, *self.texts], np.flatnonzero(self.presence.value)
        places = (shown[:, None] + self.size * np.arange(len(columns))).ravel()
        ends = np.arange(len(shown) + 1, dtype=np.int32) * len(columns)
        return pa.ListArray.from_arrays(ends, pa.concat_arrays(columns).take(places))

    def _group_of(self, need: int) -> Ints:
        return np.concatenate([self._groups[id(own.keys)] for own in self.cells[need]])

    def _presence(self) -> Estimates:
        """A group exists if it is more likely than not to have a row."""
        figures = np.hstack([[*own.count, own.sure] for own in self.cells[0]])
        found = (added_up(figures, self._group_of(0), self.size) >= FEWEST_ROWS) | (not self.keys)
        (value, low, high), never = 1.0 * found[:3], np.zeros(self.size, dtype=bool)
        return Estimates(value, never, Interval(low, high, never, ~never, found[3]))

    def _merged(self, output: Output) -> tuple[Estimates, pa.Array]:
        aggregate, cells = aggregate_called(output.function), self.cells[output.need]
        assert isinstance(aggregate, Algebraic)
        group, figures = self._group_of(output.need), np.hstack([own.figures for own in cells])
        exact = np.concatenate([own.exact for own in cells])
        scale, steps = scale_of(output.result), None
        if output.function == "sum" and scale is not None:
            exact, steps = _digits(cells, figures[3], exact, column := Column("", output.result))
        found = aggregate.merged(output.function, figures, exact, group, self.size, scale)
        texts = pa.array(found.value, mask=found.is_null).cast(pa.string())
        if steps is not None and (is_known := found.interval.is_exact & ~found.is_null).any():
            digits = to_text(column, sums_of_groups(steps, group, self.size))
            texts = pc.if_else(is_known, pa.array(digits, pa.string()), texts)
        if output.need == 0 and self.keys:  # a group that is there at all has a row
            found = found._replace(interval=found.interval._replace(low=np.maximum(found.interval.low, 1)))
        return found, texts


def _grouped(cells: Sequence[Cells], floats: Sequence[int]) -> tuple[Sequence[pa.Array], list[Ints]]:
    """Each group's keys, and each cell's group."""
    keys = [pa.concat_arrays(each) for each in zip(*(own.keys for own in cells), strict=True)]
    sizes = [len(own.exact) for own in cells]
    group: Ints = np.zeros(sum(sizes), dtype=np.intp)
    for place, texts in enumerate(keys):
        if place in floats:
            texts = pc.replace_substring_regex(texts, r"^-0\.0$", "0.0")
        codes, values = encode(texts)
        group = distinct(group * (len(values) + 1) + codes + 1)[1]
    first = np.unique(group, return_index=True)[1]
    return [texts.take(first) for texts in keys], np.split(group, np.cumsum(sizes)[:-1])


def _digits(cells: Sequence[Cells], totals: Floats, exact: Bools, column: Column) -> tuple[Bools, Keys]:
    """Which cells' sums have every digit known, and those as keys."""
    if (texts := cells[0].value) is not None:  # of a model that keeps every row
        return exact, from_text(column, texts.to_pylist()).astype(object)
    exact = exact & (np.abs(totals) < most_held(column.sql_type))
    return exact, np.rint(np.where(exact, totals, 0) * column.keys_per_unit).astype(np.int64)
