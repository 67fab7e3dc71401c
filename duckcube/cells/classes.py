"""One column's values, sorted into classes: those on which some terms all give the same."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from duckcube.ask.boxes import Boxes, Choices, Spans
from duckcube.ask.regions import Region
from duckcube.ask.spans import intersect
from duckcube.cells.context import Context
from duckcube.cells.pieces import MOST_BLURRED, blurred_share, domain_of, narrowed, starts_of_pieces, united
from duckcube.cells.remedies import too_fine
from duckcube.cells.shapes import subject
from duckcube.parse.terms import Term
from duckcube.values.arrays import Ints, distinct
from duckcube.values.arrow import keys_to_arrow, labels_from_arrow, labels_to_arrow
from duckcube.values.column import TEXT_TYPES, Column
from duckcube.values.errors import Unsupported
from duckcube.values.keys import as_keys, key_range


@dataclass(frozen=True)
class Classes:
    selection: Spans | Choices  # a box for each
    typical: pa.Array  # one of its values
    outcomes: dict[Term, pa.Array]  # as text

    def __len__(self) -> int:
        return len(self.typical)

    def allowed(self, limit: "Limit") -> Ints:
        """Those that may have a value within a limit."""
        own = self.selection
        if limit is None:
            return np.arange(len(self))
        if isinstance(own, Spans) and isinstance(limit, Spans):
            return np.union1d(intersect(own, limit).box, np.flatnonzero(own.null & limit.null[0]))
        assert isinstance(own, Choices) and isinstance(limit, Choices)
        named = set(limit.label)
        is_named = np.array([label in named for label in own.label], dtype=bool)
        return np.union1d(own.box[is_named], np.flatnonzero(own.inverted | (own.null & limit.null[0])))

    def region(self, chosen: int) -> Region:
        own = self.selection
        if isinstance(own, Spans):
            ends = (each[own.box == chosen].tolist() for each in (own.low, own.high))
            found = Region.of_intervals((low, high + 1) for low, high in zip(*ends, strict=True))
        else:
            found = Region.of_labels(
                label for label, box in zip(own.label, own.box, strict=True) if box == chosen
            )
            found = found.others() if own.inverted[chosen] else found
        return found._replace(null=bool(own.null[chosen]))


Limit = Spans | Choices | None  # one box that has all that a condition lets through, and is not inverted


def limit_of(condition: Boxes, position: int) -> Limit:
    own = condition.columns.get(position)
    if own is None or (isinstance(own, Choices) and own.inverted.any()):
        return None
    null = np.array([own.null.any()])
    if isinstance(own, Choices):
        labels = sorted(set(own.label))
        return Choices(np.zeros(len(labels), dtype=np.intp), labels, np.zeros(1, dtype=bool), null)
    low, high = united(own.low, own.high)
    return Spans(np.zeros(len(low), dtype=np.intp), low, high, null)


def classify(context: Context, name: str, terms: tuple[Term, ...], limit: Limit) -> Classes:
    """Of all the column's values, which serves later queries too; or else of those within the limit."""
    sort = _of_labels if context.column(name).is_label else _of_keys

    def of_all() -> Classes | None:
        with suppress(Unsupported):
            return sort(context, name, terms, None)
        return None

    found = context.remember(name, ("classes", terms), of_all)
    return sort(context, name, terms, limit) if found is None else found


def _sorted_out(
    context: Context, name: str, terms: Sequence[Term], values: pa.Array
) -> tuple[Ints, Ints, dict[Term, pa.Array]]:
    """Each value's class; each class's first value; and its outcomes."""
    texts = context.texts(terms, {name: values})
    which: Ints = np.zeros(len(values), dtype=np.intp)
    for each in texts:
        encoded = pc.dictionary_encode(each, null_encoding="encode")
        which = distinct(which * len(encoded.dictionary) + encoded.indices.to_numpy())[1]
    first = np.unique(which, return_index=True)[1]
    return which, first, {term: each.take(first) for term, each in zip(terms, texts, strict=True)}


def _has_null(context: Context, name: str, limit: Limit) -> bool:
    return context.model.nulls(context.position(name)) > 0 and (limit is None or bool(limit.null[0]))


def _of_keys(context: Context, name: str, terms: Sequence[Term], limit: Limit) -> Classes:
    model, position, column = context.model, context.position(name), context.column(name)
    domain = domain_of(model, position)
    domain = narrowed(domain, limit) if isinstance(limit, Spans) else domain
    if (starts := starts_of_pieces(context, name, terms, domain)) is None:
        raise too_fine(
            context,
            column,
            next((t for t in terms if starts_of_pieces(context, name, [t], domain) is None), terms[0]),
        )
    size = len(starts) + _has_null(context, name, limit)
    values = keys_to_arrow(column, np.append(starts, 0)[:size], np.arange(size) == len(starts))
    which, first, outcomes = _sorted_out(context, name, terms, values)
    begins = np.flatnonzero(np.diff(which[: len(starts)], prepend=-1))
    if blurred_share(model, position, cuts := starts[begins[1:]], domain) > MOST_BLURRED:
        raise too_fine(context, column, max(terms, key=lambda term: len(outcomes[term].unique())))
    least, greatest = key_range(column)
    low, high = (
        as_keys(ends[: len(begins)]) for ends in ([least, *cuts.tolist()], [*(cuts - 1).tolist(), greatest])
    )
    order = np.argsort(which[begins], kind="stable")
    null = np.isin(np.arange(len(first)), which[len(starts) :])
    return Classes(Spans(which[begins][order], low[order], high[order], null), values.take(first), outcomes)


def _of_labels(context: Context, name: str, terms: Sequence[Term], limit: Limit) -> Classes:
    schema, position, column = context.model.schema, context.position(name), context.column(name)
    labels, has_others = sorted(schema.labels[position]), not schema.complete[position]
    if isinstance(limit, Choices):
        labels, has_others = (
            [each for each in limit.label if has_others or each in schema.labels[position]],
            False,
        )
    elif has_others:  # any label that the terms do not name stands for all of those
        named = _named_labels(context, column, terms)
        labels = [*named, *[label for label in labels if label not in named][:1]]
        if len(labels) == len(named):
            raise too_fine(context, column, terms[0])
    codes = np.append(np.arange(len(labels)), -1)[: len(labels) + _has_null(context, name, limit)]
    values = labels_to_arrow(column, codes, pa.array(labels, pa.string()))
    which, first, outcomes = _sorted_out(context, name, terms, values)
    box, null = which[: len(labels)], np.isin(np.arange(len(first)), which[len(labels) :])
    inverted = np.isin(np.arange(len(first)), box[-1:] if has_others else [])
    place = np.flatnonzero(~inverted[box])
    if has_others:  # that class names the labels of all the other classes
        box, place = np.append(box[place], np.full(len(place), box[-1])), np.tile(place, 2)
    order = np.argsort(box, kind="stable")
    choices = Choices(box[order], [labels[each] for each in place[order]], inverted, null)
    return Classes(choices, values.take(first), outcomes)


def _named_labels(context: Context, column: Column, terms: Sequence[Term]) -> list[str]:
    """Those that the terms compare a column with, if that is all that they do with it."""
    constants: list[Term] = []

    def is_by_name(term: Term) -> bool:
        place = subject(term)
        if place is None or term.operands[place].kind != "column":
            return term.kind != "column" and all(map(is_by_name, term.operands))
        constants.extend(others := [each for each in term.operands if each.is_constant])
        are_text = all(each.kind in ("string", "keyword") or each.text == "VARCHAR" for each in others)
        return term.is_call("=", "<>", "IN", "IS NOT DISTINCT FROM", "IS NULL") and (
            column.sql_type not in TEXT_TYPES or (are_text and not context.session.collation_of(column))
        )

    for term in terms:
        if not is_by_name(term):
            raise too_fine(context, column, term)
    listed = ", ".join(f"TRY_CAST({each} AS {context.types[column.name]})" for each in constants)
    (values,) = context.select(f"SELECT unnest([{listed}]::{column.plain_type}[])", {})
    return sorted(labels_from_arrow(column, values)[1].to_pylist())
