"""CSV cells that a spreadsheet would run as formulas."""

import re
from collections.abc import Iterable, Iterator

from duckcube.api.inputs import Relation
from duckcube.values.column import TEXT_TYPES, is_supported

Texts = tuple[str | None, ...]

# Some spreadsheets trim a cell first, and some take the full-width signs too. A plain number only reads.
_FORMULA = re.compile(r"(?![-+]?[0-9]*\.?[0-9]*\Z)\s*[-+=@\uff0d\uff0b\uff1d\uff20]")


def guarded(rows: Relation, texts: Iterable[Texts]) -> Iterator[Texts]:
    """The header and the rows, with an apostrophe before such cells."""
    types = [str(sql_type) for sql_type in rows.types]
    # DuckDB spells numbers and times itself, so only other types can hold a stranger's text.
    are_text = [name in TEXT_TYPES or not is_supported(name) for name in types]
    yield tuple(map(_as_text, rows.columns))
    for row in texts:
        yield tuple(_as_text(cell) if is_text else cell for cell, is_text in zip(row, are_text, strict=True))


def _as_text(cell: str | None) -> str | None:
    return f"'{cell}" if cell and _FORMULA.match(cell) else cell
