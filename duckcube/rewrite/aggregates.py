"""The aggregate functions that a model answers, read from their calls."""

from typing import NamedTuple

from duckcube.cells.request import Kind
from duckcube.parse.evaluate import numbers_of
from duckcube.parse.reading import BUILT_IN_SCHEMAS, quoted
from duckcube.parse.session import Session
from duckcube.parse.terms import NULL, ONE, Term, cast, operator
from duckcube.parse.trees import Node, arguments
from duckcube.rewrite.names import Names
from duckcube.values.errors import Unsupported

KINDS: dict[str, Kind] = {
    "count": "count",
    "sum": "sum",
    "avg": "sum",
    "min": "least",
    "max": "greatest",
    **dict.fromkeys(("var_samp", "var_pop", "stddev_samp", "stddev_pop"), "spread"),
    **dict.fromkeys(("median", "quantile_cont", "quantile_disc"), "quantiles"),
}
_SYNONYMS = {
    "count_star": "count",
    "countif": "count_if",
    "mean": "avg",
    "variance": "var_samp",
    "stddev": "stddev_samp",
    "quantile": "quantile_disc",
    "bool_and": "min",
    "bool_or": "max",
}


class Aggregate(NamedTuple):
    function: str  # one of KINDS
    argument: Term  # NULL in the rows that a FILTER leaves out
    is_distinct: bool = False
    fractions: Term | None = None  # of a quantile: one, or a list

    @property
    def kind(self) -> Kind:
        return "distinct" if self.is_distinct else KINDS[self.function]

    @property
    def is_list(self) -> bool:
        return self.fractions is not None and self.fractions.is_call("list_value")

    def call(self, argument: str) -> str:
        """On real rows."""
        if (self.function, self.argument, self.is_distinct) == ("count", ONE, False):
            return "count(*)"
        fractions = f", {self.fractions}" if self.fractions else ""
        return f"{self.function}({'DISTINCT ' * self.is_distinct}{argument}{fractions})"


ROWS = Aggregate("count", ONE)


def read_aggregate(node: Node, names: Names, session: Session) -> Aggregate:
    written = node["function_name"].lower()
    function, given, orders = _SYNONYMS.get(written, written), arguments(node), node["order_bys"]["orders"]
    names.called([written])
    if node["catalog"] or node["schema"].lower() not in BUILT_IN_SCHEMAS:  # price.sum()
        names.called([*(owner := list(filter(None, [node["catalog"], node["schema"]]))), written])
        given = [{"class": "COLUMN_REF", "type": "COLUMN_REF", "alias": "", "column_names": owner}, *given]
    is_quantile = function.startswith("quantile_")
    if is_quantile and len(given) == len(orders) == 1 and not session.descends(orders[0]):  # WITHIN GROUP
        given, orders = [orders[0]["expression"], *given], []
    if (function not in KINDS and function != "count_if") or node["export_state"]:
        raise Unsupported(
            f"{quoted(node)} is an aggregate that no model answers. Use count, sum, avg, min, max, "
            "a variance or a quantile."
        )
    if (
        len(given) != (written != "count_star") + is_quantile
        or orders
        or any(each["alias"] for each in given)
    ):
        raise Unsupported(f"{quoted(node)} has arguments or an order that no model follows. Leave them out.")
    argument, *fractions = list(map(names.term, given)) or [ONE]
    if written.startswith("bool_") or function == "count_if":
        argument = cast(argument, "BOOLEAN")
    if function == "count_if":
        function, argument = "sum", cast(argument, "INTEGER")
    if node["filter"]:
        argument = operator("CASE", names.term(node["filter"]), argument, NULL)
    is_distinct = node["distinct"] and function not in ("min", "max")
    return Aggregate(function, argument, is_distinct, fractions[0] if fractions else None)


def fractions_of(aggregate: Aggregate, session: Session) -> tuple[str, ...]:
    """A quantile's, as text."""
    if (term := aggregate.fractions) is None:
        return ("0.5",) if aggregate.function == "median" else ()
    each = term.operands if term.is_call("list_value") else [term]
    if (found := numbers_of(each, session)) and all(own is not None and 0 <= own <= 1 for own in found):
        return tuple(map(repr, found))
    raise Unsupported(f"A quantile cannot be at {term.quoted}. Write fractions from 0 to 1, as literals.")
