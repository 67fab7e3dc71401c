"""Labels as a collation sees them. A text's *fold* compares, byte by byte, as the collation compares it."""

from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa

from duckcube.ask.schema import Schema
from duckcube.parse.scratch import select
from duckcube.parse.session import Session
from duckcube.values.collation import ANY_LANGUAGE, COLLATIONS

_FOLDS = {  # in the order in which they apply
    "nocase": "lower({})",
    "noaccent": "strip_accents({})",
    "nfc": "nfc_normalize({})",
    "locale": f"icu_sort_key({{}}, '{ANY_LANGUAGE}')",
}

Spellings = dict[str, list[str]]  # by fold, the labels that have it


def folds(
    schema: Schema, position: int, collation: str, texts: Sequence[str] = ()
) -> tuple[list[str], Spellings]:
    """The folds of some texts, and of a column's labels. A model's 'locale' has no known order."""
    if collation in COLLATIONS:

        def group() -> Spellings:
            labels = list(schema.labels[position])
            return _grouped(labels, _folded(collation, labels))

        return _folded(collation, texts), schema.remember(("folds", position, collation), group, len)
    # Any other default_collation has no function to fold by, so a text's rank among all these serves.
    labels = list(schema.labels[position])
    every = [*texts, *labels]
    inputs = {"x": pa.array(every, pa.string()), "place": pa.array(range(len(every)), pa.int64())}
    ranks, places = select(
        "dense_rank() OVER (ORDER BY x), place", inputs, Session(default_collation=collation)
    )
    ranked = [f"{rank:020}" for _, rank in sorted(zip(places.to_pylist(), ranks.to_pylist(), strict=True))]
    return ranked[: len(texts)], _grouped(labels, ranked[len(texts) :])


def _folded(collation: str, texts: Sequence[str]) -> list[str]:
    rules, fold = collation.split("."), "x"
    if not collation or ("locale" not in rules and all(map(str.isascii, texts))):
        return [text.lower() for text in texts] if "nocase" in rules else list(texts)
    for rule, function in _FOLDS.items():
        fold = function.format(fold) if rule in rules else fold
    return list(select(fold, {"x": pa.array(texts, pa.string())})[0].to_pylist())


def _grouped(labels: Sequence[str], their_folds: Sequence[str]) -> Spellings:
    spellings = defaultdict(list)
    for label, fold in zip(labels, their_folds, strict=True):
        spellings[fold].append(label)
    return dict(spellings)
