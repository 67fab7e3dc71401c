"""The settings of the caller's connection that change what a comparison means."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from duckcube.values.column import TEXT_TYPES, Column
from duckcube.values.errors import Unsupported

SETTING_NAMES = ("TimeZone", "Calendar", "integer_division", "ieee_floating_point_ops", "default_collation")


class Session(NamedTuple):
    """Their values. `scratch` applies them, so that DuckDB itself says what they mean."""

    time_zone: str = ""  # '' is the machine's own
    calendar: str = "gregorian"
    integer_division: bool = False
    ieee_floating_point_ops: bool = True  # whether dividing by zero gives an infinity
    default_collation: str = ""  # in lower case, and '' for bytes
    # Only ordinary SQL is told of these.
    default_order: str = "ASCENDING"
    default_null_order: str = "NULLS_LAST"
    regex_match_operator_semantics: str = "partial"

    def descends(self, order: Mapping[str, Any]) -> bool:
        """Of one key of an ORDER BY, as DuckDB's parser gives it."""
        return str(self.default_order if order["type"] == "ORDER_DEFAULT" else order["type"]).startswith(
            "DESC"
        )

    def puts_nulls_first(self, order: Mapping[str, Any]) -> bool:
        if order["null_order"] != "ORDER_DEFAULT":
            return bool(order["null_order"].endswith("FIRST"))
        # Such as NULLS_FIRST_ON_ASC_LAST_ON_DESC.
        is_reversed = self.default_null_order.endswith("DESC") and self.descends(order)
        return self.default_null_order.startswith("NULLS_FIRST") != is_reversed

    @property
    def is_gregorian(self) -> bool:
        return self.calendar == "gregorian"

    def require_gregorian(self, action: str, instead: str) -> None:
        if not self.is_gregorian:
            raise Unsupported(f"{action} under Calendar = {self.calendar!r}. RESET Calendar, or {instead}.")

    def collation_of(self, column: Column) -> str:
        """How the column compares with text. Its own collation comes before the default."""
        return column.collation or (self.default_collation if column.sql_type in TEXT_TYPES else "")


LOCAL, UTC = Session(), Session("UTC")  # Python has no connection, and asks as a new one would


@lru_cache(maxsize=64)
def read_session(text: str) -> Session:
    """From what the macro __duckcube_session or __duckcube_query_session gave."""
    time_zone, calendar, division, ieee, collation, *others = text.split(",")
    collation = "" if collation.lower() in ("binary", "c", "posix") else collation.lower()
    return Session(time_zone, calendar.lower(), division == "true", ieee == "true", collation, *others)
