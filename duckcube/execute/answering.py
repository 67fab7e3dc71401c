"""From a request to its cells, once it is clear that the query means what it was taken to mean."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import sqrt
from typing import cast

import numpy as np
import pyarrow as pa

from duckcube.ask.bounds import bounds
from duckcube.ask.distribution import Distribution, distributions
from duckcube.ask.model import Model, Query, read_fraction
from duckcube.execute.aggregates.quantiles import ordered_cells
from duckcube.execute.aggregates.sums import added_cells, null_tests
from duckcube.execute.classes import is_totalled_by_value
from duckcube.execute.grid import Grid, Where
from duckcube.execute.request import ORDERS, Cells, Context, Kind, Need, Request, needs_deriving
from duckcube.expr.derived import Recogniser, expression_of
from duckcube.expr.forms import Argument, presence
from duckcube.expr.terms import Term, call, ordered_by, typed_value
from duckcube.model.calibration import AGGREGATES
from duckcube.values.column import ZONED_TYPES, Column, find_name, kept_collation, sources_of
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.rows import Labelled, keys_to_arrow, labels_to_arrow
from duckcube.values.scratch import Session
from duckcube.values.text import brief

# Parquet keeps no ENUM, and these as a TIMESTAMP.
_STORED_AS = {"ENUM": "VARCHAR", "TIMESTAMP_S": "TIMESTAMP"}
_NUMBER = "x::DOUBLE"
# By kind: the sum, the sum of squares about the mean, and the value.
_FIGURES = {
    "count": ("0", "0", "NULL"),
    "sum": ("sum(x)", "0", "sum(x)"),
    "spread": (f"sum({_NUMBER})", f"var_pop({_NUMBER}) * count(x)", "NULL"),
    "least": ("0", "0", "min(x)"),
    "greatest": ("0", "0", "max(x)"),
    "quantiles": ("0", "0", "x"),
    "distinct": ("0", "0", "x"),
}


def prepared(model: Model, request: Request, values: Sequence[str | None], session: Session) -> Request:
    """With the `values` of its parameters, which are text, and with the model's derived columns."""
    _require_absent(model, request)
    for name in request.types:
        _require_as_fitted(model, request, name, session)
    given = {
        Term("parameter", sql): typed_value(value, sql_type)
        for (sql, sql_type), value in zip(request.parameters.items(), values, strict=True)
    }
    recogniser = model.schema.remember(
        ("derived", session), lambda: Recogniser.of(model.columns, session), lambda _: 0
    )

    def own(term: Term) -> Term:
        found = recogniser.applied(term.substituted(given))
        for name in found.columns.difference(model.schema.positions):
            raise _unfitted(name, model)
        return found

    request = request.changed(own)._replace(given=frozenset(given.values()))
    _require_known_order(model, request)
    return request


def find_cells(model: Model, request: Request, session: Session) -> pa.Array:
    context = Context(model, request, session)
    if model.clustered:
        estimated = Estimated(context)
        found = [estimated.cells(need) for need in request.needs]
    else:
        found = [[kept_cells(context, need)] for need in request.needs]
    return pa.concat_arrays([cells.to_arrow(need) for need, each in enumerate(found) for cells in each])


def _require_absent(model: Model, request: Request) -> None:
    """A column comes before an alias, so one that was not fitted could change what a name means."""
    unfitted = [part.settings.unfitted for part in model.parts]
    known = [
        *(each.name for each in sources_of(model.columns)),
        *(n for names in unfitted for n in names or ()),
    ]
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


def _require_as_fitted(model: Model, request: Request, name: str, session: Session) -> None:
    sql_type, collation = request.types[name]
    fitted = next((each for each in sources_of(model.columns) if each.name == name), None)
    if fitted is None:
        raise _unfitted(name, model)
    if sql_type in ZONED_TYPES:
        session.require_gregorian(f"Column {name!r} cannot be asked", "ask the table")
    same_type = Column(name, sql_type).sql_type in (fitted.sql_type, _STORED_AS.get(fitted.sql_type))
    same_collation = (kept_collation(collation) or collation) == fitted.collation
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
    ordered = [call("least", need.term) for need in request.needs if need.kind in ORDERS]
    for term in (*request.terms, *ordered) if lost else ():
        if name := ordered_by(term, lost):
            raise Unsupported(
                f"Column {name!r} is an ENUM whose order the model has lost, as in Parquet. "
                "Name its labels with IN, or fit the model into a table."
            )


def _unfitted(name: str, model: Model) -> Unsupported:
    for each in model.columns:
        if each.derivation and each.name == name:
            return Unsupported(
                f"{name!r} is derived, and no column of the source. "
                f"Write its expression, {expression_of(each).quoted}."
            )
    uses = [expression_of(each) for each in model.columns if each.derivation]
    if inside := [term.quoted for term in uses if name in term.columns]:
        return Unsupported(
            f"The model has column {name!r} only within {', '.join(inside)}, under the settings of its fit. "
            "Fit with it in cols."
        )
    return Unsupported(f"Column {brief(name)!r} is not in the model. Fit with it in cols.")


class Estimated:
    def __init__(self, context: Context) -> None:
        self.context, self.where = context, Where(context)
        self.columns = {each.name: each for each in context.model.columns}
        self._grids: dict[frozenset[Term], Grid] = {}

    def cells(self, need: Need) -> list[Cells]:
        argument = self._argument(need)
        if need.kind not in (*ORDERS, "distinct"):
            grid = self._grid([*argument.tested, *null_tests(self.context, argument).values()])
            return added_cells(grid, need.kind, argument)
        grid = self._grid(argument.tested)
        if argument.measures:
            return ordered_cells(grid, need, argument)
        (value,), rows = grid.texts([need.term]), grid.rows
        is_valued = value.is_valid().to_numpy(zero_copy_only=False)
        return [
            Cells(
                grid.keys,
                rows.figures * is_valued,
                rows.exact | ~is_valued,
                rows.sure & is_valued,
                value=value,
            )
        ]

    def _argument(self, need: Need) -> Argument:
        term = presence(need.term, self.columns) if need.kind == "count" else need.term
        carries, divides = partial(self._carries, need.kind), not self.context.session.integer_division
        argument = Argument(term, self.columns, carries, need.kind in ORDERS, divides)
        for own in argument.tested:
            if own.is_call("*", "/") and sum(self.columns[name].is_numeric for name in own.columns) > 1:
                raise needs_deriving(
                    self.context, own, "multiplies or divides columns, and the model has each by itself"
                )
        if len(argument.measures) > 1 and need.kind not in ("count", "sum"):
            raise needs_deriving(
                self.context, need.term, "combines columns, and the model has the spread of each by itself"
            )
        return argument

    def _carries(self, kind: Kind, column: Column) -> bool:
        """Whether the model's figures for a column serve better than a cell for each of its values."""
        if kind in ("count", "sum"):
            return column.is_numeric
        if kind == "distinct" or column.is_label:
            return False
        context, request = self.context, self.context.request
        beside = {context.position(name) for term in (*request.keys, *request.where) for name in term.columns}
        is_totalled = is_totalled_by_value(context.model, context.position(column.name), beside)
        return not is_totalled and (column.is_numeric or kind in ORDERS)

    def _grid(self, terms: Iterable[Term]) -> Grid:
        own = dict.fromkeys(term for term in terms if term.columns and term not in self.context.request.keys)
        if (key := frozenset(own)) not in self._grids:
            self._grids[key] = Grid(self.context, self.where, own)
        return self._grids[key]


def kept_cells(context: Context, need: Need) -> Cells:
    request, (total, squares, value) = context.request, _FIGURES[need.kind]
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


# Every aggregate but COUNT, SUM and AVG, from the measure's distribution and the query's `argument`.
# None is NULL.
STATISTICS: dict[str, Callable[[Distribution, object], float | None]] = {
    "variance": lambda values, _: values.variance(),
    "stddev": lambda values, _: None if (variance := values.variance()) is None else sqrt(variance),
    "min": lambda values, _: values.percentile(0.0),
    "median": lambda values, _: values.percentile(0.5),
    "max": lambda values, _: values.percentile(1.0),
    "percentile": lambda values, fraction: values.percentile(_one_fraction(fraction)),
}


def answer(model: Model, query: Query) -> np.ma.MaskedArray:
    """(Q,) each condition's figure, or (5, Q) its bounds; masked where SQL would give NULL."""
    if query.confidence is not None:
        return bounds(model, [query.aggregate], query.boxes, query.measure, query.confidence)[0]
    if query.aggregate in AGGREGATES:
        return model.aggregates([query.aggregate], query.boxes, query.measure)[0]
    assert query.measure is not None
    statistic = STATISTICS[query.aggregate]
    figures = [statistic(each, query.argument) for each in distributions(model, query.boxes, query.measure)]
    return np.ma.MaskedArray([figure or 0.0 for figure in figures], [figure is None for figure in figures])


def answer_single(model: Model, query: Query) -> float | None:
    """The figure for one condition, or None for NULL. COUNT, SUM and AVG mostly need no array."""
    where, aggregate, measure = query.where, query.aggregate, query.measure
    if (
        aggregate in AGGREGATES
        and isinstance(where, list)
        and (totals := model.single_totals(where, measure))
    ):
        rows, total = totals
        if measure is None:
            return rows
        return (total / rows if aggregate == "avg" else total) if rows > 0 else None
    return cast(float | None, answer(model, query).tolist()[0])


def percentiles(model: Model, query: Query) -> list[list[float | None] | None]:
    """For each condition, a figure for each fraction in the query's `argument`; or None if no row matches."""
    if not isinstance(query.argument, list):
        raise CubeError("fractions must be a list. Write [0.5, 0.9], or for one use approx_percentile.")
    fractions = [read_fraction("A fraction", fraction, 0.9) for fraction in query.argument]
    assert query.measure is not None
    found = distributions(model, query.boxes, query.measure)
    return [list(map(values.percentile, fractions)) if len(values.rows) else None for values in found]


def _one_fraction(fraction: object) -> float:
    if isinstance(fraction, list):
        raise CubeError("fraction cannot be a list. For several, use approx_percentiles.")
    return read_fraction("fraction", fraction, 0.9)
