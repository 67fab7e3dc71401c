"""SQL for tables of estimates, in which each figure has its interval, and each row that of its presence.

Such a table also has the rows that the query may wrongly leave out. Its columns have names of ours.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

from duckcube.parse.terms import Term, column, operator
from duckcube.rewrite.aggregates import ROWS
from duckcube.rewrite.grouping import ENDS, Grouping
from duckcube.values.errors import Unsupported
from duckcube.values.text import sql_text

MOST_COLUMNS = 5_000  # that are made up for one statement. A chain of CTEs could double them at each link


@dataclass(frozen=True)
class Relation:
    sql: str  # as it may follow FROM
    kept: str = "true"  # SQL for whether the query itself has the row
    presence: str | None = None  # the column with the interval of that; None if every row is certain
    order: tuple["SortKey", ...] = ()


class SortKey(NamedTuple):
    column: str
    descending: bool = False
    nulls_first: bool = False

    def __str__(self) -> str:
        direction, nulls = "DESC" if self.descending else "ASC", "FIRST" if self.nulls_first else "LAST"
        return f"{self.column} {direction} NULLS {nulls}"


class Check(NamedTuple):
    """Something that the intervals rest on."""

    sql: str  # a query for one row: whether it `holds` as surely as they do, and whether it `is_exact`
    subject: str  # the part of the query that needs it, for a message


def number_sql(value: str) -> str:
    return f"CASE WHEN {value} IS NOT NULL THEN coalesce(TRY_CAST({value} AS DOUBLE), 'nan') END"


def _sum_sql(numbers: str) -> str:
    """A list of quantiles is judged as one figure."""
    return f"coalesce(list_sum(TRY_CAST({numbers} AS DOUBLE[])), 'nan')"


def interval_sql(numbers: Iterable[str], is_exact: str = "true", is_unsure: str = "false") -> str:
    """From SQL for the fields of arithmetic.INTERVAL, of which the first three are numbers."""
    value, low, high = numbers
    return f"{{value: {value}, low: {low}, high: {high}, is_exact: {is_exact}, is_unsure: {is_unsure}}}"


CERTAIN = interval_sql(["1::DOUBLE"] * 3)


class Relations:
    """Writes them. Their SQL needs the WITH of `ctes`, and holds only if the `checks` do."""

    def __init__(self, prefix: str) -> None:
        self.prefix, self._numbers = prefix, count()
        self.intervals: dict[str, str] = {}  # by the column of a figure that may be inexact, its interval's
        self.ends: dict[str, Sequence[str]] = {}  # and for an aggregate, its ends in its own type
        self.ctes: list[str] = []
        self.checks: list[Check] = []

    def name(self) -> str:
        if (number := next(self._numbers)) > MOST_COLUMNS:
            raise Unsupported("The query is too large to carry intervals through. Ask it in parts.")
        return f"{self.prefix}column{number}"

    def figure(self) -> tuple[str, str]:
        """Names for a figure and its interval."""
        self.intervals[name := self.name()] = self.name()
        return name, self.intervals[name]

    def interval(self, name: str) -> str:
        """SQL for that of any column."""
        return self.intervals.get(name) or interval_sql([number_sql(name)] * 3)

    def of_groups(self, grouping: Grouping, groups: str) -> tuple[Relation, dict[str, str]]:
        """From the table of all a grouping's possible groups; with what has become of each of its columns."""
        names = {own: self.name() for own in grouping.key_names}
        (kept, presence), exists = self.figure(), grouping.exists
        columns = {new: old for old, new in names.items()} | {kept: exists}
        columns[presence] = interval_sql((f"{exists}{end}::DOUBLE" for end in ("", *ENDS)), f"{exists}_exact")
        for own, aggregate in zip(grouping.names, grouping.aggregates, strict=True):
            names[own], interval = self.figure()
            self.ends[names[own]] = [self.name() for _ in ENDS]
            columns |= zip(
                [names[own], *self.ends[names[own]]], (own + end for end in ("", *ENDS)), strict=True
            )
            low, high = ((_sum_sql if aggregate.is_list else number_sql)(own + end) for end in ENDS)
            if aggregate == ROWS and grouping.aggregation.sets == [tuple(range(len(grouping.key_names)))] != [
                ()
            ]:
                low = f"greatest({low}, 1)"  # if the group is there at all, which a ratio rests on
            columns[interval] = interval_sql([number_sql(own), low, high], f"{own}_exact", f"{own}_unsure")
        sql = f"(SELECT {listed(columns)} FROM {groups})"
        return Relation(sql, kept, presence) if grouping.key_names else Relation(sql), names

    def extended(self, relation: Relation, columns: Mapping[str, str]) -> Relation:
        return replace(relation, sql=f"(SELECT *, {listed(columns)} FROM {relation.sql})")

    def carry_sql(self, formula: Term, value: str, leaves: Iterable[str]) -> str:
        """For the interval of a column, given those that the formula's columns are the numbers of."""
        text = sql_text(json.dumps(formula.to_json()))
        return f"__duckcube_carry({text}, {number_sql(value)}, [{', '.join(leaves)}])"

    def filtered(self, relation: Relation, *tests: str) -> Relation:
        """By columns, of which all must be true."""
        certain = [test for test in tests if test not in self.intervals]
        if certain:
            relation = replace(relation, sql=f"(FROM {relation.sql} WHERE {' AND '.join(certain)})")
        if not (doubtful := [test for test in tests if test in self.intervals]):
            return relation
        leaves = [*filter(None, [relation.presence]), *(self.intervals[test] for test in doubtful)]
        formula = operator("IS TRUE", operator("AND", *(column(str(k)) for k in range(len(leaves)))))
        (kept, presence), holds = (
            self.figure(),
            f"coalesce({' AND '.join([relation.kept, *doubtful])}, false)",
        )
        relation = self.extended(relation, {kept: holds, presence: self.carry_sql(formula, holds, leaves)})
        sql = f"(FROM {relation.sql} WHERE {kept} OR NOT {presence}.is_exact)"
        return Relation(sql, kept, presence, relation.order)

    def settled(self, relation: Relation, subject: str) -> Relation:
        """With only the rows that the query has, for SQL that cannot allow for doubtful ones."""
        if not (presence := relation.presence):
            return relation
        relation = self._checked(
            relation, f"{presence}.low = {presence}.high", f"{presence}.is_exact", subject
        )
        return Relation(f"(FROM {relation.sql} WHERE {relation.kept})", order=relation.order)

    def exact_in(self, relation: Relation, names: Iterable[str], subject: str) -> Relation:
        """For SQL that cannot allow for the intervals of these columns."""
        tests = " AND ".join(f"{self.intervals[name]}.is_exact" for name in names if name in self.intervals)
        return self._checked(relation, tests, tests, subject) if tests else relation

    def distinct(self, relation: Relation, names: Sequence[str]) -> Relation:
        """Of a settled one, and columns that are exact."""
        for name in names:
            self.intervals.pop(name, None)
            self.ends.pop(name, None)
        return Relation(f"(SELECT DISTINCT {', '.join(dict.fromkeys(names))} FROM {relation.sql})")

    def shared(self, relation: Relation) -> Relation:
        """The same, to be read more than once."""
        self.ctes.append(f"{(name := self.name())} AS (FROM {relation.sql})")
        return replace(relation, sql=name)

    def require(self, table: str, holds: str, is_exact: str, subject: str) -> None:
        """Of every row of a table."""
        holds, is_exact = (f"coalesce(bool_and({test}), true)" for test in (holds, is_exact))
        self.checks.append(Check(f"SELECT {holds} AS holds, {is_exact} AS is_exact FROM {table}", subject))

    def _checked(self, relation: Relation, holds: str, is_exact: str, subject: str) -> Relation:
        relation = self.shared(relation)
        self.require(relation.sql, holds, is_exact, subject)
        return relation

    def ranked(
        self, relation: Relation, function: str, partition: Sequence[str], order: Sequence[SortKey]
    ) -> tuple[Relation, str]:
        """With a column for row_number or rank."""
        doubtful = next(
            (place for place, key in enumerate(order) if key.column in self.intervals), len(order)
        )
        call = f"{function}() OVER ({over_sql([*partition, relation.kept], order)})"
        if doubtful == len(order) and not relation.presence:
            return self.extended(relation, {(name := self.name()): call}), name
        name, interval = self.figure()
        call = f"CASE WHEN {relation.kept} THEN {call} END"
        blocks = [*map(SortKey, partition), *order[:doubtful]]
        numbers = {
            self.name(): f"dense_rank() OVER ({over_sql([], own)})"
            for own in (blocks[: len(partition)], blocks)
        }
        key, *later = order[doubtful:] or [SortKey("0")]
        are_exact = (
            f"{self.intervals[each.column]}.is_exact" for each in later if each.column in self.intervals
        )
        fields = [
            *numbers,
            f"{name}::DOUBLE",
            self.interval(key.column),
            " AND ".join(["true", *are_exact]),
            relation.presence or CERTAIN,
        ]
        row, rows, ranks = (self.name() for _ in range(3))
        table = self.extended(relation, {name: call} | numbers).sql
        lists = ", ".join(f"list({each})" for each in fields)
        # One call sees every row, and its results are dealt out to them again.
        sql = f"""(
            SELECT unnest({row}), {interval} FROM (
                SELECT unnest({rows}) AS {row}, unnest({ranks}) AS {interval} FROM (
                    SELECT list({row}) AS {rows},
                        __duckcube_rank({lists}, {key.descending}, {key.nulls_first}) AS {ranks}
                    FROM {table} AS {row}
                )
            )
        )"""
        return replace(relation, sql=sql), name

    def with_ctes(self, sql: str) -> str:
        return f"WITH {', '.join(self.ctes)} {sql}" if self.ctes else sql


def listed(columns: Mapping[str, str]) -> str:
    return ", ".join(f"{sql} AS {name}" for name, sql in columns.items())


def over_sql(partition: Sequence[str], order: Sequence[SortKey]) -> str:
    clauses = {"PARTITION BY": ", ".join(partition), "ORDER BY": ", ".join(map(str, order))}
    return " ".join(f"{words} {own}" for words, own in clauses.items() if own)
