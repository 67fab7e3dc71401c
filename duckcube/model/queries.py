"""What a part keeps of the queries that it was fitted for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

# The least worth of a grouping that answers within 2% whatever the literals, as a sketch or a histogram does.
CLOSE_WORTH = 0.9


class TopWanted(NamedTuple):
    """Of a query that returns only its greatest groups."""

    groups: int
    measure: str  # whose sum they are ranked by, or '' for their rows
    keys: tuple[str, ...]  # the columns that it groups by


class RollupCandidate(NamedTuple):
    """Totals that would answer a query, and are kept if there is room."""

    groupings: tuple[tuple[str, float], ...]  # as `read_grouping` takes them, each with its worth from 0 to 1
    measures: tuple[str, ...]
    extremes: bool
    squares: bool = False
    top: TopWanted | None = None

    @classmethod
    def from_json(cls, fields: Any) -> "RollupCandidate":
        groupings, measures, extremes, *more = fields
        squares, top = more or (False, ())  # which format 2 lacks
        options = tuple((text, float(worth)) for text, worth in groupings)
        wanted = TopWanted(int(top[0]), str(top[1]), tuple(map(str, top[2]))) if top else None
        return cls(options, tuple(measures), bool(extremes), bool(squares), wanted)


class FittedQuery(NamedTuple):
    sql: str
    tables: tuple[str, ...]  # how it names the modelled table
    refusal: str  # why its text rules out any model's answer, if it does
    # If it reads what the model lacks, such as another table: SQL that asks the model the same without that.
    stand_ins: tuple[str, ...]
    candidates: tuple[RollupCandidate, ...]
    bytes: int = 0  # that those need, as the fit's sample showed

    @classmethod
    def from_json(cls, fields: Any) -> "FittedQuery":
        sql, tables, refusal, stand_ins, candidates, size = fields
        if not all(isinstance(own, str) for own in (sql, *tables, refusal, *stand_ins)):
            raise TypeError
        wanted = tuple(map(RollupCandidate.from_json, candidates))
        return cls(sql, tuple(tables), refusal, tuple(stand_ins), wanted, int(size))


def candidates_in(queries: Iterable[FittedQuery]) -> tuple[RollupCandidate, ...]:
    return tuple(own for query in queries for own in query.candidates)


def pooled_queries(queries: Iterable[FittedQuery]) -> tuple[FittedQuery, ...]:
    """Each once, as it first comes."""
    found: dict[str, FittedQuery] = {}
    for query in queries:
        found.setdefault(query.sql, query)
    return tuple(found.values())
