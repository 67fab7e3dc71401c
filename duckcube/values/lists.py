"""Lists that are written on one line, as in `--by sold_at=day,country` and `totals := ['...']`.

>>> [pair(item) for item in items('"a,b"=[1,2], c')]
[('a,b', '[1,2]'), ('c', None)]
"""

import re

NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?", re.IGNORECASE)
# A comma inside quotes or brackets belongs to its item, as in DECIMAL(9,2).
_ITEM = re.compile(r'(?:"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|[^,])+')
_PAIR = re.compile(r'("(?:[^"]|"")*"|[^=]*)\s*(?:=(.*))?', re.DOTALL)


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
