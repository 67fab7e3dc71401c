"""JSON and JSON Lines. What DuckDB finds no type for is typed as a CSV file's text is."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from pathlib import Path

import duckdb

from duckcube.files import json_text
from duckcube.files.columns.casts import Target, Typed, Wanted, is_numeric, targets
from duckcube.files.columns.day_numbers import in_final_type
from duckcube.files.columns.inference import amounts_among, type_columns
from duckcube.files.columns.kinds import TEXT_KINDS, TextColumn, survey
from duckcube.files.compression import compression, last_bytes
from duckcube.files.json_tables import as_records
from duckcube.files.lines.subtotals import Suspect, find_totals
from duckcube.files.lines.totals import mentions_total, settle_total
from duckcube.files.options import ReadOptions
from duckcube.values.disk import cut_short
from duckcube.values.errors import CubeError
from duckcube.values.text import first_line, shown, sql_name, sql_paths, sql_text

# Left to itself, DuckDB guesses which of 01-02-2024 is the day.
ISO_ONLY = "dateformat='iso', timestampformat='iso'"
# Left to itself, it also samples, and takes over 200 keys, or keys that few records have, for a MAP.
FROM_EVERY_RECORD = (
    "sample_size=-1, union_by_name=true, map_inference_threshold=-1, field_appearance_threshold=0"
)
MIXED = "JSON"  # the type of a key that has, say, both numbers and strings
FROM_STRINGS = ("VARCHAR", "DATE", "TIME", "TIMESTAMP", "UUID")


def read_json(
    con: duckdb.DuckDBPyConnection,
    files: Mapping[Path, str],
    label: str,
    options: ReadOptions,
    wanted: Wanted,
    new_temp: Callable[[], Path],
    notes: list[str],
) -> tuple[str, dict[str, Typed]]:
    files = {json_text.as_plain(path, name, options, new_temp, notes): name for path, name in files.items()}
    files = {as_records(path, name, wanted, new_temp, notes): name for path, name in files.items()}
    try:
        types = _types(con, files)
    except duckdb.InvalidInputException:
        files = {_parsable(con, path, name, options, new_temp, notes): name for path, name in files.items()}
        types = _types(con, files)
    if not con.execute(f"SELECT 1 FROM ({_scan(files, types)}) LIMIT 1").fetchall():
        raise CubeError(f"{label} has no rows")
    absent = _left_out(types, wanted, notes)
    types |= _narrowed(con, files, types) | dict.fromkeys(absent, "VARCHAR")
    targeted = targets(con, list(types), options.types, wanted)
    types = {name: _type_to_scan(type_, targeted.get(name), options) for name, type_ in types.items()}
    texts = {
        name: _text(name, type_, targeted.get(name), options)
        for name, type_ in types.items()
        if type_ in ("VARCHAR", MIXED) and not _is_left_alone(targeted.get(name), options)
    }
    listed = ", ".join(f"{texts.get(name, sql_name(name))} AS {sql_name(name)}" for name in types)
    rows = f"SELECT {listed} FROM ({_scan(files, types, absent)})"
    surveyed = survey(con, rows, list(texts), options.null)
    if options.total_rows != "keep" and (is_total := _totals(con, rows, types, surveyed, options, notes)):
        settle_total(con, rows, is_total, label, options, notes)
        rows = f"SELECT * FROM ({rows}) WHERE ({is_total}) IS NOT TRUE"
        surveyed = survey(con, rows, list(texts), options.null)
    of_text = type_columns(surveyed, targeted, wanted, True, options, notes)
    return rows, {
        name: of_text.get(name)
        or in_final_type(con, rows, name, Typed(sql_name(name), type_), targeted.get(name), notes)
        for name, type_ in types.items()
    }


def _call(files: Mapping[Path, str], arguments: str) -> str:
    kind, *others = {compression(path) for path in files}
    codec = "auto_detect" if others else kind  # by the name, where a glob mixes them
    return f"SELECT * FROM read_json({sql_paths(files)}, compression='{codec}', {ISO_ONLY}, {arguments})"


def _types(con: duckdb.DuckDBPyConnection, files: Mapping[Path, str]) -> dict[str, str]:
    described = con.execute(f"DESCRIBE {_call(files, FROM_EVERY_RECORD)}").fetchall()
    return {name: type_ for name, type_, *_ in described}


def _scan(files: Mapping[Path, str], types: Mapping[str, str], absent: Sequence[str] = ()) -> str:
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


def _parsable(
    con: duckdb.DuckDBPyConnection,
    path: Path,
    label: str,
    options: ReadOptions,
    new_temp: Callable[[], Path],
    notes: list[str],
) -> Path:
    try:
        _types(con, {path: label})
        return path
    except duckdb.InvalidInputException:
        json_text.copy_mended(path, label, copy := new_temp(), options, notes)
    try:
        _types(con, {copy: label})
    except duckdb.InvalidInputException as error:
        if "unexpected end of data" in str(error):
            raise cut_short(label, "it ends inside a JSON record") from None
        cause = first_line(error).partition(f'{copy}"')[2].strip(",. ") or first_line(error)
        raise CubeError(f"{label} is not JSON ({cause}); write it again, best with a record a line") from None
    json_text.require_closed_array(copy, label, last_bytes(copy, label))
    notes.append(f"left out what is not JSON in {label}, such as comments and stray commas")
    return copy


def _narrowed(
    con: duckdb.DuckDBPyConnection, files: Mapping[Path, str], types: Mapping[str, str]
) -> dict[str, str]:
    """DuckDB takes whole numbers of both signs for HUGEINT, however small they are."""
    wide = [name for name, type_ in types.items() if type_ == "HUGEINT"]
    if not wide:
        return {}
    tests = ", ".join(f"count(try_cast({name} AS BIGINT)) = count({name})" for name in map(sql_name, wide))
    fits = con.execute(f"SELECT {tests} FROM ({_scan(files, types)})").fetchall()[0]
    return dict.fromkeys(compress(wide, fits), "BIGINT")


def _totals(
    con: duckdb.DuckDBPyConnection,
    rows: str,
    types: Mapping[str, str],
    texts: Sequence[TextColumn],
    options: ReadOptions,
    notes: list[str],
) -> str | None:
    """The condition for records that are totals. Gaps are usual in JSON, so it takes a label to look."""
    worded = [column.value for column in texts if column.kinds & TEXT_KINDS]
    if not worded or not con.execute(f"FROM ({rows}) WHERE {mentions_total(worded)} LIMIT 1").fetchall():
        return None
    names = [name for name, type_ in types.items() if not _is_nested(type_)]
    tests = ", ".join(f"count({sql_name(name)}) < count(*)" for name in names)
    gaps = list(compress(names, con.execute(f"SELECT {tests} FROM ({rows})").fetchall()[0]))
    in_text = amounts_among(texts, True, options)
    amounts = {
        name: in_text.get(name.lower(), sql_name(name))
        for name in names
        if name.lower() in in_text or is_numeric(types[name])
    }
    return find_totals(con, Suspect(rows, names, gaps, mentions_total=True), amounts, options, notes)


def _is_nested(type_: str) -> bool:
    return type_[-1] in "])"


def _left_out(types: Mapping[str, str], wanted: Wanted, notes: list[str]) -> list[str]:
    """Many writers leave out a key whose value is null. If the file has other keys, it may be renamed."""
    keys = {name.lower() for name in types}
    modelled = {name.lower(): name for name, type_ in wanted.items() if type_}
    absent = [name for key, name in modelled.items() if key not in keys] if keys <= modelled.keys() else []
    notes += [f"no record has the key {shown(name)}, so it is NULL" for name in absent]
    return absent


def _is_left_alone(target: Target | None, options: ReadOptions) -> bool:
    return target is not None and target.as_written and not options.null


def _type_to_scan(found: str, target: Target | None, options: ReadOptions) -> str:
    if target and _is_left_alone(target, options):
        return target.type
    is_off_target = target is not None and target.type != found
    if found == '"NULL"' or (found in FROM_STRINGS and (is_off_target or options.null)):
        return "VARCHAR"
    to_text = target is not None and target.type == "VARCHAR"
    if found == "BOOLEAN" or (is_numeric(found) and not _is_nested(found)):
        return MIXED if options.null or to_text else found
    return found


def _text(name: str, type_: str, target: Target | None, options: ReadOptions) -> str:
    text = value = sql_name(name)
    if type_ == MIXED:
        # A JSON number has a point whatever the strings beside it have. Python writes NaN for no value.
        text = f"({value} ->> '$')"
        number = f"replace(nullif({text}, 'NaN'), '.', {sql_text(options.decimal or '.')})"
        text = f"CASE WHEN json_type({value}) = 'DOUBLE' THEN {number} ELSE {text} END"
    if target and target.type == "TIMESTAMP":  # as DuckDB reads 2024-01-31T13:05:00.000Z
        text = f"rtrim({text}, 'Z')"
    return f"nfc_normalize(trim({text}))"
