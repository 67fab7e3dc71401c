"""How the values of a text column are spelled, counted over every row, and the SQL that parses them."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from duckcube.files.options import ReadContext
from duckcube.values.errors import CubeError
from duckcube.values.text import shown, sql_name, sql_text, sql_texts

NULL_EVERYWHERE = ("NULL", r"\N", "#N/A")
# NULL only among numbers, dates and the like: in text, NA may be Namibia. Compared in lower case.
MISSING_WORDS = (
    *("", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "(null)", "none", "nil", r"\n"),
    *("-", "--", "\u2013", "\u2014", ".", "..", "?", "0000-00-00", "0000-00-00 00:00:00"),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)

CURRENCY = "[$€£¥₹]"
LEAD = r"[1-9]\d{0,2}"
WHOLE = r"(0|[1-9]\d*)"
EXPONENT = r"([eE][-+]?\d{1,3})"
GAP = "[ \xa0\u202f\u2009'\u2019]"
SPACED = rf"{LEAD}({GAP}\d{{3}})+"
COMMA_GROUPED = rf"({LEAD}(,\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"  # also as in India: 1,23,456
POINT_GROUPED = rf"{LEAD}(\.\d{{3}})+"

# Numbers without a sign. The first match counts. "point" and "comma" name the decimal mark they imply.
NUMBERS = {
    "whole": r"0|[1-9]\d{0,17}",
    "point or thousands": rf"{LEAD}\.\d{{3}}",
    "point": rf"({WHOLE}\.\d*|\.\d+){EXPONENT}?",
    "comma or thousands": rf"{LEAD},\d{{3}}",
    "comma": rf"{WHOLE},\d+{EXPONENT}?|({POINT_GROUPED}|{SPACED}),\d+",
    "point grouped": rf"({COMMA_GROUPED}|{SPACED})\.\d+",
    "point whole": COMMA_GROUPED,
    "comma whole": POINT_GROUPED,
    "spaced": SPACED,
    "long": r"[1-9]\d*",
    "float": rf"{WHOLE}{EXPONENT}|(?i:inf|infinity)",
}
MINUS = "[-\u2212]"
DIGITS = rf"[\d.,]([\d.,eE]|{GAP})*"
AMOUNT = rf"({CURRENCY} *)?{DIGITS}(\pZ*{CURRENCY})?"
ACCOUNTING = rf"({CURRENCY} *)?(([-+\x{{2212}}] ?)?{AMOUNT}|\({AMOUNT}\)|{AMOUNT}{MINUS})"

CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+)?)?"
ISO_DAY = r"\d{4}-\d\d-\d\d"
MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
DAY = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d"
    rf"|\d\d?[-/. ]+{MONTH}[-/., ]+(\d\d){{1,2}}|{MONTH}[-/. ]+\d\d?[-/, ]+(\d\d){{1,2}}"
    rf"|\d{{4}}[-/ ]{MONTH}[-/ ]\d\d?)"
)
OTHER_KINDS = {
    "date": DAY,
    "timestamp": rf"{DAY}(T|,? +){CLOCK}(\pZ?[AaPp][Mm])?",
    "zoned": rf"{ISO_DAY}[T ]{CLOCK} ?(Z|UTC|[-+]\d\d(:?\d\d)?)",
    "time": r"([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d+)?)?",
    "boolean": "(?i)true|false",
    "code": r"-?0\d+",
    "measure": r"-?\d[\d.,]*( ?%| [^\d ]{1,4})",
    "other digits": r"[^A-Za-z]*[^\P{Nd}0-9][^A-Za-z]*",
}
# An "accounting" number has a currency sign, or a minus written in another way.
KINDS = (
    *("text", "hard-spaced text", "missing", "iso date", "iso timestamp"),
    *NUMBERS,
    *(f"accounting {kind}" for kind in NUMBERS),
    *OTHER_KINDS,
)
TEXT_KINDS = {"text", "hard-spaced text"}
HARD_SPACE = "\xa0"
PROBE_ROWS = 2048

# Arabic decimal and thousands separators. Full-width punctuation has a plain form in Unicode.
SEPARATORS = {"\u066b": ".", "\u066c": "'"}


NUMBER_KINDS = {*NUMBERS, *(f"accounting {kind}" for kind in NUMBERS)}
IMPLIES = {".": {"point", "point grouped", "point whole"}, ",": {"comma", "comma whole"}}
ACCOUNTING_MARKS = rf"{CURRENCY}|[()]|-$|[-+] |\x{{2212}}"
AMBIGUOUS = {"point or thousands", "comma or thousands"}
FRACTIONS = {
    ".": {"point", "point grouped", "point or thousands", "float"},
    ",": {"comma", "comma or thousands", "float"},
}
THOUSANDS = {
    ".": {"comma or thousands", "point whole", "point grouped", "spaced"},
    ",": {"point or thousands", "comma whole", "spaced"},
}

ISO_KINDS = {"iso date", "iso timestamp"}
DATE_KINDS = ISO_KINDS | {"date", "timestamp"}
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# %Y would take 10 as the year 10, so each %y comes before it.
ORDERED_FORMATS = {"dmy": ["%d-%m-%y", "%d-%m-%Y"], "mdy": ["%m-%d-%y", "%m-%d-%Y"], "ymd": ["%y-%m-%d"]}
NAMED_FORMATS = [f"{day}-{year}" for day in ("%d-%b", "%d-%B", "%b-%d", "%B-%d") for year in ("%y", "%Y")]
YEAR_FIRST_FORMATS = ["%Y-%m-%d", "%Y-%b-%d", "%Y-%B-%d"]
CLOCK_FORMATS = [
    clock.format(seconds) for clock in ("%H:%M{}", "%I:%M{}%p") for seconds in (":%S", "", ":%S.%f")
]


class TypedColumn(NamedTuple):
    sql: str
    type: str


def _matches(value: str, pattern: str) -> str:
    return f"regexp_full_match({value}, {sql_text(pattern)})"


def is_missing(value: str) -> str:
    return f"lower({value}) IN ({sql_texts(MISSING_WORDS)})"


def _unsigned(value: str) -> str:
    return f"trim(regexp_replace({value}, {sql_text(f'{CURRENCY}|{MINUS}|[+()]')}, '', 'g'))"


def _kind(value: str) -> str:
    """The SQL for a value's position in KINDS. The usual spellings are tested first, for speed."""
    tests = {kind: _matches(value, f"[-+]?({pattern})") for kind, pattern in NUMBERS.items()}
    usual = {kind: tests.pop(kind) for kind in ("whole", "point or thousands", "point")}
    for kind, pattern in {"iso date": ISO_DAY, "iso timestamp": f"{ISO_DAY}[T ]{CLOCK}"}.items():
        usual[kind] = f"{_matches(value, pattern)} AND try_cast({value} AS TIMESTAMP) IS NOT NULL"
    others = {kind: _matches(value, pattern) for kind, pattern in OTHER_KINDS.items()}
    rare = {kind: others.pop(kind) for kind in ("other digits", "measure")}
    accounting = {
        f"accounting {kind}": _matches(_unsigned(value), pattern) for kind, pattern in NUMBERS.items()
    }

    def cases(tests: Mapping[str, str]) -> str:
        return " ".join(f"WHEN {test} THEN {KINDS.index(kind)}" for kind, test in tests.items())

    plain = usual | {"missing": is_missing(value)} | tests | others
    return (
        f"CASE WHEN {value} IS NULL THEN NULL {cases(plain)} "
        f"WHEN {_matches(value, ACCOUNTING)} THEN CASE {cases(accounting)} ELSE 0 END {cases(rare)} "
        f"ELSE {_text_kind(value)} END"
    )


def _text_kind(value: str) -> str:
    return f"if(contains({value}, {sql_text(HARD_SPACE)}), {KINDS.index('hard-spaced text')}, 0)"


@dataclass(frozen=True)
class TextColumn:
    """A column that has no type yet, and how its values are spelled."""

    context: ReadContext
    rows: str  # the SELECT that has it
    name: str
    value: str  # SQL for its text, with the NULL words taken out
    counts: Counter[str]  # of its values, by their spelling in KINDS

    @property
    def kinds(self) -> set[str]:
        return set(self.counts) - {"missing"}

    @property
    def present(self) -> str:
        """SQL for its text, with the words for a missing value taken out too."""
        if not self.counts["missing"]:
            return self.value
        return f"(CASE WHEN NOT {is_missing(self.value)} THEN {self.value} END)"

    def aggregate(self, expressions: Sequence[str]) -> tuple[int, ...]:
        return self.context.fetch(f"SELECT {', '.join(expressions)} FROM ({self.rows})")[0]

    def example(self, condition: str) -> str | None:
        query = f"SELECT {self.value} FROM ({self.rows}) WHERE {self.value} IS NOT NULL AND ({condition})"
        found = self.context.first_row(query)
        return found[0] if found else None

    def unparsed(self, parsed: str) -> str | None:
        """A value for which that SQL gives NULL."""
        return self.example(f"{self.present} IS NOT NULL AND {parsed} IS NULL")

    def example_of(self, kinds: set[str]) -> str:
        positions = ", ".join(str(KINDS.index(kind)) for kind in kinds)
        return self.example(f"{_kind(self.value)} IN ({positions})") or ""


def profile_columns(context: ReadContext, rows: str, names: Sequence[str]) -> list[TextColumn]:
    if not names:
        return []
    words = sql_texts([*NULL_EVERYWHERE, *map(str.strip, context.options.null)])
    values = [f"(CASE WHEN {text} NOT IN ({words}) THEN {text} END)" for text in map(sql_name, names)]
    counts = _count_kinds(context, f"FROM ({rows}) LIMIT {PROBE_ROWS}", values, [False] * len(values))
    if len(context.fetch(f"SELECT 1 FROM ({rows}) LIMIT {PROBE_ROWS + 1}")) > PROBE_ROWS:
        # No later row can turn text into anything else, so plain text is spared the patterns.
        are_text = [2 * sum(seen[kind] for kind in TEXT_KINDS) > seen.total() for seen in counts]
        counts = _count_kinds(context, rows, values, are_text)
    return [TextColumn(context, rows, *column) for column in zip(names, values, counts, strict=True)]


def _count_kinds(
    context: ReadContext, rows: str, values: Sequence[str], plain_text: Sequence[bool]
) -> list[Counter[str]]:
    # All the columns pass through one expression, because it is slow to plan.
    cells = (
        f"SELECT unnest([{', '.join(values)}]) AS v, unnest({list(range(len(values)))}) AS i, "
        f"unnest({list(plain_text)}) AS plain FROM ({rows})"
    )
    missing = f"WHEN {is_missing('v')} THEN {KINDS.index('missing')}"
    kind = f"CASE WHEN plain THEN CASE {missing} ELSE {_text_kind('v')} END ELSE {_kind('v')} END"
    counts: list[Counter[str]] = [Counter() for _ in values]
    query = f"SELECT i, {kind}, count(v) FROM ({cells}) GROUP BY ALL HAVING count(v) > 0"
    for position, found, number in context.fetch(query):
        counts[position][KINDS[found]] = number
    return counts


# Digits of other scripts, such as Arabic, Devanagari or full-width ones


def in_plain_digits(column: TextColumn) -> TextColumn:
    """The column with 0 to 9 for its digits, or as it is if that leaves it text."""
    if "other digits" not in column.kinds or column.kinds & TEXT_KINDS:
        return column
    found = f"SELECT DISTINCT unnest(regexp_extract_all({column.value}, '[^ -~]')) FROM ({column.rows})"
    value = column.value
    for (character,) in sorted(column.context.fetch(found)):
        if (plain := _plain_character(character)) != character:
            value = f"replace({value}, {sql_text(character)}, {sql_text(plain)})"
    [counts] = _count_kinds(column.context, column.rows, [value], [False])
    if counts.keys() & {*TEXT_KINDS, "code", "measure", "other digits"}:
        return column
    example = shown(column.example_of({"other digits"}))
    column.context.note(f"read digits such as {example} in column {shown(column.name)} as 0 to 9")
    return replace(column, value=value, counts=counts)


def _plain_character(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    if unicodedata.east_asian_width(character) == "F":
        return unicodedata.normalize("NFKC", character)
    return SEPARATORS.get(character, character)


# Numbers


def _having(column: TextColumn, plain_kinds: set[str]) -> set[str]:
    return {kind for kind in column.kinds if kind.removeprefix("accounting ") in plain_kinds}


def non_numbers(column: TextColumn, mark: str) -> set[str]:
    """The column's kinds that are not numbers when `mark` is the decimal mark."""
    return (column.kinds - NUMBER_KINDS) | _having(column, IMPLIES["," if mark == "." else "."])


def decimal_mark(columns: Sequence[TextColumn], favours_point: bool = False) -> str:
    """One mark for the file, so that 4,21 in one column explains 3.114 in another."""

    def first(kinds: set[str]) -> TextColumn | None:
        return next((column for column in columns if _having(column, kinds)), None)

    def cite(column: TextColumn, kinds: set[str]) -> str:
        return f"{shown(column.example_of(_having(column, kinds)))} in column {shown(column.name)}"

    # Where commas separate the fields too, as in JSON, they are weak evidence against an ordinary 3.114.
    points = IMPLIES["."] | ({"point or thousands"} if favours_point else set())
    point, comma = first(points), first(IMPLIES[","])
    remedy = "pass --decimal . or --decimal , to name the decimal mark"
    if point and comma:
        raise CubeError(f"{cite(point, points)} and {cite(comma, IMPLIES[','])} disagree; {remedy}")
    if not point and not comma and (unsure := first(AMBIGUOUS)):
        raise CubeError(f"{cite(unsure, AMBIGUOUS)} may be a fraction or thousands; {remedy}")
    return "," if comma else "."


def read_numbers(column: TextColumn, mark: str) -> TypedColumn | None:
    """None if it has to stay text."""
    text, name = column.present, shown(column.name)
    if any(kind.startswith("accounting") for kind in column.kinds):
        sign = f"nullif(regexp_extract({text}, {sql_text(CURRENCY)}), '')"
        if column.aggregate([f"count(DISTINCT {sign})"])[0] > 1:
            column.context.note(f"column {name} is text, because it mixes currencies")
            return None
        negative = _matches(text, r"[^\d]*[-\x{2212}(].*|.*[-\x{2212}]")
        accounting = f"regexp_matches({text}, {sql_text(ACCOUNTING_MARKS)})"
        text = f"(CASE WHEN {accounting} THEN if({negative}, '-', '') || {_unsigned(text)} ELSE {text} END)"
        column.context.note(f"read currency or minus signs in column {name}")
    if mark == "," or _having(column, THOUSANDS[mark]):
        separators = f"{GAP}|{',' if mark == '.' else '[.]'}"
        text = f"replace(regexp_replace({text}, {sql_text(separators)}, '', 'g'), ',', '.')"
    if _having(column, THOUSANDS[mark]):
        column.context.note(f"read thousands separators in column {name}")
    if _having(column, FRACTIONS[mark]):
        if mark == ",":
            column.context.note(f"read decimal commas in column {name}")
        if _having(column, {"long"}):
            column.context.note(f"rounded the long whole numbers among the fractions of column {name}")
        return TypedColumn(f"CAST({text} AS DOUBLE)", "DOUBLE")
    may_overflow = _having(column, {"long", "point whole", "comma whole", "spaced"})
    for type_ in ("BIGINT", "HUGEINT"):
        if not may_overflow or column.unparsed(f"try_cast({text} AS {type_})") is None:
            return TypedColumn(f"CAST({text} AS {type_})", type_)
    column.context.note(f"column {name} is text, because its numbers are too long for any integer type")
    return None


# Dates and timestamps


def _has_clock(column: TextColumn) -> bool:
    return bool(column.kinds & {"timestamp", "iso timestamp"})


def _parsed(column: TextColumn, order: str) -> str:
    text = column.present
    day = rf"regexp_replace({text}, '^(\w+)\W+(\w+)\W+(\d+).*', '\1-\2-\3')"
    formats = [*ORDERED_FORMATS[order], *(["%y-%b-%d"] if order == "ymd" else []), *NAMED_FORMATS]
    date = (
        rf"CAST(CASE WHEN regexp_matches({text}, '^\d{{4}}') THEN try_strptime({day}, "
        f"[{sql_texts(YEAR_FIRST_FORMATS)}]) ELSE try_strptime({day}, [{sql_texts(formats)}]) END AS DATE)"
    )
    if not _has_clock(column):
        return date
    clock = rf"regexp_replace(regexp_extract({text}, '\d+:.*'), '\pZ', '')"
    time = f"try_strptime(coalesce(nullif({clock}, ''), '0:00'), [{sql_texts(CLOCK_FORMATS)}])"
    return f"({date} + CAST({time} AS TIME))"


def possible_orders(column: TextColumn) -> list[str]:
    """The orders in which every value is a real date."""
    if column.kinds <= ISO_KINDS:
        return list(ORDERS)
    present, *parsed = column.aggregate(
        [f"count({column.present})", *(f"count({_parsed(column, order)})" for order in ORDERS)]
    )
    return [order for order, count in zip(ORDERS, parsed, strict=True) if count == present]


def read_dates(column: TextColumn, orders: Sequence[str], shown_elsewhere: set[str]) -> TypedColumn | None:
    """None if it has to stay text."""
    type_, name = "TIMESTAMP" if _has_clock(column) else "DATE", shown(column.name)
    given = column.context.options.date_order
    if column.kinds <= ISO_KINDS:
        return TypedColumn(f"CAST({column.present} AS {type_})", type_)

    def misfit(order: str) -> str:
        return shown(column.unparsed(_parsed(column, order)) or "")

    if given and given not in orders:
        raise CubeError(
            f"{misfit(given)} in column {name} is not a date with --date-order {given}; "
            "change that, list the value in --null, or make the column VARCHAR with --types"
        )
    if not orders:
        values = " and ".join(dict.fromkeys(map(misfit, ("dmy", "mdy"))))
        column.context.note(f"column {name} is text, because no order of day and month fits {values}")
        return None
    has_order = column.example(rf"regexp_matches({column.present}, '^\d\d?\W\d')")
    if not has_order and "dmy" in orders and not given:
        orders = ["dmy"]  # four-digit years come first, or months have names: 07-Dec-10
    if given:
        orders = [given]
    elif len(shown_elsewhere) == 1 and shown_elsewhere <= set(orders):
        orders = list(shown_elsewhere)
    differ = " OR ".join(f"{_parsed(column, orders[0])} <> {_parsed(column, other)}" for other in orders[1:])
    if differ and (value := column.example(differ)):
        choices = " or ".join(f"--date-order {order} ({ORDERS[order]})" for order in orders)
        raise CubeError(f"dates such as {shown(value)} in column {name} are ambiguous; pass {choices}")
    if has_order:
        column.context.note(f"read column {name} {ORDERS[orders[0]]}")
    if column.example(rf"NOT regexp_matches({column.present}, '^[^:]*\d{{4}}')"):
        column.context.note(f"read the two-digit years of column {name} as 1969 to 2068")
    return TypedColumn(_parsed(column, orders[0]), type_)


def parse_zoned(column: TextColumn) -> str:
    """DuckDB wants seconds before an offset, and no space."""
    minutes_only = sql_text(r"([T ]\d+:\d\d)([^:\d])")
    text = rf"regexp_replace({column.present}, {minutes_only}, '\1:00\2')"
    return rf"try_cast(regexp_replace(replace({text}, 'UTC', 'Z'), ' ([-+Z])', '\1') AS TIMESTAMPTZ)"
