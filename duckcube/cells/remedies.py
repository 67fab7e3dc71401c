"""Refusals of expressions that a model cannot work out, in the user's SQL and with a fit that would."""

from contextlib import suppress

from duckcube.cells.context import Context
from duckcube.cells.shapes import calendar_unit
from duckcube.parse.derived import derive, expression_of
from duckcube.parse.terms import NULL, Term, branches, column
from duckcube.values.column import Column, sources_of
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.lists import quoted
from duckcube.values.text import sql_text

LONGEST_ADVICE = 300  # characters of an expression that a message spells out


def needs_deriving(context: Context, term: Term, cause: str) -> Unsupported:
    return Unsupported(f"{_as_written(context, term).quoted} {cause}. {_deriving(context, term)}.")


def too_fine(context: Context, own: Column, term: Term) -> Unsupported:
    by_day = own.is_temporal and any(calendar_unit(part) == "day" for part in term.operands or [term])
    by_day |= own.is_temporal and calendar_unit(term) == "day"
    listing = f"totals := [{sql_text(quoted(own.name) + '=day' * by_day)}]"
    if own.derivation:  # which keeps its name only if the fit is given that
        listing = f"derive := {{{_field(own.name, expression_of(own))}}}, {listing}"
    if (written := _peeled(term)).kind == "column":
        what = _as_written(context, written).quoted if own.derivation else f"column {own.name!r}"
        return Unsupported(
            f"The query needs each value of {what}, and the model does not list them all. Fit with {listing}."
        )
    return Unsupported(
        f"{_as_written(context, term).quoted} is finer than the model knows column {own.name!r}. "
        f"{_deriving(context, term)}, or fit with {listing}."
    )


def _deriving(context: Context, term: Term) -> str:
    """Advice to, if a fit would take it."""
    source, written = {own.name: own for own in sources_of(context.model.columns)}, _as_written(context, term)
    taken = [*source, *(name for part in context.model.parts for name in part.settings.unfitted or ())]
    name = "derived"
    while name in map(str.lower, taken):
        name += "_"
    # A derived column could not follow what the caller's values will be.
    if len(str(written)) <= LONGEST_ADVICE and context.request.given.isdisjoint(written.walk()):
        with suppress(CubeError):
            derive(name, str(written), source, context.session)
            return f"Fit with derive := {{{_field(name, written)}}}"
    return "Make it a column of the table, and fit that"


def _field(name: str, expression: Term) -> str:
    return f"{column(name)}: {sql_text(str(expression))}"


def _as_written(context: Context, term: Term) -> Term:
    expressions = {column(own.name): expression_of(own) for own in context.model.columns if own.derivation}
    return _peeled(term).substituted(expressions)


def _peeled(term: Term) -> Term:
    """Without what a condition, a count or a FILTER may have been wrapped in."""
    if (
        term.is_call("IS NOT DISTINCT FROM")
        and term.operands[0].kind == "cast"
        and term.operands[1].kind == "keyword"
    ):
        return _peeled(term.operands[0].operands[0])
    if term.is_call("IS NULL") and term.operands[0].kind != "column":
        return _peeled(term.operands[0])
    if term.is_call("CASE") and len(term.operands) == 3 and branches(term)[1][-1] == NULL:
        return _peeled(term.operands[1]) if term.operands[1].columns else term
    return term
