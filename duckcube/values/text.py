r"""Users' text: kept as text in the SQL that we write and in messages, and read as one-line lists.

>>> print(sql_name('a"b'), sql_text("it's"), printable("a\tb"))
"a""b" 'it''s' a\tb

>>> [pair(item) for item in items('"a,b"=[1,2], c')]
[('a,b', '[1,2]'), ('c', None)]
"""

import glob
import re
from collections.abc import Iterable
from pathlib import Path

_NO_FUNCTION = r"(?:approx_\w+|cube_\w+|coalesce|grouping|query|query_table|unnest)\("
_CALL = re.compile(rf"""'[^']*'|"[^"]*"|--[^\n]*|(?<![\w.])(?!{_NO_FUNCTION})([a-z]\w*)\(""")
NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?", re.IGNORECASE)
# A comma inside quotes or brackets belongs to its item, as in DECIMAL(9,2).
_ITEM = re.compile(r'(?:"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|[^,])+')
_PAIR = re.compile(r'("(?:[^"]|"")*"|[^=]*)\s*(?:=(.*))?', re.DOTALL)


def sql_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def sql_text(text: str) -> str:
    """A string literal. DuckDB's parser would stop at a NUL, so that is spelled as a call."""
    literal = "'" + text.replace("'", "''") + "'"
    return "(" + literal.replace("\0", "' || chr(0) || '") + ")" if "\0" in text else literal


def sql_texts(texts: Iterable[str]) -> str:
    return ", ".join(map(sql_text, texts))


def sql_paths(paths: Iterable[Path]) -> str:
    """A list of exactly these files. DuckDB takes every path as a glob, so `a[1].csv` would read `a1.csv`."""
    return f"[{sql_texts(glob.escape(str(path.absolute())) for path in paths)}]"


def built_in_calls(sql: str) -> str:
    """SQL of ours, whose keywords are in capitals, with its functions named so that no macro hides them.

    >>> print(built_in_calls("SELECT sqrt(coalesce(x, 0)), 'sqrt(' FROM t AS own (x)"))
    SELECT system.main.sqrt(coalesce(x, 0)), 'sqrt(' FROM t AS own (x)
    """
    return _CALL.sub(lambda match: f"system.main.{match[0]}" if match[1] else match[0], sql)


def brief(text: str, limit: int = 80) -> str:
    """Text from outside, made fit for a one-line message."""
    line = " ".join(text[: limit + 1].splitlines())
    return line if len(text) <= limit else line[:limit] + "..."


def shown(text: str) -> str:
    """The start of a value from a file, in quotes, with its blanks and line breaks to be seen."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def quoted_sql(sql: str) -> str:
    """For a message, without the spellings that only DuckDB's printer uses."""
    plain = re.sub(r'"([a-z_]+)"\(', r"\1(", sql.replace("count_star()", "count(*)"))
    plain = re.sub(r"__duckcube_x*verbatim\d+", "SELECT ...", plain)  # which stands for a subquery in a plan
    return f"`{brief(plain, 200)}`"


def items(text: str) -> list[str]:
    return [item.strip() for item in _ITEM.findall(text) if item.strip()]


def pair(item: str) -> tuple[str, str | None]:
    """A name, and what follows its `=`."""
    match = _PAIR.fullmatch(item)
    assert match  # any text is a name at worst
    return unquoted(match[1].strip()), None if match[2] is None else match[2].strip()


def unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if len(name) > 1 and name[0] == name[-1] == '"' else name


def quoted(name: str) -> str:
    """As `pair` reads it back."""
    return name if re.fullmatch(r"\w+(?: \w+)*", name) else '"' + name.replace('"', '""') + '"'


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 1 else f"{100 * share:.3g}%"
