"""The terms of a request that a model cannot follow, and one fit that would remove them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from duckcube.execute.request import Context, Request
from duckcube.expr.derived import derive, expressions_of
from duckcube.expr.forms import calendar_unit, is_condition
from duckcube.expr.terms import NULL, Term, column
from duckcube.values.column import Column, sources_of
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import quoted, sql_text

LONGEST_ADVICE = 300  # characters of an expression that a message spells out


class Obstacle(Unsupported):
    """A fit removes it by deriving the term, or by totals with the `listing`, if there is one."""

    def __init__(self, term: Term, cause: str, listing: str | None = None) -> None:
        """The `cause` follows the term in a sentence."""
        super().__init__(cause)
        self.term, self.cause, self.listing = term, cause, listing


def too_fine(own: Column, term: Term) -> Obstacle:
    by_day = own.is_temporal and "day" in map(calendar_unit, (term, *term.operands))
    listing = quoted(own.name) + "=day" * by_day
    return Obstacle(term, f"is finer than the model knows column {own.name!r}", listing)


@contextmanager
def gathering(obstacles: list[Obstacle]) -> Iterator[None]:
    try:
        yield
    except Obstacle as obstacle:
        obstacles.append(obstacle)


def refusal(context: Context, obstacles: Sequence[Obstacle]) -> Unsupported:
    """It tells of the first, and names a fit that derives them, one that lists them, or both."""
    names = _derived_names(context, obstacles)
    if context.request.lookups:  # whose columns only a query can name
        return Unsupported(f"{_cause(context, obstacles[0])}. Fit with this query among the queries.")
    if stuck := [own for own in obstacles if not (own.term in names or own.listing)]:
        return Unsupported(f"{_cause(context, stuck[0])}. Make it a column of the table, and fit that.")
    remedies = [_arguments(context, obstacles, names)]
    if names and all(own.listing for own in obstacles):
        remedies.append(_arguments(context, obstacles, {}))
    return Unsupported(f"{_cause(context, obstacles[0])}. Fit with {', or fit with '.join(remedies)}.")


def _cause(context: Context, obstacle: Obstacle) -> str:
    written = _as_written(context, obstacle.term)
    if _peeled(obstacle.term).kind != "column" or not obstacle.listing:
        return f"{written.quoted} {obstacle.cause}"
    what = f"column {written.text!r}" if written.kind == "column" else written.quoted
    return f"The query needs each value of {what}, and the model does not list them all"


def _derived_names(context: Context, obstacles: Sequence[Obstacle]) -> dict[Term, str]:
    """A free name for each of their terms that a fit would derive."""
    model, names = context.model, dict[Term, str]()
    source = {own.name: own for own in sources_of(model.columns)}
    unfitted = (name for part in model.parts for name in part.settings.unfitted or ())
    taken, name = {own.lower() for own in (*source, *model.schema.positions, *unfitted)}, "derived"
    for term in dict.fromkeys(own.term for own in obstacles if _peeled(own.term).kind != "column"):
        while name in taken.union(names.values()):
            name += "_"
        written = _as_written(context, term)
        # A derived column could not follow what the caller's values will be.
        if len(str(written)) <= LONGEST_ADVICE and not written.has("parameter"):
            with suppress(CubeError):
                names[term] = derive(name, str(written), source, context.session).name
    return names


def _arguments(context: Context, obstacles: Sequence[Obstacle], names: dict[Term, str]) -> str:
    """Of cube_fit. They keep the derived columns that the request already uses."""
    request = context.request
    used = {name for term in request.terms for name in term.columns}
    derived = {own: name for name, own in expressions_of(context.model.columns).items() if name in used}
    grouping = [own.listing for own in obstacles if own.listing and own.term not in names]
    names = {term: derived.setdefault(_as_written(context, term), name) for term, name in names.items()}
    grouping += (quoted(name) for term, name in names.items() if _needs_each_value(request, term))
    if grouping:  # whose groups may be too small to be estimated under a condition
        grouping += (quoted(name) for term, name in names.items() if is_condition(term))
    fields = ", ".join(f"{column(name)}: {sql_text(str(own))}" for own, name in derived.items())
    totals = f"totals := [{sql_text(','.join(dict.fromkeys(grouping)))}]"
    return ", ".join([f"derive := {{{fields}}}"] * bool(derived) + [totals] * bool(grouping))


def _needs_each_value(request: Request, term: Term) -> bool:
    """Whether it is grouped by, and may make more groups than a model knows unasked."""
    listed = [
        *request.keys,
        *(_peeled(need.term) for need in request.needs if need.kind.startswith("distinct")),
    ]
    return term in listed and (len(term.columns) > 1 or len(request.keys) > 1) and not is_condition(term)


def _as_written(context: Context, term: Term) -> Term:
    expressions = {column(name): own for name, own in expressions_of(context.model.columns).items()}
    return _peeled(term).substituted({**expressions, **context.request.given})


def _peeled(term: Term) -> Term:
    """Without what a condition, a count or a FILTER may have been wrapped in."""
    operands, kinds = term.operands, [each.kind for each in term.operands]
    if term.is_call("IS NOT DISTINCT FROM") and kinds == ["cast", "keyword"]:
        return _peeled(operands[0].operands[0])
    if term.is_call("IS NULL") and kinds != ["column"]:
        return _peeled(operands[0])
    return _peeled(operands[1]) if is_filtered(term) and operands[1].columns else term


def is_filtered(term: Term) -> bool:
    """Whether it is one value where a test holds and NULL elsewhere, as a FILTER makes an argument."""
    return term.is_call("CASE") and term.operands[2:] == (NULL,)
