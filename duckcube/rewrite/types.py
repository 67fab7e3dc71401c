"""The types that DuckDB would give an aggregation's terms, asked of the private database."""

from functools import lru_cache

from duckcube.parse.evaluate import declared, type_of
from duckcube.parse.scratch import scratch
from duckcube.parse.session import Session
from duckcube.parse.terms import Term, column
from duckcube.rewrite.aggregates import Aggregate
from duckcube.rewrite.aggregation import Aggregation
from duckcube.rewrite.catalog import collations_probe, digest
from duckcube.rewrite.weighted_forms import has_digits
from duckcube.values.column import Column, is_supported
from duckcube.values.text import sql_name


class Types:
    def __init__(self, aggregation: Aggregation, session: Session) -> None:
        self.columns, self.others, self.session = aggregation.known.types, aggregation.notes.types, session

    def of(self, term: Term) -> str:
        return type_of(*self._on_columns(term), self.session)

    def of_aggregate(self, aggregate: Aggregate) -> str:
        sql, columns = self._on_columns(aggregate.argument)
        return type_of(aggregate.call(sql), columns, self.session)

    def is_number(self, aggregate: Aggregate) -> bool:
        sql_type = self.of_aggregate(aggregate)
        return is_supported(sql_type) and Column("", sql_type).is_numeric

    def has_digits(self, term: Term) -> bool:
        return has_digits(self.of(term))

    def is_collated(self, term: Term) -> bool:
        """Whether two of its texts may be equal, though they differ."""
        return bool(self.session.default_collation) or self.with_collation(term) != self.of(term)

    def with_collation(self, term: Term) -> str:
        """What follows `::`, so that the value still compares as the term would."""
        sql_type = self.of(term)
        is_collated = any(self.columns[name][1] for name in term.columns) or any(
            part.kind == "collate" for part in term.walk()
        )
        return declared(
            sql_type, _collation(*self._on_columns(term)) if is_collated and sql_type == "VARCHAR" else ""
        )

    def _on_columns(self, term: Term) -> tuple[str, tuple[tuple[str, str], ...]]:
        """Its SQL with a column for whatever only the caller knows, and the columns' types."""
        types = {name: declared(*self.columns[name]) for name in sorted(term.columns)}

        def stand_in(part: Term) -> Term | None:
            if part.kind not in ("parameter", "foreign"):
                return None
            types[name := f"__duckcube_{len(types)}"] = self.others[part]
            return column(name)

        return str(term.replaced(stand_in)), tuple(types.items())


@lru_cache(maxsize=256)
def _collation(sql: str, types: tuple[tuple[str, str], ...]) -> str:
    columns = ", ".join(f"NULL::{sql_type} AS {sql_name(name)}" for name, sql_type in types)
    probe = collations_probe(f"SELECT {sql} AS value FROM (SELECT {columns})")
    ((plan,),) = scratch().execute("SELECT json_serialize_plan($1::VARCHAR)", [probe]).fetchall()
    return str(digest(probe, plan).get("value", ""))
