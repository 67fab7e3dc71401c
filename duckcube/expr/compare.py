"""The values of a column that pass one comparison. A label's *fold* is its collation key."""

import re
from collections import defaultdict
from collections.abc import Sequence
from operator import ge, gt, le, lt

import pyarrow as pa

from duckcube.ask.model import Schema
from duckcube.expr.cuts import cast_values, cuts, incomparable, round_up_to_type
from duckcube.expr.literals import Literal, Vector
from duckcube.values.boxes import Region
from duckcube.values.column import ANY_LANGUAGE, COLLATIONS, TEXT_TYPES, Column, case_and_accents
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.keys import as_keys, from_text, key_range, to_text
from duckcube.values.scratch import LOCAL, Session, select
from duckcube.values.text import sql_text

_ORDERINGS = {"<": lt, "<=": le, ">": gt, ">=": ge}
_UUID = re.compile(r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
_FOLDS = {  # in the order in which they apply
    "nocase": "lower({})",
    "noaccent": "strip_accents({})",
    "nfc": "nfc_normalize({})",
    "locale": f"icu_sort_key({{}}, '{ANY_LANGUAGE}')",
}
LabelsByFold = dict[str, list[str]]


def compare(
    schema: Schema, position: int, operator: str, literals: Sequence[Literal], session: Session
) -> Region:
    """`column <operator> literal`. With '=' there may be any number of literals, as for IN."""
    column = schema.columns[position]
    if not column.is_label:
        return _compare_keys(column, operator, literals, session)
    if column.categorical:
        return _compare_categories(schema, position, operator, literals)
    if column.sql_type == "BOOLEAN":
        return _compare_booleans(column, operator, literals)
    texts = _uuids(column, literals) if column.sql_type == "UUID" else _texts(column, literals)
    are_enums = column.sql_type == "ENUM" and all(literal.sql_type == "ENUM" for literal in literals)
    collation = "" if are_enums else session.collation_of(column)
    if operator == "=" and not collation:
        return Region.of_labels(texts)

    texts, labels = folds(schema, position, collation, texts)
    if operator == "=":
        named = [label for text in texts for label in labels.get(text, ())]
        if not schema.complete[position]:
            # An unlisted spelling may match too. One stand-in per text keeps AND and NOT consistent.
            named += [_unlisted(schema.labels[position], text) for text in texts]
        return Region.of_labels(named)
    _require_all_labels(schema, position, operator)
    if "locale" in collation or are_enums:
        raise Unsupported(
            f"The model does not know the order of the labels of {column.name!r}, which {operator} needs. "
            "List the labels with IN."
        )
    passes = _ORDERINGS[operator]
    return Region.of_labels(label for text in labels if passes(text, texts[0]) for label in labels[text])


def like(
    schema: Schema, position: int, operator: str, pattern: Literal, escape: Literal | None, session: Session
) -> Region:
    """`column LIKE pattern`, or ILIKE."""
    column = schema.columns[position]
    if column.sql_type not in TEXT_TYPES:
        raise CubeError(
            f"{operator} needs text, and {column.name!r} is {column.sql_type}. "
            "Use a comparison, or cast the column to VARCHAR in the source."
        )
    _require_all_labels(schema, position, operator)
    texts = _texts(column, [pattern, escape] if escape else [pattern])
    collate = column.collation and f" COLLATE {case_and_accents(column.collation) or 'C'}"
    test = f"(x{collate}) {operator} " + " ESCAPE ".join(map(sql_text, texts))
    labels = pa.array(list(schema.labels[position]), pa.string())
    (matches,) = select(test, {"x": labels}, session)
    return Region.of_labels(labels.filter(matches).to_pylist())


def _compare_keys(column: Column, operator: str, literals: Sequence[Literal], session: Session) -> Region:
    intervals = cuts(column, literals, session)
    if operator == "=":
        return Region.of_intervals(intervals)
    first, after = intervals[0]
    return Region((first if operator in ("<", ">=") else after,), operator in ("<", "<="))


def _compare_categories(schema: Schema, position: int, operator: str, literals: Sequence[Literal]) -> Region:
    column = schema.columns[position]
    region = _compare_keys(column, operator, literals, LOCAL)
    intervals = list(zip(region.edges[::2], region.edges[1::2], strict=False))
    # A DOUBLE may equal a thousand BIGINTs, which is as good as a range.
    if operator == "=" and sum(stop - start for start, stop in intervals) <= len(literals):
        least, greatest = key_range(column)
        keys = as_keys([key for ends in intervals for key in range(*ends) if least <= key <= greatest])
        return Region.of_labels(to_text(column, keys[round_up_to_type(column, keys) == keys]))
    _require_all_labels(schema, position, "a range")
    known = schema.remember(("keys", position), lambda: _labels_by_key(schema, position), len)
    return Region.of_labels([label for key, label in known.items() if region.holds(key)])


def _labels_by_key(schema: Schema, position: int) -> dict[int, str]:
    labels = list(schema.labels[position])
    return dict(zip(from_text(schema.columns[position], labels).tolist(), labels, strict=True))


def _compare_booleans(column: Column, operator: str, literals: Sequence[Literal]) -> Region:
    numbers = []
    for literal in literals:
        numbers += _cast_texts(column, [literal.value]) if literal.sql_type in TEXT_TYPES else [literal]
    region = _compare_keys(column, operator, numbers, LOCAL)
    return Region.of_labels([label for key, label in enumerate(("false", "true")) if region.holds(key)])


def _texts(column: Column, literals: Sequence[Literal]) -> list[str]:
    for literal in literals:
        if literal.sql_type not in TEXT_TYPES:
            raise Unsupported(
                f"Column {column.name!r} is text, but the value is {literal.sql_type}. "
                "Quote the value; or, since a file named in SQL is read as FROM reads it, "
                "cast the column in the source or use `duckcube fit`."
            )
    return [literal.value for literal in literals]


def _uuids(column: Column, literals: Sequence[Literal]) -> list[str]:
    for literal in literals:
        if literal.sql_type not in TEXT_TYPES and literal.sql_type != "UUID":
            raise incomparable(column, literal.sql_type)
    texts = [literal.value for literal in literals]
    if all(map(_UUID.fullmatch, texts)):
        return [text.lower() for text in texts]
    return [item.value for item in _cast_texts(column, texts)]


def _cast_texts(column: Column, texts: list[str]) -> list[Literal]:
    return cast_values(column, Vector.of("VARCHAR", texts), LOCAL).literals()


def _unlisted(known: frozenset[str], text: str) -> str:
    while text in known:
        text += "\0"
    return text


def _require_all_labels(schema: Schema, position: int, test: str) -> None:
    if not schema.complete[position]:
        raise Unsupported(
            f"Column {schema.columns[position].name!r} has more labels than the model lists, so {test} "
            "cannot be answered. Use = or IN, raise the budget, or fit the test as a BOOLEAN column."
        )


def folds(
    schema: Schema, position: int, collation: str, texts: Sequence[str] = ()
) -> tuple[list[str], LabelsByFold]:
    """The folds of some texts, and of a column's labels. A model's 'locale' has no known order."""
    if collation in COLLATIONS:

        def group() -> LabelsByFold:
            labels = list(schema.labels[position])
            return _grouped(labels, _folded(collation, labels))

        return _folded(collation, texts), schema.remember(("folds", position, collation), group, len)
    # Any other default_collation has no function to fold by, so a text's rank among all these serves.
    labels = list(schema.labels[position])
    every = [*texts, *labels]
    inputs = {"x": pa.array(every, pa.string()), "place": pa.array(range(len(every)), pa.int64())}
    collated = Session(default_collation=collation)
    ranks, places = select("dense_rank() OVER (ORDER BY x), place", inputs, collated)
    ranked = [f"{rank:020}" for _, rank in sorted(zip(places.to_pylist(), ranks.to_pylist(), strict=True))]
    return ranked[: len(texts)], _grouped(labels, ranked[len(texts) :])


def _folded(collation: str, texts: Sequence[str]) -> list[str]:
    rules, fold = collation.split("."), "x"
    if not collation or ("locale" not in rules and all(map(str.isascii, texts))):
        return [text.lower() for text in texts] if "nocase" in rules else list(texts)
    for rule, function in _FOLDS.items():
        fold = function.format(fold) if rule in rules else fold
    return list(select(fold, {"x": pa.array(texts, pa.string())})[0].to_pylist())


def _grouped(labels: Sequence[str], their_folds: Sequence[str]) -> LabelsByFold:
    spellings = defaultdict(list)
    for label, fold in zip(labels, their_folds, strict=True):
        spellings[fold].append(label)
    return dict(spellings)
