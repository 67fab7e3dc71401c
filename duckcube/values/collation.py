"""What a model keeps of a column's collation: its rules, with every language as one 'locale'.

Languages agree on which texts are equal, and differ in their order, which a model therefore does not know.
"""

from collections.abc import Collection

RULES = ("locale", "nfc", "nocase", "noaccent")
COLLATIONS = (
    *("", "nocase", "noaccent", "nocase.noaccent", "nfc", "nfc.nocase"),
    *("locale", "locale.nocase", "locale.noaccent", "locale.nocase.noaccent"),
)
ANY_LANGUAGE = "en"


def of_rules(rules: Collection[str]) -> str:
    """A language and `noaccent` both make `nfc` idle."""
    is_composed = "locale" in rules or "noaccent" in rules
    return ".".join(rule for rule in RULES if rule in rules and not (rule == "nfc" and is_composed))


def kept_collation(name: str) -> str:
    """From DuckDB's name for it."""
    parts = set(name.split(".")) - {"", "binary", "c", "posix"}
    return of_rules({part if part in RULES else "locale" for part in parts})


def for_equality(collation: str) -> str:
    """One of DuckDB's that makes the same texts equal."""
    return collation.replace("locale", ANY_LANGUAGE)


def case_and_accents(collation: str) -> str:
    """Only those rules: all that LIKE follows, and all that formats 1 and 2 kept of such a collation."""
    return of_rules(set(collation.split(".")) - {"locale", "nfc"})
