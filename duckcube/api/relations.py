"""A DuckDB relation's columns as a model's, and its rows as a source for a fit or an update."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from duckcube.api.engine import arrow_batches
from duckcube.api.inputs import Relation
from duckcube.audit.check import Check
from duckcube.expr.derived import derived_rows, part_name_sql
from duckcube.fitting.parting import PART_NAME, Parting
from duckcube.fitting.pipeline import Fit
from duckcube.fitting.stream import Stream
from duckcube.learn.budget import FitContext, Progress
from duckcube.learn.sample import candidates
from duckcube.learn.tasks import Task
from duckcube.model.part import Part
from duckcube.plan.advice import Source
from duckcube.sql.choosing import source_of
from duckcube.sql.passes import Checking
from duckcube.sql.scanning import CHECKING_SEED, NUMBER_SQL, may_win_sql, priority_sql
from duckcube.sql.sources import COLLATION_PROBE, probed_collation, require_columns
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.values.column import (
    FLOAT_TYPES,
    INTEGER_RANGES,
    TIME_TYPES,
    TIMESTAMP_TYPES,
    ZONED_TYPES,
    Column,
    sources_of,
)
from duckcube.values.errors import CubeError
from duckcube.values.rows import Rows
from duckcube.values.scratch import SETTING_NAMES, Session, read_session
from duckcube.values.text import brief, sql_name

# How far a stream is read ahead to settle its types.
HEAD_BATCHES, HEAD_ROWS = 100, 100_000
NO_PARTS = "The source has no rows, so part_by has no values. Leave it out for an empty model."
_PRIORITY = Column("__duckcube_priority", "DOUBLE")
# Within a family, a value may change its type if it survives the round trip.
_FAMILIES = {
    **dict.fromkeys([*INTEGER_RANGES, *FLOAT_TYPES, "DECIMAL"], "number"),
    **dict.fromkeys([*TIMESTAMP_TYPES, "DATE"], "timestamp"),
    **dict.fromkeys(ZONED_TYPES, "instant"),
    **dict.fromkeys(TIME_TYPES, "time"),
    **dict.fromkeys(["VARCHAR", "ENUM", "UUID"], "text"),
}


def chosen(relation: Relation, names: Sequence[str]) -> Relation:
    """Those columns, or all of them if none is named."""
    if not names:
        return relation
    spelled = relation.columns
    return relation.project(", ".join(sql_name(spelled[j]) for j in require_columns(names, spelled)))


def source_columns(relation: Relation) -> Source:
    probes = relation.limit(0).aggregate("first(COLUMNS(*))").project(COLLATION_PROBE).fetchall()[0]
    return source_of(relation.columns, types_of(relation), list(map(probed_collation, probes)))


def caller_of(relation: Relation) -> tuple[Session, tuple[str, ...]]:
    """The settings of its connection, and the database and schema that are current there."""
    settings = ", ".join(f"current_setting('{name}')" for name in SETTING_NAMES)
    text, *home, _ = (
        relation.limit(0)
        .aggregate(f"concat_ws(',', {settings}), current_database(), current_schema(), count(*)")
        .fetchall()[0]
    )
    return read_session(text), tuple(home)


def types_of(relation: Relation) -> list[str]:
    return ["INTEGER" if name == '"NULL"' else name for name in map(str, relation.types)]


def rows_of(relation: Relation, fitted: Sequence[Column]) -> Iterator[Rows]:
    """A column of another type passes only while none of its values changes in the cast."""
    columns = sources_of(fitted)
    relation = chosen(relation, [column.name for column in columns])
    values, checks, drifted = [], [], []
    for column, name, ours, theirs in zip(
        columns, map(sql_name, relation.columns), plain_types(columns), types_of(relation), strict=True
    ):
        values.append(f"TRY_CAST({name} AS {ours})")
        if ours != theirs:
            checks.append(f"{name} IS NULL OR coalesce({_survives(name, theirs, ours)}, false)")
            drifted.append((column, theirs))
    for batch in arrow_batches(relation.project(", ".join(values + checks))):
        for (column, theirs), survives in zip(drifted, batch.columns[len(columns) :], strict=True):
            if not pc.all(survives, min_count=0).as_py():
                raise CubeError(
                    f"Column {column.name!r} is {column.sql_type} in the model and {brief(theirs)} in these "
                    f"rows. Cast it to {column.sql_type}, or fit the model on a type that holds both."
                )
        if len(batch):
            yield derived_rows(fitted, batch.columns[: len(columns)])


def scan(task: Task[Any], relation: Relation, columns: Sequence[Column], seed: int) -> bool:
    """A task's first scan, as SQL would make it: a relation does not give away its connection.

    Returns whether it needs a second.
    """
    numbered = chosen(relation, [own.name for own in sources_of(columns)]).project(f"*, {NUMBER_SQL}")
    drawn = numbered.project(f"*, {priority_sql(seed)}").filter(may_win_sql(candidates(len(columns))))
    last_drawn = 0
    for batch in arrow_batches(drawn):
        task.first(derived_rows(columns, batch.columns[:-2]), batch.columns[-1].to_numpy())
        last_drawn = int(batch.columns[-2].to_numpy().max(initial=last_drawn))
    return task.between(last_drawn)


def fit_relation(relation: Relation, context: FitContext) -> Part:
    if scan(fit := Fit(context), relation, context.columns, context.settings.seed):
        for rows in rows_of(relation, context.columns):
            fit.second(rows)
    return fit.finish()


def streamed(stream: Stream, batches: Iterable[Relation]) -> Sequence[Part]:
    for batch in batches:
        for rows in rows_of(batch, stream.context.columns):
            stream.add(rows)
    return stream.finish()


def parted(batches: Iterable[Relation], part_by: str, context: FitContext) -> Sequence[Part]:
    """Each row draws the priority that it would in cube_fit."""
    name, parting = part_name_sql(part_by, context.columns), Parting(context)
    with closing(parting):
        for batch in batches:
            number = f"{parting.rows} + {NUMBER_SQL}"
            numbered = batch.project(f"*, {name} AS {PART_NAME.name}, {number}")
            drawn = numbered.project(f"*, {priority_sql(context.settings.seed)}")
            for rows in rows_of(drawn, (_PRIORITY, *parting.columns)):
                (priority,) = Rows(rows.columns[:1]).to_arrow([_PRIORITY])
                parting.first(Rows(rows.columns[1:]), priority.to_numpy())
        if not parting.rows:
            raise CubeError(NO_PARTS)
        return parting.finish()


def settled(batches: Iterator[Relation], names: Sequence[str]) -> tuple[Source, Iterator[Relation]]:
    """A stream's columns, and its batches again. One batch may be all NULL, or all whole numbers.

    Only the named columns, if there are any, need be in every batch.
    """
    head: list[Relation] = []
    rows = 0
    for batch in batches:
        head.append(batch)
        rows += batch.limit(HEAD_ROWS).shape[0]
        if rows >= HEAD_ROWS or len(head) == HEAD_BATCHES:
            break
    if not head:
        raise CubeError("The source gave no batches, so its columns are unknown. Was it read before?")
    source, names = dict(source_columns(head[0])), names or head[0].columns
    typed = {tuple(types_of(own)): own for own in (chosen(batch, names) for batch in head)}
    for options in zip(*(source_columns(own).values() for own in typed.values()), strict=True):
        if usable := [own for own in dict.fromkeys(options) if isinstance(own, Column)]:
            source[usable[0].name] = _widest(usable, head)
    return source, itertools.chain(head, batches)


def _widest(options: Sequence[Column], head: Sequence[Relation]) -> Column:
    for column in options if len(options) > 1 else ():
        try:
            for batch in head:
                list(rows_of(batch.limit(HEAD_ROWS), [column]))
        except CubeError:
            continue
        return column
    return options[0]


def _survives(name: str, theirs: str, ours: str) -> str:
    their_family, our_family = (_FAMILIES.get(sql_type.partition("(")[0]) for sql_type in (theirs, ours))
    if their_family is None or their_family != our_family:
        return "false"
    survives = f"TRY_CAST(TRY_CAST({name} AS {ours}) AS {theirs}) = {name}"
    if theirs in FLOAT_TYPES and ours in INTEGER_RANGES:  # larger whole numbers were rounded on the way here
        return f"{survives} AND abs({name}) < {2 ** (24 if theirs == 'FLOAT' else 53)}"
    return survives


def check_table(parts: Sequence[Part], source: Relation | Iterator[Relation], progress: Progress) -> pa.Table:
    if not isinstance(source, Relation):
        raise CubeError(
            "A check reads its source twice, which a stream cannot give. Pass a relation, a file, "
            "or a frame that is in memory."
        )
    columns, sources = parts[0].columns, sources_of(parts[0].columns)
    source = chosen(source, [column.name for column in sources])
    casts = zip(map(sql_name, source.columns), plain_types(sources), strict=True)
    typed = source.project(", ".join(f"TRY_CAST({name} AS {ours}) AS {name}" for name, ours in casts))
    task = Checking(parts, StoredSize(plain_types(columns)), progress, Check)
    progress("sampling", None)
    is_sampled = scan(task, typed, columns, CHECKING_SEED)
    for rows in rows_of(source, columns):  # which refuses a value that the cast has changed
        if is_sampled:
            task.second(rows)
    return task.finish()
