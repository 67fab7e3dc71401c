"""Every form of `ranges`, as a Query for the count of the rows in them.

A STRUCT (structs.py) or a dict (literals.py) becomes typed literals, which are read here for one call or for
a batch. A string goes through conditions.py. Each single comparison then goes to compare.py, which places a
value among a column's keys with cuts.py.

`_read_plain` is a short cut for the commonest dicts. It saves the general reader's layers, which cost several
times an answer, and leaves to that reader whatever it does not recognise, mistakes included.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from duckcube.ask.model import Query, Schema
from duckcube.expr.compare import compare
from duckcube.expr.conditions import read_string
from duckcube.expr.cuts import Rule, quick_cut, round_up_to_type, rule_for, vector_cuts
from duckcube.expr.literals import (
    EPOCH,
    LIST_KEYS,
    Fields,
    ListVector,
    Literal,
    Vector,
    from_python,
    literal_of,
    null_field,
    typed,
    vector_of,
)
from duckcube.expr.structs import as_arrow, as_dict, is_plain, layout_of
from duckcube.values.arrays import Ints, Keys
from duckcube.values.boxes import (
    EVERYTHING,
    NOT_NULL,
    NOTHING,
    ONLY_NULL,
    Box,
    Boxes,
    Choices,
    Region,
    Selection,
    Spans,
    pack,
    pack_column,
    take_boxes,
    take_queries,
)
from duckcube.values.column import TEXT_TYPES, Column
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, key_range
from duckcube.values.rows import encode, is_text, plain_array
from duckcube.values.scratch import Session
from duckcube.values.text import brief

_SMALL_BATCH = 8  # below this, array operations cost more than they save
_OPERATORS = {"gt": ">", "gte": ">=", "lt": "<", "lte": "<=", **{key: key for key in (*LIST_KEYS, "is_null")}}
Clause = tuple[str, Any]  # an operator and its operand; with a NULL operand it is left out
_VALUES = frozenset({bool, int, float, str, date, datetime, Decimal, np.int32, np.int64, np.float64})
_EPOCH_DAY = EPOCH.toordinal()
# For each operator: whether it ends the range from below, and which of a cut's two keys it takes.
_ENDS = {"gte": (True, 0), "gt": (True, 1), "lt": (False, 0), "lte": (False, 1)}


def read_ranges(schema: Schema, ranges: pa.Array, ranges_type: str, session: Session) -> Query:
    """One condition per entry of an Arrow UDF's argument, whose typeof() is `ranges_type` or ''."""
    if len(ranges) == 1 and ranges_type and is_plain(ranges_type):
        with suppress(OverflowError):  # Python has no infinite dates
            (values,) = ranges.to_pylist()
            if values is not None and (box := _read_plain(schema, values, session)) is not None:
                return Query(schema, [box])
    if len(ranges) >= _SMALL_BATCH:
        array = _checked(ranges, ranges_type)
        if array is None:
            return Query(schema, Boxes(len(ranges), np.arange(len(ranges)), {}))
        if is_text(array.type):
            codes, distinct = encode(array.cast(pa.large_string()))
            each = pack(schema.columns, _read_each(schema, distinct, "", session))
            return Query(schema, take_queries(each, codes))
        if (layout := layout_of(array.type, ranges_type)).is_regular:
            return Query(schema, _read_batch(schema, layout.columns(array), len(array), session))
    conditions = _read_each(schema, ranges, ranges_type, session)
    return Query(schema, conditions[0] if len(conditions) == 1 else pack(schema.columns, conditions))


def read_text_ranges(schema: Schema, text: str | None, ranges_type: str, session: Session) -> Query:
    """One condition, from its argument cast to VARCHAR."""
    if text is None and ranges_type == '"NULL"':
        return Query(schema, [{}])
    ranges = text if text is None or ranges_type == "VARCHAR" else as_dict(text, ranges_type)
    if ranges is not None:
        return read_python_ranges(schema, ranges, session)
    return Query(schema, _read_each(schema, as_arrow(text, ranges_type), ranges_type, session)[0])


def read_python_ranges(schema: Schema, ranges: Mapping[str, Any] | str | None, session: Session) -> Query:
    """One condition or, if there are arrays in the ranges, a batch of them."""
    if type(ranges) is dict and (box := _read_plain(schema, ranges, session)) is not None:
        return Query(schema, [box])
    if isinstance(ranges, str):
        return Query(schema, read_string(schema, ranges, session))
    if ranges is not None and not isinstance(ranges, Mapping):
        raise _wrong_form(type(ranges).__name__)
    fields, length = from_python(ranges or {})
    if length is None:
        return Query(schema, [_read_fields(schema, fields, session)])
    return Query(schema, _read_batch(schema, fields, length, session))


def _read_each(schema: Schema, ranges: pa.Array, ranges_type: str, session: Session) -> list[list[Box]]:
    """Each entry of an Arrow UDF's argument as its disjoint boxes, without any short cut."""
    array = _checked(ranges, ranges_type)
    if array is None:
        return [[{}] for _ in range(len(ranges))]
    if is_text(array.type):
        return [read_string(schema, text, session) for text in array.to_pylist()]
    return [[_read_fields(schema, row, session)] for row in layout_of(array.type, ranges_type).rows(array)]


def literal_keys(column: Column, values: pa.Array, value_type: str, session: Session) -> Keys:
    """For each value, the least key of an ordered column that is >= it, or one past the greatest.

    `value_type` is the typeof() of one value, or ''.
    """
    if column.is_label and not column.categorical:
        raise CubeError(f"Column {column.name!r} holds labels, which have no edges. Group by each value.")
    vector = vector_of(values, value_type)
    if vector.array.null_count:
        raise CubeError(f"An edge on column {column.name!r} is NULL. Leave it out.")
    (least, greatest), first = key_range(column), vector_cuts(column, vector, session)[0].tolist()
    return round_up_to_type(column, as_keys([min(max(key, least), greatest + 1) for key in first]))


def _checked(ranges: pa.Array, ranges_type: str) -> pa.Array | None:
    """Strings or STRUCTs without a NULL; or None for untyped NULLs, which mean all rows."""
    array = plain_array(ranges)
    if isinstance(array, pa.DictionaryArray):
        array = array.dictionary_decode()
    if not (isinstance(array, (pa.StructArray, pa.MapArray)) or is_text(array.type)):
        if array.null_count < len(array):
            raise _wrong_form(ranges_type or str(array.type))
        return None
    if array.null_count:
        # Even if the whole batch is NULL: an outer join's unmatched rows arrive in batches of their own.
        raise CubeError(
            "The ranges are a NULL string or STRUCT, which could mean all rows or none. "
            "Filter such calls out, or write coalesce(condition, 'true')."
        )
    return array


def _wrong_form(form: str) -> CubeError:
    return CubeError(
        f"The ranges must be a STRUCT, a dict or a string, not {brief(form)}. "
        "Write {fare: [5, 20]} or 'fare > 5', and write OR in a string."
    )


def _read_fields(schema: Schema, fields: Fields, session: Session) -> Box:
    """One call's ranges."""
    box = {}
    for position, clauses in _clauses_by_column(schema, fields).items():
        region = _read_clauses(schema, position, clauses, session)
        if region is not EVERYTHING:
            box[position] = region
    return box


def _clauses_by_column(schema: Schema, fields: Fields) -> dict[int, list[Clause]]:
    clauses: dict[int, list[Clause]] = {}
    for name, value in fields:
        position = schema.position(name)
        clauses.setdefault(position, []).extend(_clauses(schema.columns[position], value))
    return clauses


def _read_clauses(schema: Schema, position: int, clauses: Sequence[Clause], session: Session) -> Region:
    """The values that pass all of one column's clauses, whose operands are literals or lists of them."""
    region = EVERYTHING
    for operator, operand in clauses:
        if operand is None or (operator == "not_in" and not operand):
            continue
        if operator == "is_null":
            passing = ONLY_NULL if operand.value else NOT_NULL
        elif operator in LIST_KEYS:
            passing = compare(schema, position, "=", [item for item in operand if item], session)
            if operator == "not_in":
                passing = NOTHING if None in operand else passing.others()
        else:
            passing = compare(schema, position, operator, [operand], session)
        region = passing if region is EVERYTHING else region & passing
    return region


def _clauses(column: Column, value: Any) -> list[Clause]:
    if isinstance(value, Literal):
        return [("=", value)]
    if isinstance(value, Fields):
        return [_clause(column, key, operand) for key, operand in value]
    if value is None or (isinstance(value, Vector) and value.array.null_count):
        raise null_field(column.name)
    if isinstance(value, Vector):
        return [("=", value)]

    _check_list(column, value)
    if column.categorical:
        raise CubeError(
            f"A list on the categorical column {column.name!r} could be a range or a set. "
            "Write {'in': [...]}, or {gte: ..., lte: ...}."
        )
    if column.is_label:
        return [("in", value)]
    if np.any(np.diff(value.offsets) != 2) if isinstance(value, ListVector) else len(value) != 2:
        raise CubeError(
            f"A list on {column.name!r} is a range, [low, high], so it needs two values. "
            "For a set of values, write {'in': [...]}."
        )
    if isinstance(value, ListVector):
        value = [value.values.take(value.offsets[:-1] + end) for end in (0, 1)]
    return [(">=", value[0]), ("<=", value[1])]


def _clause(column: Column, key: str, operand: Any) -> Clause:
    operator = _OPERATORS.get(key.lower())
    if operator is None:
        raise CubeError(
            f"The range of {column.name!r} has the unknown key {brief(key)!r}. "
            "Use gt, gte, lt, lte, 'in', not_in or is_null, or write [low, high]."
        )
    if operand is None or (isinstance(operand, Vector | ListVector) and operand.null.all()):
        return operator, None
    if operator in LIST_KEYS:
        if isinstance(operand, Literal | Vector | Fields):
            raise CubeError(f"{key!r} on {column.name!r} needs a list. Write {{{key!r}: [...]}}.")
        _check_list(column, operand)
    elif not isinstance(operand, Literal | Vector):
        raise CubeError(f"{key!r} on {column.name!r} needs one value. For several, write {{'in': [...]}}.")
    elif operator == "is_null" and operand.sql_type != "BOOLEAN":
        raise CubeError(f"is_null on {column.name!r} is a {operand.sql_type}. Write true or false.")
    return operator, operand


def _check_list(column: Column, items: list[Any] | ListVector) -> None:
    if isinstance(items, list) and any(isinstance(item, list) for item in items):
        raise CubeError(
            f"The range of {column.name!r} is a list of STRUCTs or lists. "
            "For several ranges, write OR in a string."
        )


def _read_batch(schema: Schema, fields: Fields, count: int, session: Session) -> Boxes:
    """One box for each of `count` calls. A literal among the vectors applies to every call."""
    parts: dict[int, Selection] = {}
    for position, listed in _clauses_by_column(schema, fields).items():
        column = schema.columns[position]
        clauses = [(operator, operand) for operator, operand in listed if operand is not None]
        if not (clauses and count):
            continue
        if not (column.is_label or any(operator in LIST_KEYS for operator, _ in clauses)):
            parts[position] = _one_span_each(column, clauses, count, session)
        elif _is_plain_equality(column, clauses) and not session.collation_of(column):
            labels, no = clauses[0][1].array.to_numpy(zero_copy_only=False).tolist(), np.zeros(count, bool)
            parts[position] = Choices(np.arange(count), labels, no, no)
        else:
            parts[position] = _by_distinct_operands(schema, position, clauses, count, session)
    return Boxes(count, np.arange(count), parts)


def _is_plain_equality(column: Column, clauses: Sequence[Clause]) -> bool:
    operator, operand = clauses[0]
    is_one_label = len(clauses) == 1 and operator == "=" and isinstance(operand, Vector)
    return is_one_label and {column.sql_type, operand.sql_type} <= TEXT_TYPES


def _one_span_each(column: Column, clauses: Sequence[Clause], count: int, session: Session) -> Spans:
    low, high = (np.repeat(as_keys([end]), count) for end in key_range(column))
    null, values_pass = np.ones(count, bool), np.ones(count, bool)
    for operator, operand in clauses:
        vector = Vector.of(operand.sql_type, [operand.value]) if isinstance(operand, Literal) else operand
        left_out = vector.null
        if operator == "is_null":
            wants_null = vector.array.fill_null(False).to_numpy(zero_copy_only=False)
            null &= left_out | wants_null
            values_pass &= ~wants_null
            continue
        null &= left_out
        first, after = vector_cuts(column, vector, session)
        if operator in ("=", ">=", ">"):
            low = np.where(left_out, low, np.maximum(low, after if operator == ">" else first))
        if operator in ("=", "<=", "<"):
            high = np.where(left_out, high, np.minimum(high, (first if operator == "<" else after) - 1))
    box = np.flatnonzero(values_pass & (low <= high))
    return Spans(box, as_keys(low[box]), as_keys(high[box]), null)


def _by_distinct_operands(
    schema: Schema, position: int, clauses: Sequence[Clause], count: int, session: Session
) -> Selection:
    """Read each distinct combination of operands as a single call would, and share the result."""
    groups: Ints = np.zeros(count, np.intp)
    rows: Ints = np.zeros(1, np.intp)
    for _, operand in clauses:
        for part in operand if isinstance(operand, list) else [operand]:
            if isinstance(part, Vector | ListVector):
                codes = part.codes().astype(np.intp) + 1
                _, rows, groups = np.unique(groups * (codes.max() + 1) + codes, True, True)
    operators = [operator for operator, _ in clauses]
    regions = [
        _read_clauses(schema, position, list(zip(operators, operands, strict=True)), session)
        for operands in zip(*(_at(operand, rows) for _, operand in clauses), strict=True)
    ]
    return take_boxes(pack_column(schema.columns[position], regions), groups)


def _at(operand: Any, rows: Ints) -> list[Any]:
    """The operand as it is in each of these calls."""
    if isinstance(operand, Vector):
        return operand.take(rows).items()
    if isinstance(operand, ListVector):
        return operand.items_at(rows)
    if isinstance(operand, list) and operand:
        return [list(items) for items in zip(*(_at(item, rows) for item in operand), strict=True)]
    return [operand] * len(rows)


def _read_plain(schema: Schema, ranges: dict[Any, Any], session: Session) -> Box | None:
    box = {}
    for name, value in ranges.items():
        position = schema.positions.get(name)
        if position is None:
            return None
        column = schema.columns[position]
        region = None
        if not column.is_label:
            region = _range(column, value, session)
        elif type(value) in _VALUES and (literal := literal_of(value)):
            region = compare(schema, position, "=", [literal], session)
        if region is None:
            return None
        if region is not EVERYTHING:
            box[position] = region
    return box


def _range(column: Column, value: Any, session: Session) -> Region | None:
    kind = type(value)
    if kind is dict:
        clauses: Any = value.items()
    elif (kind is list or kind is tuple) and len(value) == 2:
        clauses = ("gte", value[0]), ("lte", value[1])
    elif kind in _VALUES:
        clauses = ("gte", value), ("lte", value)
    else:
        return None
    start, stop, rules = _rules(column.sql_type)
    is_open = True
    for operator, operand in clauses:
        if operator not in _ENDS:
            return None
        if operand is None:
            continue
        kind, is_open = type(operand), False
        if rule := rules.get(kind):
            cut: Any = rule(operand.toordinal() - _EPOCH_DAY if kind is date else operand, session)
            if not cut[2]:
                return None
        else:
            literal = literal_of(operand) if kind in _VALUES else None
            if not (cut := literal and quick_cut(column, literal, session)):
                return None
        is_lower, side = _ENDS[operator]
        if is_lower and cut[side] > start:
            start = cut[side]
        elif not is_lower and cut[side] < stop:
            stop = cut[side]
    return EVERYTHING if is_open else Region((start, stop)) if start < stop else NOTHING


@lru_cache(maxsize=1024)
def _rules(sql_type: str) -> tuple[int, int, dict[type, Rule | None]]:
    """A column type's first key, the one after its last, and the rules for values that need no Literal."""
    least, greatest = key_range(typed(sql_type))
    value_types = {int: "HUGEINT", float: "DOUBLE", date: "DATE"}
    rules = {kind: rule_for(sql_type, name) for kind, name in value_types.items()}
    return least, greatest + 1, rules | {str: _iso_day if sql_type == "DATE" else None}


def _iso_day(text: str, session: Session) -> tuple[int, int, bool]:
    try:
        day = date.fromisoformat(text).toordinal() - _EPOCH_DAY
    except ValueError:
        return 0, 0, False
    return day, day + 1, text[4::3] == "--"  # Python also reads 20240131 and 2024-W05-3
