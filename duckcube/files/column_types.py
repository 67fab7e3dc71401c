"""The SQL type of each column: inferred from all its values, unless `--types` or a model requires one."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import duckdb

from duckcube.files import spellings
from duckcube.files.options import ReadContext
from duckcube.files.spellings import DATE_KINDS, HARD_SPACE, NUMBER_KINDS, TextColumn, TypedColumn
from duckcube.values.column import FLOAT_TYPES, TEMPORAL_TYPES, TIME_TYPES, ZONED_TYPES
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, shown, sql_text

NUMERIC_TYPES = ("INT", "DOUBLE", "FLOAT", "DECIMAL")
AS_WRITTEN = "VARCHAR, as written"  # in place of a type, for text that a model has without any mending
CODE_KINDS = {"code", "whole", "long"}  # 01234 is a postcode, and its zero matters

DATE_NAME = re.compile(r"(?i:(^|[\W_])(date|datum|fecha|day|timestamp)($|[\W_]))|[a-z]Date$")
# From 1927 to 2119. A wider span would take a year, or seconds since 1970, for a day.
FIRST_SERIAL, LAST_SERIAL = 10_000, 80_000
SERIAL_ZERO = "1899-12-30"


class TypedTable(NamedTuple):
    rows: str  # a SELECT, to which the SQL of each column refers
    columns: dict[str, TypedColumn]


class TargetType(NamedTuple):
    """The type that a column must have."""

    type: str
    of_model: bool = False
    as_written: bool = False

    def refusal(self, value: str, name: str) -> CubeError:
        start = f"{shown(value)} in column {shown(name)} does not fit {self.type}"
        if self.of_model:
            return CubeError(
                f"{start}, its type in the model; list it in --null, "
                "or fit the model again with --types naming a type that holds it"
            )
        return CubeError(f"{start}; change --types, or list it in --null")


def is_numeric(type_: str) -> bool:
    return type_ != "INTERVAL" and any(part in type_ for part in NUMERIC_TYPES)


def wanted_type(sql_type: str, labels: Collection[str]) -> str:
    """What a model's column asks of a file. Mending would split in two a label that it has unmended."""
    words = {label for label in labels if not label.isdecimal()}
    among_codes = 0 < len(words) < len(labels) and all(
        word.lower() in spellings.MISSING_WORDS for word in words
    )
    unmended = (w in spellings.NULL_EVERYWHERE or w != unicodedata.normalize("NFC", w.strip()) for w in words)
    spaces_differ = any(HARD_SPACE in word and word.replace(HARD_SPACE, " ") in words for word in words)
    is_unmended = among_codes or spaces_differ or any(unmended)
    return AS_WRITTEN if sql_type == "VARCHAR" and is_unmended else sql_type


def target_types(context: ReadContext, names: Sequence[str]) -> dict[str, TargetType]:
    """Spelled as the file spells its names and as DuckDB spells its types. `--types` outranks the model."""
    spelling = {name.lower(): name for name in names}
    found = {
        spelling[name.lower()]: TargetType(
            "VARCHAR" if type_ == AS_WRITTEN else type_, True, type_ == AS_WRITTEN
        )
        for name, type_ in context.wanted.items()
        if type_ and name.lower() in spelling
    }
    for name, type_ in context.options.types.items():
        if name.lower() not in spelling:
            raise CubeError(
                f"--types names {shown(name)}, but the columns are {', '.join(map(shown, names))}"
            )
        try:
            found[spelling[name.lower()]] = TargetType(str(context.con.dtype(type_)))
        except duckdb.Error:
            raise CubeError(f"--types gives {shown(name)} the unknown SQL type {shown(type_)}") from None
    return found


def type_columns(
    context: ReadContext,
    columns: Sequence[TextColumn],
    targets: Mapping[str, TargetType],
    favours_point: bool,
) -> dict[str, TypedColumn]:
    """The SQL that turns each column into its type. Doubts are raised only about the wanted columns."""
    wanted = (*context.wanted, *targets) if context.wanted else (column.name for column in columns)
    used = {name.lower() for name in wanted}
    numeric = {name for name, target in targets.items() if is_numeric(target.type)}
    to_parse = [spellings.in_plain_digits(c) for c in columns if _is_parsed(c, targets.get(c.name))]
    to_parse = [_codes_as_numbers(c) if c.name in numeric else c for c in to_parse]
    mark = context.options.decimal or _decimal_mark(to_parse, used, favours_point)
    orders = {c.name: spellings.possible_orders(c) for c in to_parse if c.kinds <= DATE_KINDS}
    proven_orders = {possible[0] for possible in orders.values() if len(possible) == 1}

    typed = {column.name: TypedColumn(_with_one_kind_of_space(column), "VARCHAR") for column in columns}
    for column in to_parse:
        target, misfits = targets.get(column.name), spellings.non_numbers(column, mark)
        if not misfits:
            parsed = spellings.read_numbers(column, mark)
        elif column.name in numeric:
            raise targets[column.name].refusal(_example(column, misfits), column.name)
        elif column.name in orders:
            try:
                parsed = spellings.read_dates(column, orders[column.name], proven_orders)
            except CubeError:
                if column.name.lower() in used:
                    raise
                parsed = None
        else:
            parsed = _read_other(column)
            if not parsed and not target:
                _explain_text(column, misfits)
        if not parsed and target:
            _refuse_stray_word(column, target)
            parsed = TypedColumn(column.present, "VARCHAR")
        typed[column.name] = parsed or typed[column.name]
        _note_missing(column, as_null=bool(parsed))
    for column in columns:
        target = targets.get(column.name)
        if target and not column.kinds and target.type != "VARCHAR":
            typed[column.name] = TypedColumn(column.present, "VARCHAR")
        typed[column.name] = in_final_type(context, column.rows, column.name, typed[column.name], target)
    return typed


def amounts_among(context: ReadContext, columns: Sequence[TextColumn], favours_point: bool) -> dict[str, str]:
    """The SQL for each column of numbers, by its name in lower case."""
    trial = replace(context, wanted={}, notes=[])
    numeric = [
        replace(c, context=trial) for c in columns if c.kinds and c.kinds <= NUMBER_KINDS | {"other digits"}
    ]
    try:
        typed = type_columns(trial, numeric, {}, favours_point)
    except CubeError:  # it is raised again, unless a total or an unused column was its cause
        typed = type_columns(trial, [c for c in numeric if c.kinds <= {"whole"}], {}, True)
    return {name.lower(): column.sql for name, column in typed.items() if is_numeric(column.type)}


def _is_parsed(column: TextColumn, target: TargetType | None) -> bool:
    """Whether its values are to be interpreted. A model's codes are, so that NA is NULL as in its fit."""
    if target and target.type == "VARCHAR":
        return target.of_model and "code" in column.kinds and column.kinds <= CODE_KINDS
    return bool(column.kinds)


def _decimal_mark(columns: Sequence[TextColumn], used: set[str], favours_point: bool) -> str:
    numeric = [column for column in columns if column.kinds <= NUMBER_KINDS]
    try:
        return spellings.decimal_mark(numeric, favours_point)
    except CubeError:
        return spellings.decimal_mark([c for c in numeric if c.name.lower() in used], favours_point)


def _codes_as_numbers(column: TextColumn) -> TextColumn:
    counts = Counter(column.counts)
    counts["long"] += counts.pop("code", 0)
    return replace(column, counts=+counts)


def _with_one_kind_of_space(column: TextColumn) -> str:
    """A label that is spelled both with a no-break space and with a plain one would make two groups."""
    if "hard-spaced text" in column.kinds:
        name, plain = shown(column.name), f"replace({column.value}, {sql_text(HARD_SPACE)}, ' ')"
        changed = f"SELECT {plain} FROM ({column.rows}) WHERE {plain} <> {column.value}"
        if twin := column.example(f"{column.value} IN ({changed})"):
            column.context.note(f"read no-break spaces in column {name} as plain, as in {shown(twin)}")
            return plain
    return column.value


def _read_other(column: TextColumn) -> TypedColumn | None:
    for kind, type_ in {"boolean": "BOOLEAN", "time": "TIME"}.items():
        if column.kinds == {kind}:
            return TypedColumn(f"CAST({column.present} AS {type_})", type_)
    if column.kinds <= CODE_KINDS:
        return TypedColumn(column.present, "VARCHAR")
    if column.kinds == {"zoned"}:
        instant = spellings.parse_zoned(column)
        if column.unparsed(instant) is None:
            return TypedColumn(instant, "TIMESTAMP WITH TIME ZONE")
    return None


def _refuse_stray_word(column: TextColumn, target: TargetType) -> None:
    """DuckDB's own cast would drop an offset, or what follows a date."""
    if target.of_model and target.type in TEMPORAL_TYPES and column.kinds & DATE_KINDS:
        strays = column.kinds - spellings.ISO_KINDS
        raise target.refusal(column.example_of(strays - DATE_KINDS or strays), column.name)


def _example(column: TextColumn, misfits: set[str]) -> str:
    """A word explains more than a number with the other decimal mark does."""
    return column.example_of(misfits - NUMBER_KINDS or misfits)


def _note_missing(column: TextColumn, as_null: bool) -> None:
    if missing := column.counts["missing"]:
        word, name = shown(column.example(f"{column.present} IS NULL") or ""), shown(column.name)
        column.context.note(
            f"read {counted(missing, 'value')} such as {word} in column {name} as NULL"
            if as_null
            else f"kept {word} in column {name} as text; --null makes it NULL"
        )


def _explain_text(column: TextColumn, non_numbers: set[str]) -> None:
    """Say why a column that looks like numbers or dates is text. It may well be a column of codes."""
    present = column.counts.total() - column.counts["missing"]
    for family, alike, misfits in (
        ("number", NUMBER_KINDS | {"measure"}, non_numbers),
        ("date", DATE_KINDS | {"zoned"}, column.kinds - DATE_KINDS),
    ):
        if 2 * sum(column.counts[kind] for kind in alike) > present:
            name, value = shown(column.name), shown(_example(column, misfits))
            column.context.note(f"column {name} is text, because {value} is not a plain {family}")


def in_final_type(
    context: ReadContext, rows: str, name: str, column: TypedColumn, target: TargetType | None
) -> TypedColumn:
    """The column in its target's type, or else as it is, with a note if it may hold dates.

    Any number may look like 20240131, or a spreadsheet's 45322, so those are dates only on request.
    """
    is_number = column.type in ("BIGINT", "DOUBLE")
    if not target:
        if is_number and DATE_NAME.search(name) and _as_timestamps(context, rows, column):
            type_ = "DATE" if column.type == "BIGINT" else "TIMESTAMP"
            context.note(f"column {shown(name)} has numbers that may be dates; --types can make it {type_}")
        return column
    if is_number and not target.of_model and target.type in ("DATE", "TIMESTAMP"):
        column = _as_timestamps(context, rows, column) or column
    return cast(context, rows, name, column, target)


def _as_timestamps(context: ReadContext, rows: str, column: TypedColumn) -> TypedColumn | None:
    """None unless every value is a date, and all in one of the two ways."""
    number = column.sql
    milliseconds = f"round({number}::DOUBLE * 86400000)::BIGINT"
    readings = [
        f"if({number} BETWEEN {FIRST_SERIAL} AND {LAST_SERIAL}, "
        f"TIMESTAMP '{SERIAL_ZERO}' + to_milliseconds({milliseconds}), NULL)",
        f"if({number} BETWEEN 1e7 AND 1e8, try_strptime({number}::VARCHAR, '%Y%m%d'), NULL)",
    ]
    for reading in readings:
        if not context.first_row(f"SELECT 1 FROM ({rows}) WHERE {number} IS NOT NULL AND {reading} IS NULL"):
            return TypedColumn(reading, "TIMESTAMP")
    return None


def cast(context: ReadContext, rows: str, name: str, column: TypedColumn, target: TargetType) -> TypedColumn:
    """Cast a column, unless that would lose a value."""
    if column.type == target.type:
        return column
    values = f"SELECT {column.sql} AS v FROM ({rows})"
    query = f"SELECT v::VARCHAR FROM ({values}) WHERE v IS NOT NULL AND ({_is_lost(column.type, target)})"
    if found := context.first_row(query):
        raise target.refusal(found[0], name)
    return TypedColumn(f"CAST({column.sql} AS {target.type})", target.type)


def _is_lost(theirs: str, target: TargetType) -> str:
    """`--types` may round to any type but a whole number. Nobody asked for a model's types to round."""
    ours = target.type
    converted = f"try_cast(v AS {ours})"
    lost = [f"{converted} IS NULL"]
    if is_numeric(ours) and "INT" in ours:
        lost.append(f"try_cast(v AS DOUBLE) <> try_cast({converted} AS DOUBLE)")
    if target.of_model and theirs != "VARCHAR":
        if _family(theirs) != _family(ours) and not (is_numeric(theirs) and ours == "BOOLEAN"):
            return "true"
        if not {theirs, ours} <= FLOAT_TYPES:  # a fraction in a text file has no precision of its own
            lost.append(f"try_cast({converted} AS {theirs}) <> v")
    return " OR ".join(lost)


def _family(type_: str) -> str:
    families = {"instant": ZONED_TYPES, "time": TIME_TYPES, "timestamp": TEMPORAL_TYPES}
    if is_numeric(type_):
        return "number"
    return next((family for family, types in families.items() if type_ in types), type_)
