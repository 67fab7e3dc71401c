"""The expressions of derive and part_by: checked, computed, and found again in a query."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import pyarrow as pa

from duckcube.expr.syntax import (
    Node,
    TermReader,
    function_of,
    nodes,
    nodes_of,
    parse_select,
    quoted,
    select_node,
)
from duckcube.expr.terms import (
    NILADIC,
    NULL,
    EvaluationError,
    Term,
    call,
    column,
    declared,
    evaluate,
    function_kind,
    operator,
    ordered_by,
    type_of,
)
from duckcube.model.fingerprints import row_hashes
from duckcube.model.lookups import SEVERAL_ROWS, LookupTables
from duckcube.model.settings import Settings, is_name
from duckcube.values.arrays import Ints
from duckcube.values.column import (
    PART_NAME,
    TEXT_TYPES,
    Column,
    Derivation,
    find_name,
    for_equality,
    name_list,
    sources_of,
)
from duckcube.values.errors import CubeError
from duckcube.values.rows import Labelled, Ordered, Rows, values_from_arrow
from duckcube.values.scratch import UTC, Session
from duckcube.values.text import brief

LONGEST_EXPRESSION = 4_000  # characters

# DuckDB's memory limit does not count what a function builds, and these can build anything from a number.
_INFLATING = ("repeat", "range", "generate_series", "list_resize", "array_resize", "bitstring", "bar")
_PADDING, _LONGEST_PAD = ("lpad", "rpad"), 3  # digits
_ZONED_WORDS = ("TIME ZONE", "TZ", "timezone", "to_timestamp", "timestamptz", "%z", "%Z")
_ORDERS = ("default_order", "default_null_order")
_MIRRORED = {">": "<", ">=": "<="}
_SYNONYMS = {
    "datepart": "date_part",
    "datetrunc": "date_trunc",
    "datediff": "date_diff",
    "ceiling": "ceil",
    "dow": "dayofweek",
    "weekday": "dayofweek",
    "doy": "dayofyear",
    "dayofmonth": "day",
}
_PARTS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "isodow", "dow", "doy")


class _RowReader(TermReader):
    """Reads the expression of a derived column, over a source with these column names."""

    def __init__(self, derived: str, names: Sequence[str]) -> None:
        self.subject, self.names = f"derive cannot compute {brief(derived)!r}", names

    def name(self, path: list[str]) -> Term:
        if (position := find_name(self.names, path[-1])) is not None:
            return column(self.names[position])
        if path[-1].lower() in NILADIC:
            raise CubeError(f"{self.subject}: {path[-1]} depends on more than its row. Write a literal.")
        raise CubeError(
            f"{self.subject}: the source has no column {brief(path[-1])!r}. Use {name_list(self.names)}."
        )

    def refusal(self, node: Node, cause: str = "is SQL that duckcube does not follow") -> CubeError:
        return CubeError(
            f"{self.subject}: {quoted(node)} {cause}. Use built-in, deterministic functions of one row, "
            "or compute the column in the source."
        )


def _one_expression(text: str) -> Node | None:
    """If the text is that and no more, and is not too long."""
    try:
        query = parse_select(f"SELECT {text}") if len(text) <= LONGEST_EXPRESSION else {}
    except CubeError:
        return None
    items = query.get("select_list", ())
    return items[0] if len(items) == 1 and query == select_node(items) and not items[0]["alias"] else None


@lru_cache(maxsize=1024)
def _read_expression(name: str, text: str, names: tuple[str, ...]) -> Term:
    """A derived column's, over columns with these names. Whoever wrote it, the term is safe to run."""
    reader = _RowReader(name, names)
    if (node := _one_expression(text)) is None:
        raise CubeError(
            f"{reader.subject}: {brief(text)!r} is not one expression of up to {LONGEST_EXPRESSION:,} "
            "characters. Write one such as 'quantity * price'."
        )
    term = reader.term(node)
    if not term.columns:
        raise CubeError(f"{reader.subject}: {term.quoted} names no column. Leave it out.")
    if part := next(filter(_may_inflate, term.walk()), None):
        raise CubeError(
            f"{reader.subject}: {part.quoted} could take any amount of memory. "
            "Compute the column in the source."
        )
    return term


def _may_inflate(term: Term) -> bool:
    if term.is_call(*_PADDING):
        width = term.operands[1] if len(term.operands) > 1 else NULL
        return not (width.kind == "number" and width.text.isdigit() and len(width.text) <= _LONGEST_PAD)
    return term.is_call(*_INFLATING)


def runs_anywhere(query: Node) -> bool:
    """Whether it calls only built-in functions that need nothing of its caller, and build nothing large."""
    series = [node["function"] for node in nodes_of("TABLE_FUNCTION", query)]
    calls = {
        function_of(node) for node in nodes(query) if node.get("class") == "FUNCTION" and node not in series
    }
    are_tame = all(function_kind(name) in ("scalar", "aggregate", "callers") for name in calls - {"unnest"})
    are_series = all(function_of(node) in ("range", "generate_series", "unnest") for node in series)
    return are_tame and are_series and calls.isdisjoint({"getvariable", *_INFLATING, *_PADDING})


def key_term(sql: str, names: Sequence[str]) -> Term:
    """Of a lookup's key, over columns with these names."""
    return _read_expression(sql, sql, tuple(names))


def expression_of(derived: Column) -> Term:
    own = derived.derivation
    assert own
    return _read_expression(derived.name, own.expression, tuple(each.name for each in own.inputs))


def expressions_of(columns: Iterable[Column]) -> dict[str, Term]:
    """By name, of those that are derived."""
    return {each.name: expression_of(each) for each in columns if each.derivation}


def require_safe(columns: Sequence[Column]) -> None:
    """Of a stored model, which may come from a stranger."""
    try:
        expressions_of(columns)
    except CubeError as error:
        raise CubeError(
            f"The model holds an expression that is not allowed, so fit it again. {error}"
        ) from None
    lookups, names = [own.lookup for own in columns if own.lookup], {own.name for own in columns}
    inputs = {each.name for own in columns if own.derivation for each in own.derivation.inputs if each.lookup}
    with suppress(CycleError):
        _in_computing_order(columns)
        if inputs.union(*({own.match, *(ours for _, ours in own.keys)} for own in lookups)) <= names:
            return
    raise CubeError("The model is damaged: its lookups contradict each other. Fit it again.")


def derive(name: str, text: str, source: Mapping[str, Column | CubeError], session: Session) -> Column:
    """`source` has each of its columns by name, or why that one cannot be read."""
    if find_name(list(source), name) is not None:
        raise CubeError(f"derive names {brief(name)!r}, which the source has already. Choose another name.")
    term, cannot = _read_expression(name, text, tuple(source)), f"derive cannot compute {brief(name)!r}"
    inputs = []
    for each in (source[key] for key in sorted(term.columns)):
        if isinstance(each, CubeError):
            raise CubeError(f"{cannot}. {each}")
        inputs.append(replace(each, lookup=each.lookup and replace(each.lookup, columns=())))
    unordered = [own.name for own in inputs if own.sql_type == "ENUM" or "locale" in own.collation]
    if lost := ordered_by(term, unordered):
        raise CubeError(
            f"{cannot}: a model does not keep the order of column {lost!r}. Compute the column in the source."
        )
    try:
        sql_type = type_of(str(term), tuple(_types(inputs).items()), session)
    except EvaluationError as error:
        raise CubeError(f"{cannot}: {error.cause}. Correct or cast it.") from None
    settings = tuple((own, getattr(session, own)) for own in _settings_that_matter(term, inputs))
    return Column(name, sql_type, derivation=Derivation(str(term), tuple(inputs), settings))


def _settings_that_matter(term: Term, inputs: Sequence[Column]) -> Iterator[str]:
    types = [each.sql_type for each in inputs]
    texts = types + [part.text for part in term.walk() if part.kind != "column"]
    if any(word in text for text in texts for word in _ZONED_WORDS):
        yield from ("time_zone", "calendar")
    if any(part.is_call("/", "//", "%") for part in term.walk()):
        yield from ("integer_division", "ieee_floating_point_ops")
    if TEXT_TYPES.intersection(types):
        yield "default_collation"
    if _sorts(term):
        yield from _ORDERS


def _sorts(term: Term) -> bool:
    return any(part.kind == "function" and re.search("sort|grade_up", part.text) for part in term.walk())


def is_derived_under(derived: Column, session: Session) -> bool:
    """Whether it was computed under these settings. Formats 1 and 2 sorted lists in the usual order."""
    if not derived.derivation:
        return False
    usual = {name: getattr(UTC, name) for name in _ORDERS if _sorts(expression_of(derived))}
    return (usual | dict(derived.derivation.settings)).items() <= session._asdict().items()


def _types(columns: Sequence[Column]) -> dict[str, str]:
    return {each.name: declared(each.plain_type, for_equality(each.collation)) for each in columns}


def derived_rows(
    columns: Sequence[Column], arrays: Sequence[pa.Array | pa.ChunkedArray], tables: LookupTables
) -> Rows:
    """Of a model's columns, from an array for each of their `sources_of`. A lookup with no table is NULL."""
    found = dict(zip((each.name for each in sources_of(columns)), arrays, strict=True))
    by_name, rows, known = (
        {own.name: own for own in columns},
        dict[str, Ints](),
        dict[Column, Ordered | Labelled](),
    )

    def values(own: Column) -> Ordered | Labelled:
        if own not in known:
            known[own] = values_from_arrow(own, array(own.name))
        return known[own]

    def array(name: str) -> pa.Array | pa.ChunkedArray:
        return found[name] if name in found else Rows((known[by_name[name]],)).to_arrow([by_name[name]])[0]

    for each in _in_computing_order(columns):
        if not (lookup := each.lookup):
            found[each.name] = _derived_values(each, array)
        elif not (table := tables.get(lookup.name)):
            found[each.name] = pa.nulls(len(arrays[0]))
        elif each.name == lookup.match:
            keys = [replace(by_name[ours], categorical=False) for _, ours in lookup.keys]
            own = rows[lookup.name] = table.find(keys, list(map(values, keys)))
            found[each.name] = pa.array(own >= 0, mask=own == SEVERAL_ROWS)
        else:
            known[each] = table.values(each, rows[lookup.name])
    read = [each for each in sources_of(columns) if each != PART_NAME]
    return Rows(tuple(map(values, columns)), row_hashes(read, found, known))


def _in_computing_order(columns: Sequence[Column]) -> list[Column]:
    """Those that are computed, each after all that it needs. Raises CycleError."""
    computed, needs = {own.name: own for own in columns if own.is_computed}, {}
    for name, own in computed.items():
        needs[name] = [each.name for each in own.derivation.inputs] if own.derivation else []
        if lookup := own.lookup:
            needs[name] = [ours for _, ours in lookup.keys] if name == lookup.match else [lookup.match]
    return [computed[name] for name in TopologicalSorter(needs).static_order() if name in computed]


def _derived_values(derived: Column, array: Callable[[str], pa.Array | pa.ChunkedArray]) -> pa.Array:
    own = derived.derivation
    assert own
    inputs = {source.name: array(source.name) for source in own.inputs}
    session = UTC._replace(**dict(own.settings))  # type: ignore[arg-type]
    query = f"SELECT {expression_of(derived).sql}::{derived.plain_type} FROM given"
    try:
        return evaluate(query, inputs, _types(own.inputs), session)[0]
    except EvaluationError as error:
        raise CubeError(
            f"The derived column {brief(derived.name)!r} cannot be computed for some row "
            f"({error.cause}). Correct the row, or fit with try() around the expression."
        ) from None


class ExpressionMatcher:
    """Finds derived columns' expressions in a query, whatever the order of their factors."""

    def __init__(self, columns: Iterable[Column]) -> None:
        self.columns = {_canonical(term): column(name) for name, term in expressions_of(columns).items()}
        self.inputs = {term.columns for term in self.columns}

    def applied(self, term: Term) -> Term:
        """With each of them replaced by its column."""
        return term.replaced(self._column_for) if self.columns else term

    def _column_for(self, term: Term) -> Term | None:
        if not any(inputs <= term.columns for inputs in self.inputs):
            return term
        if found := self.columns.get(own := _canonical(term)):
            return found
        factors = Counter(own.operands if own.is_call("*") else ())
        for product, found in sorted(self.columns.items(), key=lambda item: -item[0].size):
            if product.is_call("*") and Counter(product.operands) <= factors:  # 2 * quantity * price
                others = factors - Counter(product.operands)
                if all(each.is_constant for each in others):
                    for factor in others.elements():
                        found = call("*", found, factor)
                    return found
        return None


def _canonical(term: Term) -> Term:
    """One form for the ways of writing an expression. It is only for comparing."""
    kind, operands = term.kind, list(map(_canonical, term.operands))
    text = _SYNONYMS.get(term.text, term.text) if kind == "function" else term.text
    if kind == "function" and text.startswith("date_") and operands and operands[0].kind == "string":
        operands[0] = Term("string", unit := operands[0].text.lower())
        if text == "date_part" and unit in _PARTS:
            return call(_SYNONYMS.get(unit, unit), *operands[1:])
    if kind == "operator" and text in _MIRRORED:
        return operator(_MIRRORED[text], *operands[::-1])
    if term.is_call("*", "+", "AND", "OR"):
        operands = [each for own in operands for each in (own.operands if own.is_call(text) else [own])]
    if term.is_call("*", "+", "AND", "OR", "=", "<>"):
        operands.sort(key=str)
    return Term(kind, text, tuple(operands))


class _PartReader(TermReader):
    """Reads the expression of part_by."""

    def name(self, path: list[str]) -> Term:
        if len(path) > 1:
            raise CubeError(
                f"part_by cannot take {brief('.'.join(path))!r}. Name the column alone, "
                "or a STRUCT's field as column['field']."
            )
        return column(path[0])

    def refusal(self, node: Node, cause: str = "is SQL that duckcube does not follow") -> CubeError:
        return CubeError(
            f"part_by cannot take {quoted(node)}, which {cause}. Use built-in, deterministic functions of "
            "one row, or compute the column in the source."
        )


def check_part_by(text: Any, settings: Settings) -> None:
    if text is not None:
        _read_part_by(text)
        if settings.part:
            raise CubeError("part_by names each part by its value, so part cannot. Pass one or the other.")


def _read_part_by(text: Any) -> Term:
    if not is_name(text) or (node := _one_expression(text)) is None:
        raise CubeError(
            f"part_by cannot be {brief(repr(text))}. It must be one expression in quotes, such as "
            "'year(sold_at)'. Within it, a name that has spaces takes double quotes."
        )
    return _PartReader().term(node)


def part_name_sql(text: str, columns: Sequence[Column] = ()) -> str:
    return f"coalesce(nullif(coalesce(({_part_term(text, columns).sql})::VARCHAR, 'NULL'), ''), '''''')"


def _part_term(text: str, columns: Sequence[Column]) -> Term:
    """Over the source's own columns, though the expression may name a derived one among `columns`."""
    derived = {name.lower(): term for name, term in expressions_of(columns).items()}
    term = _read_part_by(text)
    return term.replaced(lambda own: derived.get(own.text.lower()) if own.kind == "column" else None)


class PartNamer:
    """A `part_by` that runs outside the SQL of a fit, on a source whose columns have these `types`."""

    def __init__(
        self, text: str, columns: Sequence[Column], types: Mapping[str, str], session: Session
    ) -> None:
        term, names, self.session = _part_term(text, columns), list(types), session
        if part := next(filter(_may_inflate, term.walk()), None):
            raise CubeError(
                f"part_by has {part.quoted}, which could take any amount of memory. Compute it in the source."
            )
        self.sql, self.types = part_name_sql(text, columns), dict[str, str]()  # of its inputs
        for name in sorted(term.columns) or names[:1]:
            if (position := find_name(names, name)) is None:
                raise CubeError(
                    f"The source has no column {brief(name)!r}, which part_by reads. "
                    "Add it to the source, or fit with another part_by."
                )
            self.types[names[position]] = types[names[position]]

    def __call__(self, arrays: Sequence[pa.ChunkedArray]) -> pa.Array:
        """From an array for each of its inputs."""
        inputs = dict(zip(self.types, arrays, strict=True))
        try:
            return evaluate(f"SELECT {self.sql} FROM given", inputs, self.types, self.session)[0]
        except EvaluationError as error:
            raise CubeError(
                f"part_by cannot be computed for some row ({error.cause}). Correct the row."
            ) from None
