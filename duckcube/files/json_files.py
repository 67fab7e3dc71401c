"""JSON and JSON Lines. What DuckDB finds no type for is typed as a CSV file's text is."""

import codecs
import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, compress, islice
from typing import Any

import duckdb

from duckcube.files.column_types import (
    TargetType,
    TypedTable,
    amounts_among,
    in_final_type,
    is_numeric,
    target_types,
    type_columns,
)
from duckcube.files.options import ReadContext, ReadOptions, WantedColumns
from duckcube.files.spellings import TEXT_KINDS, TextColumn, TypedColumn, profile_columns
from duckcube.files.text import HEAD_BYTES, InputFile, as_utf8
from duckcube.files.total_rows import find_totals, mentions_total, settle_totals
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import counted, first_line, shown, sql_name, sql_paths, sql_text

# Left to itself, DuckDB guesses which of 01-02-2024 is the day.
ISO_ONLY = "dateformat='iso', timestampformat='iso'"
# Left to itself, it also samples, and takes over 200 keys, or keys that few records have, for a MAP.
FROM_EVERY_RECORD = (
    "sample_size=-1, union_by_name=true, map_inference_threshold=-1, field_appearance_threshold=0"
)
MIXED = "JSON"  # the type of a key that has, say, both numbers and strings
FROM_STRINGS = ("VARCHAR", "DATE", "TIME", "TIMESTAMP", "UUID")

# No string spans lines, so a line that starts like this is never inside a value.
COMMENT = re.compile(r"\s*(//|#|```)")
WHOLE_RECORD = re.compile(r"\{.*\},?")
COMMA_BEFORE_END = re.compile(r",(\s*[]}])$")

JsonObject = dict[str, Any]


def read_json(context: ReadContext, files: Sequence[InputFile], label: str) -> TypedTable:
    options = context.options
    files = [_without_mark(context, as_utf8(context, file)) for file in files]
    files = [_as_records(context, file) for file in files]
    try:
        types = _types(context, files)
    except duckdb.InvalidInputException:
        files = [_parsable(context, file) for file in files]
        types = _types(context, files)
    if not context.first_row(f"SELECT 1 FROM ({_scan(files, types)})"):
        raise CubeError(f"{label} has no rows")
    absent = _left_out(context, types)
    types |= _narrowed(context, files, types) | dict.fromkeys(absent, "VARCHAR")
    targets = target_types(context, list(types))
    types = {name: _type_to_scan(type_, targets.get(name), options) for name, type_ in types.items()}
    texts = {
        name: _text(name, type_, targets.get(name), options)
        for name, type_ in types.items()
        if type_ in ("VARCHAR", MIXED) and not _is_left_alone(targets.get(name), options)
    }
    listed = ", ".join(f"{texts.get(name, sql_name(name))} AS {sql_name(name)}" for name in types)
    rows = f"SELECT {listed} FROM ({_scan(files, types, absent)})"
    profiled = profile_columns(context, rows, list(texts))
    if options.total_rows != "keep" and (is_total := _totals(context, rows, types, profiled)):
        settle_totals(context, rows, is_total, label)
        rows = f"SELECT * FROM ({rows}) WHERE ({is_total}) IS NOT TRUE"
        profiled = profile_columns(context, rows, list(texts))
    of_text = type_columns(context, profiled, targets, favours_point=True)
    columns = {
        name: of_text.get(name)
        or in_final_type(context, rows, name, TypedColumn(sql_name(name), type_), targets.get(name))
        for name, type_ in types.items()
    }
    return TypedTable(rows, columns)


def _call(files: Sequence[InputFile], arguments: str) -> str:
    return f"SELECT * FROM read_json({sql_paths(file.path for file in files)}, {ISO_ONLY}, {arguments})"


def _types(context: ReadContext, files: Sequence[InputFile]) -> dict[str, str]:
    return context.describe(_call(files, FROM_EVERY_RECORD))


def _scan(files: Sequence[InputFile], types: Mapping[str, str], absent: Sequence[str] = ()) -> str:
    """With its types given, DuckDB does not read the whole file again each time that it plans a query."""
    if _may_be_renamed(list(types)):
        values = (f"{'NULL' if n in absent else sql_name(n)}::{t} AS {sql_name(n)}" for n, t in types.items())
        return f"SELECT {', '.join(values)} FROM ({_call(files, FROM_EVERY_RECORD)})"
    columns = ", ".join(f"{sql_name(name)}: {sql_text(type_)}" for name, type_ in types.items())
    return _call(files, f"format='auto', columns={{{columns}}}")


def _may_be_renamed(names: Sequence[str]) -> bool:
    """DuckDB makes up names for an empty key, a key that differs only in case, and values with no key."""
    stems = {found[1].lower() for name in names if (found := re.fullmatch(r"(.*)_\d+", name))}
    made_up = {f"C{position}" for position in range(len(names))} | {"json"}
    return any(name in made_up or name.lower() in stems for name in names)


def _narrowed(context: ReadContext, files: Sequence[InputFile], types: Mapping[str, str]) -> dict[str, str]:
    """DuckDB takes whole numbers of both signs for HUGEINT, however small they are."""
    wide = [name for name, type_ in types.items() if type_ == "HUGEINT"]
    if not wide:
        return {}
    tests = ", ".join(f"count(try_cast({name} AS BIGINT)) = count({name})" for name in map(sql_name, wide))
    fits = context.fetch(f"SELECT {tests} FROM ({_scan(files, types)})")[0]
    return dict.fromkeys(compress(wide, fits), "BIGINT")


def _totals(
    context: ReadContext, rows: str, types: Mapping[str, str], texts: Sequence[TextColumn]
) -> str | None:
    """The condition for records that are totals. Gaps are usual in JSON, so it takes a label to look."""
    worded = [column.value for column in texts if column.kinds & TEXT_KINDS]
    if not worded or not context.first_row(f"FROM ({rows}) WHERE {mentions_total(worded)}"):
        return None
    names = [name for name, type_ in types.items() if not _is_nested(type_)]
    tests = ", ".join(f"count({sql_name(name)}) < count(*)" for name in names)
    gaps = list(compress(names, context.fetch(f"SELECT {tests} FROM ({rows})")[0]))
    in_text = amounts_among(context, texts, favours_point=True)
    amounts = {
        name: in_text.get(name.lower(), sql_name(name))
        for name in names
        if name.lower() in in_text or is_numeric(types[name])
    }
    return find_totals(context, rows, names, amounts, gaps, has_labels=True)


def _is_nested(type_: str) -> bool:
    return type_[-1] in "])"


def _left_out(context: ReadContext, types: Mapping[str, str]) -> list[str]:
    """Many writers leave out a key whose value is null. If the file has other keys, it may be renamed."""
    keys = {name.lower() for name in types}
    modelled = {name.lower(): name for name, type_ in context.wanted.items() if type_}
    absent = [name for key, name in modelled.items() if key not in keys] if keys <= modelled.keys() else []
    context.notes.extend(f"no record has the key {shown(name)}, so it is NULL" for name in absent)
    return absent


def _is_left_alone(target: TargetType | None, options: ReadOptions) -> bool:
    return target is not None and target.as_written and not options.null


def _type_to_scan(found: str, target: TargetType | None, options: ReadOptions) -> str:
    if target and _is_left_alone(target, options):
        return target.type
    is_off_target = target is not None and target.type != found
    if found == '"NULL"' or (found in FROM_STRINGS and (is_off_target or options.null)):
        return "VARCHAR"
    to_text = target is not None and target.type == "VARCHAR"
    if found == "BOOLEAN" or (is_numeric(found) and not _is_nested(found)):
        return MIXED if options.null or to_text else found
    return found


def _text(name: str, type_: str, target: TargetType | None, options: ReadOptions) -> str:
    text = value = sql_name(name)
    if type_ == MIXED:
        # A JSON number has a point whatever the strings beside it have. Python writes NaN for no value.
        text = f"({value} ->> '$')"
        number = f"replace(nullif({text}, 'NaN'), '.', {sql_text(options.decimal or '.')})"
        text = f"CASE WHEN json_type({value}) = 'DOUBLE' THEN {number} ELSE {text} END"
    if target and target.type == "TIMESTAMP":  # as DuckDB reads 2024-01-31T13:05:00.000Z
        text = f"rtrim({text}, 'Z')"
    return f"nfc_normalize(trim({text}))"


# Files that DuckDB cannot parse as they are: mended in a copy, or refused with the cause


def _without_mark(context: ReadContext, file: InputFile) -> InputFile:
    """After a byte-order mark, DuckDB would take an array for one record."""
    file = file.copy(context) if file.head.startswith(codecs.BOM_UTF8) else file
    _require_closed_array(file)
    return file


def _require_closed_array(file: InputFile) -> None:
    """DuckDB reads an array that is cut after a comma without a word."""
    lines = file.tail.decode(errors="replace").splitlines()
    last = next((line for line in reversed(lines) if line.strip() and not COMMENT.match(line)), "")
    if file.head.lstrip().startswith(b"[") and not last.rstrip().endswith("]"):
        raise cut_short(file.label, "its JSON array is never closed")


def _parsable(context: ReadContext, file: InputFile) -> InputFile:
    try:
        _types(context, [file])
        return file
    except duckdb.InvalidInputException:
        copy, label = file.copy(context, partial(_mended, context, file.label)), file.label
    try:
        _types(context, [copy])
    except duckdb.InvalidInputException as error:
        if "unexpected end of data" in str(error):
            raise cut_short(label, "it ends inside a JSON record") from None
        cause = first_line(error).partition(f'{copy.path}"')[2].strip(",. ") or first_line(error)
        raise CubeError(f"{label} is not JSON ({cause}); write it again, best with a record a line") from None
    _require_closed_array(copy)
    context.note(f"left out what is not JSON in {label}, such as comments and stray commas")
    return copy


def _mended(context: ReadContext, label: str, text: Iterable[str]) -> Iterator[str]:
    """Leave out comments, code fences, joined files' byte-order marks, and commas that nothing follows."""
    numbered = ((number, line.strip().lstrip("\ufeff")) for number, line in enumerate(text, 1))
    content = ((number, line) for number, line in numbered if line and not COMMENT.match(line))
    head = list(islice(content, 2))  # the very first line may be the broken one
    if any(WHOLE_RECORD.fullmatch(line) for _, line in head) and not head[0][1].startswith("["):
        lines = _records(context, chain(head, content), label)
    else:
        lines = _document(chain(head, content))
    return (f"{line}\n" for line in lines)


def _records(context: ReadContext, lines: Iterator[tuple[int, str]], label: str) -> Iterator[str]:
    dropped = 0
    for number, line in lines:
        record = line.removesuffix(",")
        try:
            json.loads(COMMA_BEFORE_END.sub(r"\1", record))
        except (ValueError, RecursionError):
            if context.options.ragged_rows != "drop":
                raise _broken_record(number, line, label, is_last=next(lines, None) is None) from None
            dropped += 1
        else:
            yield record
    if dropped:
        context.note(f"dropped {counted(dropped, 'line')} of broken JSON")


def _broken_record(number: int, line: str, label: str, is_last: bool) -> CubeError:
    if is_last and line.count("{") > line.count("}"):
        sign = f"it ends inside the record on line {number}"
        return cut_short(label, sign, "pass --ragged-rows drop to leave that record out")
    return CubeError(
        f"line {number} of {label}, {shown(line)}, is not JSON; "
        "pass --ragged-rows drop to leave such lines out"
    )


def _document(lines: Iterable[tuple[int, str]]) -> Iterator[str]:
    """DuckDB takes a comma too many inside a record, but not after the last record."""
    before, last = "", ""
    for _, line in lines:
        yield before
        before, last = last, line
    yield COMMA_BEFORE_END.sub(r"\1", f"{before}\n{last}")


# One object around a table, as web APIs and pandas write them


def _as_records(context: ReadContext, file: InputFile) -> InputFile:
    """The file itself, or else a copy of its table with a record a line."""
    document, wanted = _only_object(file), context.wanted
    if (
        not document
        or _is_the_record(document, wanted)
        or not (found := _table_in(document, file.label, wanted))
    ):
        return file
    where, records = found
    context.note(f"read the rows of {file.label} from {where}")
    return file.copy(context, lambda _: (json.dumps(record) + "\n" for record in records))


def _only_object(file: InputFile) -> JsonObject | None:
    """Other files are told by their start, so that they are never held in memory."""
    with file.open() as text:
        if not text.read(HEAD_BYTES).lstrip().startswith("{"):
            return None
    with file.open() as text:
        head = list(islice(filter(None, map(str.strip, text)), 2))
        if len(head) > 1 and WHOLE_RECORD.fullmatch(head[0]):
            return None
        whole = "\n".join([*head, text.read()])
    try:
        return dict(json.loads(whole))
    except (ValueError, RecursionError):
        return None  # DuckDB reads more than Python does, or else names the fault


def _is_the_record(document: JsonObject, wanted: WantedColumns) -> bool:
    """Whether its own values are asked for, as those of an order that lists its items."""
    plain = {key.lower() for key, value in document.items() if not isinstance(value, list | dict)}
    return bool(wanted) and {name.lower() for name in wanted} <= plain


def _table_in(
    document: JsonObject, label: str, wanted: WantedColumns
) -> tuple[str, Iterable[JsonObject]] | None:
    names, rows = document.get("columns", []), document.get("data", [])
    if _are_all(names, str) and _are_all(rows, list) and {len(row) for row in rows} == {len(names)}:
        return "its 'columns' and 'data'", _named(names, rows)
    lists = [key for key, value in document.items() if _are_all(value, dict)]
    names = {name.lower() for name in wanted}
    lists = [key for key in lists if names <= {k.lower() for row in document[key] for k in row}] or lists
    if len(lists) > 1:
        raise CubeError(
            f"{label} has a table under each of {', '.join(map(shown, lists))}; "
            "pass --cols with keys that only one of them has"
        )
    if lists:
        return shown(lists[0]), document[lists[0]]
    values = list(document.values())
    if _are_all(values, list) and len(set(map(len, values))) == 1:
        return "a list for each column", _named(document, zip(*values, strict=True))
    if _are_all(values, dict) and len({tuple(value) for value in values}) == 1:
        if all(key.isdecimal() for key in values[0]):
            rows = ({name: column[key] for name, column in document.items()} for key in values[0])
            return "an object for each column", rows
        if all(key.isdecimal() for key in document):
            return "an object for each row", values
    return None


def _named(names: Collection[str], rows: Iterable[Iterable[Any]]) -> Iterable[JsonObject]:
    return (dict(zip(names, row, strict=True)) for row in rows)


def _are_all(values: Any, kind: type) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)
