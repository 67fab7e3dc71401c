"""Terms: expressions of one row, with every name resolved, and the SQL that we write for them.

>>> print(Term("function", "*", (column("unit price"), Term("number", "2"))))
"unit price" * 2
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, Literal

import duckdb
import pyarrow as pa

from duckcube.values.errors import Unsupported
from duckcube.values.rows import plain_array
from duckcube.values.scratch import Session, scratch
from duckcube.values.text import brief, first_line, quoted_sql, sql_name, sql_text

MOST_NODES, MOST_DEPTH = 250_000, 100  # once every alias is written out
_SYMBOLS = re.compile(r"[-+*/%^&|~<>=!@]+")
_ORDERING = ("<", "<=", ">", ">=", "BETWEEN", "least", "greatest")
_LIKE_WORDS = {"~~": "LIKE", "!~~": "NOT LIKE", "~~*": "ILIKE", "!~~*": "NOT ILIKE"}

# The names that call a function without brackets, unless a column has them.
NILADIC = frozenset(
    {"localtime", "localtimestamp", "session_user", "user"}
    | {f"current_{name}" for name in ("catalog", "date", "role", "schema", "time", "timestamp", "user")}
)
_CALLERS = re.compile(r"(get_)?current_.*|now|today|transaction_timestamp|getvariable|in_search_path")
_UNSAFE = frozenset({"getenv", "json_serialize_plan", "txid_current", "alias", "unnest", "unlist"})
_PLAIN_NAME = re.compile(r"[a-z_][a-z0-9_]*")


@dataclass(frozen=True, slots=True)
class Term:
    """A node of an expression tree.

    `text` is safe to write as its kind says: only a `TermReader` makes terms of a user's SQL.

    | kind | text |
    | column | a column of the modelled table |
    | string, number, keyword | the literal |
    | cast, try_cast, collate | the type or collation |
    | function, operator | its name. CASE has its conditions and values in turn, and then that of ELSE |
    | named | the name of a function's argument |
    | parameter | SQL for one value that only the caller knows, such as current_date or a subquery |
    | foreign | SQL that only the caller can run: another table's column, or what follows an IN's subjects |
    | spelled | the name under which a SELECT sees its operand. Such a term is only for comparing |
    | among | >= or <=. Its first operand, moved down or up to a value of the second, which is a list |
    | padded | none. Its operand is NULL in the rows that an outer join adds |
    """

    kind: str
    text: str
    operands: tuple["Term", ...] = ()
    columns: frozenset[str] = field(init=False, compare=False)
    is_foreign: bool = field(init=False, compare=False)
    size: int = field(init=False, compare=False)
    depth: int = field(init=False, compare=False)

    def __post_init__(self) -> None:
        operands, put = self.operands, object.__setattr__
        own = frozenset([self.text] if self.kind == "column" else [])
        put(self, "columns", own.union(*[each.columns for each in operands]))
        put(self, "is_foreign", self.kind == "foreign" or any(each.is_foreign for each in operands))
        put(self, "size", 1 + sum(each.size for each in operands))
        put(self, "depth", 1 + max([each.depth for each in operands], default=0))
        if self.size > MOST_NODES or self.depth > MOST_DEPTH:
            raise Unsupported(
                f"An expression has over {MOST_NODES:,} parts, or is nested too deeply. Simplify it."
            )

    @property
    def is_constant(self) -> bool:
        return not (self.columns or self.is_foreign)

    @property
    def is_own(self) -> bool:
        """Whether it depends on the modelled table's row, and on no other."""
        return bool(self.columns) and not self.is_foreign

    @property
    def quoted(self) -> str:
        """For a message."""
        return quoted_sql(str(self))

    def is_call(self, *names: str) -> bool:
        return self.kind in ("function", "operator") and self.text in names

    def has(self, kind: str) -> bool:
        return any(part.kind == kind for part in self.walk())

    def walk(self) -> Iterator["Term"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def replaced(self, change: Callable[["Term"], "Term | None"]) -> "Term":
        """With each outermost part that `change` has something for."""
        if (changed := change(self)) is not None:
            return changed
        if not self.operands:
            return self
        return Term(self.kind, self.text, tuple([each.replaced(change) for each in self.operands]))

    def substituted(self, values: Mapping["Term", "Term"]) -> "Term":
        return self.replaced(values.get) if values else self

    def to_json(self) -> list[Any]:
        return [self.kind, self.text, *(each.to_json() for each in self.operands)]

    @classmethod
    def from_json(cls, items: list[Any]) -> "Term":
        return cls(items[0], items[1], tuple(map(cls.from_json, items[2:])))

    def __str__(self) -> str:
        return _written(self)[0]

    @property
    def sql(self) -> str:
        """In brackets if it needs them to be an operand."""
        text, is_closed = _written(self)
        return text if is_closed else f"({text})"


NULL, TRUE, FALSE = (Term("keyword", word) for word in ("NULL", "TRUE", "FALSE"))
ONE = Term("number", "1")


def column(name: str) -> Term:
    return Term("column", name)


def operator(name: str, *operands: Term) -> Term:
    return Term("operator", name, operands)


def call(name: str, *operands: Term) -> Term:
    return Term("function", name, operands)


def cast(term: Term, sql_type: str) -> Term:
    return Term("cast", sql_type, (term,))


def typed_value(text: str | None, sql_type: str) -> Term:
    return cast(NULL if text is None else Term("string", text), sql_type)


def conjuncts(condition: Term) -> list[Term]:
    if not condition.is_call("AND"):
        return [condition]
    return [each for operand in condition.operands for each in conjuncts(operand)]


def branches(case: Term) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """A CASE's conditions, and its values, of which ELSE's is the last."""
    return case.operands[:-1:2], (*case.operands[1::2], case.operands[-1])


def case_of(tests: Iterable[Term], values: Iterable[Term]) -> Term:
    """The reverse of `branches`."""
    tests, (*values, otherwise) = list(tests), values
    return operator("CASE", *(each for pair in zip(tests, values, strict=True) for each in pair), otherwise)


def on_values(term: Term, change: Callable[[Term], Term]) -> Term:
    """With the term changed; or if it is a CASE, each of its values but NULL."""
    if term.is_call("CASE"):
        tests, values = branches(term)
        return case_of(tests, (on_values(value, change) for value in values))
    return term if term == NULL else change(term)


def ordered_by(term: Term, names: Collection[str]) -> str | None:
    """One of these columns, if the term depends on the order of its values."""
    ordering = (part for part in term.walk() if part.is_call(*_ORDERING) or part.text.startswith("enum_"))
    operands = (operand for part in ordering for operand in part.operands)
    return next((own.text for own in operands if own.kind == "column" and own.text in names), None)


def _written(term: Term) -> tuple[str, bool]:
    """Its SQL, and whether that can stand beside any operator."""
    kind, text, operands = term.kind, term.text, term.operands
    if kind == "column":
        return spelled(text), True
    if kind == "string":
        return sql_text(text), True
    if not operands and kind != "function":
        return text, not text.startswith("-")
    if kind in ("cast", "try_cast"):
        return f"{kind.upper()}({operands[0]} AS {text})", True
    if kind in ("padded", "among"):
        return _written(operands[0])
    if kind == "named":
        return f"{spelled(text)} := {operands[0].sql}", True
    if kind == "function" and not (_SYMBOLS.fullmatch(text) and len(operands) in (1, 2)):
        return f"{spelled(text)}({', '.join(map(str, operands))})", True
    if text in ("COALESCE", "TRY"):
        return f"{text}({', '.join(map(str, operands))})", True
    if text == "CASE":
        whens = (f"WHEN {test} THEN {value}" for test, value in zip(*branches(term), strict=False))
        return f"CASE {' '.join(whens)} ELSE {operands[-1]} END", True
    return _with_operator(kind, text, [operand.sql for operand in operands]), False


def _with_operator(kind: str, text: str, operands: list[str]) -> str:
    first, *rest = operands
    if kind == "collate":
        return f"{first} COLLATE {spelled_collation(text)}"
    if kind == "foreign" or text == "IS NULL":
        return f"({', '.join(operands)}) {text}" if rest else f"{first} {text}"
    if text == "IN":
        return f"{first} IN ({', '.join(rest)})"
    if text == "BETWEEN":
        return f"{first} BETWEEN {rest[0]} AND {rest[1]}"
    return f" {_LIKE_WORDS.get(text, text)} ".join(operands) if rest else f"{text} {first}"


# How far a function's value follows from its arguments, from the most to the least.
FunctionKind = Literal["scalar", "callers", "volatile", "aggregate", "opaque"]
FUNCTION_KINDS: dict[FunctionKind, str] = {
    "scalar": "gives the same value on any connection",
    "callers": "gives one value throughout a statement, which only the caller knows",
    "volatile": "may give another value each time, or several rows",
    "aggregate": "is an aggregate",
    "opaque": "is no built-in function, or hides an aggregate or a query",
}


def function_kind(name: str) -> FunctionKind:
    """From a name in lower case."""
    return _functions()[0].get(name, "opaque")


def is_macro(name: str) -> bool:
    return name in _functions()[1]


def spelled(name: str) -> str:
    """In quotes only if it needs them, since terms are shown to users too."""
    return name if _PLAIN_NAME.fullmatch(name) and name not in _reserved_words() else sql_name(name)


def spelled_collation(collation: str) -> str:
    """One such as `binary` is a keyword."""
    return ".".join(map(spelled, collation.split(".")))


@cache
def _reserved_words() -> frozenset[str]:
    query = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
    return frozenset(word for (word,) in scratch().execute(query).fetchall()) | NILADIC


@cache
def _functions() -> tuple[dict[str, FunctionKind], frozenset[str]]:
    found = scratch().execute("""
        SELECT lower(function_name), min(function_type), bool_or(has_side_effects OR stability = 'VOLATILE'),
            string_agg(lower(macro_definition), ' ')
        FROM duckdb_functions() WHERE function_type IN ('scalar', 'aggregate', 'macro') GROUP BY 1
    """)
    kinds: dict[str, FunctionKind] = dict.fromkeys(_UNSAFE, "volatile")
    macros = {}
    for name, form, is_volatile, definition in found.fetchall():
        if form == "macro":
            macros[name] = set(re.findall(r"""(\w+)"?\(|\b(select|current_\w+)\b""", definition))
        elif form == "aggregate":
            kinds[name] = "aggregate"
        elif is_volatile:
            kinds[name] = "volatile"
        elif name not in kinds:
            kinds[name] = "callers" if _CALLERS.fullmatch(name) else "scalar"

    def of_macro(name: str) -> FunctionKind:
        """That of the least tame function in its definition."""
        if name not in kinds:
            kinds[name] = "scalar"  # which ends a recursion
            called = [of_macro(each) for each, _ in macros[name] if each in kinds or each in macros]
            called += ["opaque" if word == "select" else "callers" for _, word in macros[name] if word]
            worst: FunctionKind = max(called, key=list(FUNCTION_KINDS).index, default="scalar")
            kinds[name] = "opaque" if worst == "aggregate" else worst
        return kinds[name]

    return {name: of_macro(name) for name in (*kinds, *macros)}, frozenset(macros)


class EvaluationError(Unsupported):
    """DuckDB would not work a term out."""

    def __init__(self, error: Exception) -> None:
        self.cause = brief(first_line(error), 200).rstrip(".")
        super().__init__(
            f"DuckDB cannot work out the query on the model's values ({self.cause}). Correct or cast it."
        )


def declared(sql_type: str, collation: str) -> str:
    """What follows `::`."""
    return f"{sql_type} COLLATE {spelled_collation(collation)}" if collation else sql_type


def evaluate(
    query: str, inputs: Mapping[str, pa.Array], types: Mapping[str, str], session: Session
) -> list[pa.Array]:
    """The columns of a query that reads `given`: the named arrays, each cast to its type."""
    cursor = scratch(session)
    typed = ", ".join(f"v{j}::{types[name]} AS {sql_name(name)}" for j, name in enumerate(inputs))
    try:
        if inputs:
            cursor.register("arrays", pa.table(list(inputs.values()), [f"v{j}" for j in range(len(inputs))]))
        given = f"SELECT {typed} FROM arrays" if inputs else "SELECT 1"
        table = cursor.sql(f"WITH given AS ({given}) {query}").to_arrow_table()
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:
        raise EvaluationError(error) from None
    finally:
        cursor.unregister("arrays")
    return list(map(plain_array, table.columns))


def numbers_of(terms: Sequence[Term], session: Session) -> list[float | None]:
    """None for each that is not a number, or that the text alone does not give."""
    known = (own if own.is_constant and not own.has("parameter") else NULL for own in terms)
    each = (f"TRY_CAST({own} AS DOUBLE)" for own in known)
    return [own[0].as_py() for own in evaluate(f"SELECT {', '.join(each)}", {}, {}, session)] if terms else []


def row_of_nulls(types: Iterable[tuple[str, str]]) -> str:
    """A query with columns of these names and types."""
    return "SELECT " + (", ".join(f"NULL::{sql_type} AS {sql_name(name)}" for name, sql_type in types) or "1")


@lru_cache(maxsize=1024)
def type_of(expression: str, types: tuple[tuple[str, str], ...], session: Session) -> str:
    """Given the types of the columns that it names."""
    try:
        found = scratch(session).execute(f"DESCRIBE SELECT {expression} FROM ({row_of_nulls(types)})")
    except duckdb.Error as error:
        raise EvaluationError(error) from None
    sql_type: str = found.fetchall()[0][1]
    return "INTEGER" if sql_type == '"NULL"' else sql_type
