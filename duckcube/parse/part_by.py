"""The argument `part_by`, as SQL for the name of a row's part."""

from collections.abc import Sequence
from typing import Any

from duckcube.model.settings import Settings, is_name
from duckcube.parse.derived import expression_of, one_expression
from duckcube.parse.reading import Reader, quoted
from duckcube.parse.terms import Term, column
from duckcube.parse.trees import Node
from duckcube.values.column import Column
from duckcube.values.errors import CubeError
from duckcube.values.text import brief


class _PartReader(Reader):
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
        _read(text)
        if settings.part:
            raise CubeError("part_by names each part by its value, so part cannot. Pass one or the other.")


def _read(text: Any) -> Term:
    if not is_name(text) or (node := one_expression(text)) is None:
        raise CubeError(
            f"part_by cannot be {brief(repr(text))}. It must be one expression in quotes, such as "
            "'year(sold_at)'. Within it, a name that has spaces takes double quotes."
        )
    return _PartReader().term(node)


def part_name_sql(text: str, columns: Sequence[Column] = ()) -> str:
    """Over the source's own columns, though the expression may name a derived one among `columns`."""
    derived = {own.name.lower(): expression_of(own) for own in columns if own.derivation}
    term = _read(text).replaced(lambda own: derived.get(own.text.lower()) if own.kind == "column" else None)
    return f"coalesce(nullif(coalesce(({term.sql})::VARCHAR, 'NULL'), ''), '''''')"
