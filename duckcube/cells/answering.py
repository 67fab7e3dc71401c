"""From a request to its cells, once it is clear that the query means what it was taken to mean."""

from collections.abc import Sequence

import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.cells.context import Context
from duckcube.cells.estimated import Estimated
from duckcube.cells.kept import kept_cells
from duckcube.cells.request import ORDERS, Request
from duckcube.parse.derived import Recogniser, expression_of
from duckcube.parse.session import Session
from duckcube.parse.terms import Term, call, ordered_by, typed_value
from duckcube.values.collation import kept_collation
from duckcube.values.column import ZONED_TYPES, Column, find_name, sources_of
from duckcube.values.errors import Unsupported
from duckcube.values.text import brief

# Parquet keeps no ENUM, and these as a TIMESTAMP.
_STORED_AS = {"ENUM": "VARCHAR", "TIMESTAMP_S": "TIMESTAMP"}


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
