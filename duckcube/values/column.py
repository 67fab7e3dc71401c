"""A fitted column: the SQL types that it may have, and what a model keeps of its collation.

Languages agree on which texts are equal, and differ in their order, which a model therefore does not know.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from duckcube.values.errors import CubeError
from duckcube.values.text import brief, sql_name

RULES = ("locale", "nfc", "nocase", "noaccent")
BINARY = "binary"  # which differs from no collation only in that it overrides a default_collation
COLLATIONS = (
    *("", BINARY, "nocase", "noaccent", "nocase.noaccent", "nfc", "nfc.nocase"),
    *("locale", "locale.nocase", "locale.noaccent", "locale.nocase.noaccent"),
)
ANY_LANGUAGE = "en"
_WIDTHS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64, "HUGEINT": 128}
INTEGER_RANGES = {
    **{name: (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for name, bits in _WIDTHS.items()},
    **{f"U{name}": (0, 2**bits - 1) for name, bits in _WIDTHS.items()},
}
FLOAT_TYPES = frozenset({"FLOAT", "DOUBLE"})
TIME_TYPES = frozenset({"TIME", "TIME_NS"})
ZONED_TYPES = frozenset({"TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"})
TIMESTAMP_TYPES = ZONED_TYPES | {"TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"}
TEMPORAL_TYPES = TIME_TYPES | TIMESTAMP_TYPES | {"DATE"}
TEXT_TYPES = frozenset({"VARCHAR", "ENUM"})
LABEL_TYPES = TEXT_TYPES | {"BOOLEAN", "UUID"}
STORED_AS = {"ENUM": "VARCHAR", "TIMESTAMP_S": "TIMESTAMP"}  # what Parquet makes of these
INPUT_PREFIX = "__duckcube_input_"  # of the fields of a model's `row` that give unfitted inputs their types
LOOKUP_PREFIX = "__duckcube_lookup_"  # of those that describe its lookups, in JSON
_PLAIN_TYPES = frozenset(INTEGER_RANGES) | FLOAT_TYPES | TEMPORAL_TYPES | LABEL_TYPES
_DECIMAL = re.compile(r"DECIMAL\(([1-9][0-9]?),([1-9]?[0-9])\)")
_TEXT_SETTINGS = ("time_zone", "calendar", "default_collation", "default_order", "default_null_order")
_SWITCHES = ("integer_division", "ieee_floating_point_ops")
_SETTING_TYPES = dict.fromkeys(_TEXT_SETTINGS, str) | dict.fromkeys(_SWITCHES, bool)
_CONVERSIONS = {
    "INTERVAL": "epoch({})",
    "TIME WITH TIME ZONE": "{}::TIME",
    "BIGNUM": "{}::DOUBLE",
    '"NULL"': "{}::INTEGER",
}


def of_rules(rules: Collection[str]) -> str:
    """A language and `noaccent` both make `nfc` idle."""
    is_composed = "locale" in rules or "noaccent" in rules
    return ".".join(rule for rule in RULES if rule in rules and not (rule == "nfc" and is_composed))


def kept_collation(name: str) -> str:
    """From DuckDB's name for it."""
    parts = set(name.split(".")) - {"", "binary", "c", "posix"}
    return of_rules({part if part in RULES else "locale" for part in parts}) or BINARY * bool(name)


def for_equality(collation: str) -> str:
    """One of DuckDB's that makes the same texts equal."""
    return collation.replace("locale", ANY_LANGUAGE)


def case_and_accents(collation: str) -> str:
    """Only those rules: all that LIKE follows, and all that formats 1 and 2 kept of such a collation."""
    return of_rules(set(collation.split(".")) - {"locale", "nfc"})


@dataclass(frozen=True)
class Derivation:
    """How a column is computed from the source's. Only expr/derived.py may run the expression."""

    expression: str
    inputs: tuple["Column", ...]
    settings: tuple[tuple[str, str | bool], ...] = ()  # those fields of a Session that its values depend on

    def __post_init__(self) -> None:
        are_known = all(isinstance(value, _SETTING_TYPES.get(name, ())) for name, value in self.settings)
        if not (isinstance(self.expression, str) and are_known) or any(own.derivation for own in self.inputs):
            raise CubeError("A derived column's expression is damaged. Fit the model again.")


@dataclass(frozen=True)
class Lookup:
    """A join to another table by a key. In a model its columns are `name.column`, and its `match`."""

    name: str
    table: tuple[str, ...]  # as the queries name it
    keys: tuple[tuple[str, str], ...]  # each a column of that table, and the model's column that it equals
    # All the table's columns, each with its type and collation, to read a query by once it is gone.
    columns: tuple[tuple[str, str, str], ...] = field(default=(), compare=False)

    @classmethod
    def from_json(cls, fields: Any) -> "Lookup":
        name, table, keys, columns = fields
        own = cls(name, tuple(table), tuple((a, b) for a, b in keys), tuple((a, b, c) for a, b, c in columns))
        texts = [name, *table, *(text for each in (*keys, *columns) for text in each)]
        if not (table and keys and all(isinstance(text, str) and "\0" not in text for text in texts)):
            raise CubeError("A looked-up column is damaged. Fit the model again.")
        return own

    @property
    def match(self) -> str:
        """A BOOLEAN: whether a row has one. It is NULL if the row has several, or was not looked up."""
        return self.column("*")

    def column(self, theirs: str) -> str:
        return f"{self.name}.{theirs}"

    def theirs(self, column: str) -> str:
        return column.removeprefix(self.column(""))


@dataclass(frozen=True)
class Column:
    """Construction checks every field, so `sql_type` and `collation` are safe to write into SQL."""

    name: str
    sql_type: str  # as typeof() prints it, except that every ENUM is just 'ENUM'
    categorical: bool = False  # a number that is a label, such as a zone id
    collation: str = ""  # one of COLLATIONS
    derivation: Derivation | None = None
    lookup: Lookup | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(text, str) for text in (self.name, self.sql_type, self.collation)):
            raise CubeError("A column's name, type and collation must be text. Fit the model again.")
        if self.sql_type.startswith("ENUM(") and self.sql_type.endswith(")"):
            object.__setattr__(self, "sql_type", "ENUM")
        if not is_supported(self.sql_type):
            conversion = _CONVERSIONS.get(self.sql_type, "{}::VARCHAR").format(sql_name(self.name))
            raise CubeError(
                f"Column {self.name!r} has type {brief(self.sql_type)}, which cannot be fitted. "
                f"Leave it out, or fit {brief(conversion, 200)} instead."
            )
        if self.collation not in COLLATIONS or (self.collation and self.sql_type not in TEXT_TYPES):
            raise CubeError(
                f"Column {self.name!r} cannot have the collation {brief(self.collation)!r}. "
                "Fit the model again."
            )
        if self.categorical and self.is_temporal:
            raise CubeError(
                f"Column {self.name!r} is a {self.sql_type}, and only numbers can be categorical. "
                "Leave it out of categorical, or cast it to VARCHAR in the source."
            )
        # Text is a label already, so saying so must not make it a different column.
        object.__setattr__(self, "categorical", bool(self.categorical) and self.sql_type not in LABEL_TYPES)

    @property
    def plain_type(self) -> str:
        """A model does not keep an ENUM's members, and neither does Parquet."""
        return "VARCHAR" if self.sql_type == "ENUM" else self.sql_type

    @property
    def is_computed(self) -> bool:
        """Whether it is no column of the source."""
        return bool(self.derivation or self.lookup)

    @cached_property
    def is_label(self) -> bool:
        return self.categorical or self.sql_type in LABEL_TYPES

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it can be a measure."""
        return not (self.is_label or self.is_temporal)

    @cached_property
    def is_float(self) -> bool:
        return self.sql_type in FLOAT_TYPES

    @cached_property
    def is_temporal(self) -> bool:
        return self.sql_type in TEMPORAL_TYPES

    @cached_property
    def precision(self) -> int:
        """A DECIMAL's digits; 0 for any other type."""
        return _decimal_digits(self.sql_type)[0]

    @cached_property
    def scale(self) -> int:
        """A DECIMAL's digits after the point; 0 for any other type."""
        return _decimal_digits(self.sql_type)[1]

    @cached_property
    def keys_per_unit(self) -> int:
        """Keys in one of the column's own units (1, a day or a second). Floats have no such number."""
        if self.is_temporal and self.sql_type != "DATE":
            return 10**9 if self.sql_type.endswith("_NS") else 10**6
        return int(10**self.scale)


def sources_of(columns: Sequence[Column]) -> list[Column]:
    """The source's own columns that a model with these reads: the fitted ones, and then the other inputs."""
    found = {column.name: column for column in columns if not column.is_computed}
    for column in columns:
        for each in column.derivation.inputs if column.derivation else ():
            found.setdefault(each.name, each)
    return [column for column in found.values() if not column.lookup]


def lookups_of(columns: Iterable[Column]) -> dict[str, Lookup]:
    return {own.lookup.name: own.lookup for own in columns if own.lookup and own.name == own.lookup.match}


def own_width(columns: Sequence[Column]) -> int:
    """How many come before those that are there for lookups, which are the last."""
    keys = {ours for own in lookups_of(columns).values() for _, ours in own.keys}
    each = (own.lookup or (own.derivation and own.name in keys) for own in columns)
    return next((j for j, is_added in enumerate(each) if is_added), len(columns))


def is_supported(sql_type: str) -> bool:
    return sql_type in _PLAIN_TYPES or _decimal_digits(sql_type)[0] > 0


def find_name(names: Sequence[str], name: str) -> int | None:
    """Its position among some columns' names, ignoring case."""
    # DuckDB folds only ASCII letters, so 'É' and 'é' can both be columns: try its rule first.
    for fold in (str, lambda text: text.encode(errors="replace").lower(), str.lower):
        if fold(name) in (folded := list(map(fold, names))):
            return folded.index(fold(name))
    return None


def name_list(names: Sequence[str]) -> str:
    return brief(", ".join(names), 1000)


def _decimal_digits(sql_type: str) -> tuple[int, int]:
    match = _DECIMAL.fullmatch(sql_type)
    precision, scale = map(int, match.groups()) if match else (0, 0)
    return (precision, scale) if scale <= precision <= 38 else (0, 0)


PART_NAME = Column("__duckcube_part", "VARCHAR")  # beside a row's own columns: the part that it belongs to


def column_difference(fitted: Sequence[Column], found: Sequence[Column]) -> str:
    """Words to follow a table's name, if its columns differ from those that a model reads."""
    theirs, ours = {own.name.encode().lower(): own for own in found}, sources_of(fitted)
    for column in ours:
        if not (other := theirs.pop(column.name.encode().lower(), None)):
            return f"lacks its model's column {brief(column.name)!r}"
        if other.plain_type not in (column.plain_type, STORED_AS.get(column.sql_type)):
            return (
                f"has column {brief(column.name)!r} as {other.sql_type}, and its model as {column.sql_type}"
            )
    return next((f"has a column {brief(own.name)!r}, which its model derives" for own in theirs.values()), "")
