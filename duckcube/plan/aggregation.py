"""A SELECT that aggregates, split in two: the grouping, which a model may answer, and what is above it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

from duckcube.execute.aggregates.base import Call
from duckcube.execute.aggregates.kinds import aggregate_called
from duckcube.expr.syntax import (
    Node,
    arguments,
    column_node,
    expression_node,
    function_of,
    groups_by_all,
    has_aggregate,
    is_aggregate,
    is_distinct,
    is_of_one_row,
    nodes_of,
    owner_of,
    parse_select,
    place_of,
    quoted,
    replaced,
)
from duckcube.expr.terms import (
    FUNCTION_KINDS,
    NILADIC,
    NULL,
    ONE,
    Term,
    cast,
    function_kind,
    numbers_of,
    operator,
)
from duckcube.plan.catalog import Unbound
from duckcube.plan.names import ColumnBinding, GroupKeyBinder, TermBinder, expanded, output_name
from duckcube.plan.rows import FlatSource, changed_tree, conditions_in
from duckcube.values.column import Lookup
from duckcube.values.errors import Unsupported
from duckcube.values.scratch import Session


class Aggregation:
    """A grouping, with a column for each of `keys`, `calls` and `groupings`, and the SQL `above` it."""

    def __init__(self, query: Node, source: FlatSource) -> None:
        self.table, self.types, self.rows, self._names, _ = source
        self.lookups: tuple[Lookup, ...] = ()  # that have taken the place of joins
        self.context, self.prefix = source.names.context, source.names.binder.prefix
        self._columns = GroupKeyBinder(self.rows.scope, self.context)  # which sees no alias
        unrecorded = replace(self.context, types={}, absent={})
        self._spellings = GroupKeyBinder(self.rows.scope, unrecorded, query["select_list"])
        self._items = self._expanded(query["select_list"])
        self.keys: list[Term] = []
        self._spelled: list[Term] = []  # each of those
        self.calls: list[Call] = []
        self.groupings: list[tuple[int, ...]] = []  # the keys of each call of GROUPING
        self._key_of_item: dict[int, int] = {}
        is_summed, is_all = has_aggregate(query), groups_by_all(query)
        self.is_distinct = is_distinct(query) and not (query["group_sets"] or is_all or is_summed)
        if self.is_distinct:  # whose windows see each row before the repeats are dropped
            for node in nodes_of("WINDOW", [query["qualify"], query["modifiers"]], queries=False):
                raise Unsupported(
                    f"{quoted(node)} reads single rows, which a model does not keep. Use GROUP BY."
                )
        # The grouping sets, as places among the keys.
        self.sets = self._all_keys() if is_all or self.is_distinct else self._listed_keys(query)
        if is_all and not (self.keys or is_summed):
            raise Unsupported(
                f"GROUP BY ALL finds nothing to group by, so it gives single rows of {self.table.name}, "
                "which a model does not keep. Add an aggregate or a column."
            )
        self.above = self._above(query)

    @property
    def has_one_set(self) -> bool:
        return self.sets == [tuple(range(len(self.keys)))]

    @property
    def terms(self) -> list[Term]:
        rows, arguments = self.rows, (own.argument for own in self.calls)
        return [*self.keys, *arguments, *rows.own_conditions, *rows.conditions, *conditions_in(rows.tree)]

    def changed(self, change: Callable[[Term], Term]) -> "Aggregation":
        """With each of its `terms` changed, but for the conditions on the modelled table alone."""
        own, rows = copy(self), self.rows
        own.keys, own.calls = (
            list(map(change, self.keys)),
            [each._replace(argument=change(each.argument)) for each in self.calls],
        )
        own.rows = replace(
            rows, tree=changed_tree(rows.tree, change), conditions=tuple(map(change, rows.conditions))
        )
        return own

    def greatest(self, session: Session) -> tuple[Call, int] | None:
        """If it returns only the groups with the greatest of one call: that, and how many it reads."""
        above, kinds = self.above, [each["type"] for each in self.above["modifiers"]]
        is_filtered = (
            above["where_clause"] or above["qualify"] or any(nodes_of("WINDOW", above, queries=False))
        )
        if (
            kinds != ["ORDER_MODIFIER", "LIMIT_MODIFIER"]
            or is_filtered
            or not (self.keys and self.has_one_set)
        ):
            return None
        (order, *_), limit = above["modifiers"][0]["orders"], above["modifiers"][1]
        place = place_of(order["expression"])
        ranked = (
            above["select_list"][place] if place in range(len(above["select_list"])) else order["expression"]
        )
        calls = {f"{self.prefix}aggregate{k}": own for k, own in enumerate(self.calls)}
        sizes = [place_of(own) if own else -1 for own in (limit["limit"], limit["offset"])]
        if not (call := calls.get(ranked.get("column_names", [""])[0])) or None in sizes or sizes[0] == -1:
            return None
        is_falling = (
            session.descends(order)
            and not session.puts_nulls_first(order)
            and limit["limit_type"] == "ROW_COUNT"
        )
        return (
            (call, sum((own or 0) + 1 for own in sizes))
            if is_falling and call.function in ("count", "sum")
            else None
        )

    def key_name(self, key: int) -> str:
        return f"{self.prefix}key{key}"

    def _expanded(self, select_list: Sequence[Node]) -> list[Node | ColumnBinding]:
        items: list[Node | ColumnBinding] = []
        for item in select_list:
            own, is_open = expanded(item, self.rows.scope)
            if is_open:
                raise Unsupported(f"{quoted(item)} stands for columns that a model may not have. Name them.")
            items += own
        return items

    def _item_key(self, place: int) -> int:
        item = self._items[place]
        key = self._key(_meaning(item, self._names), _meaning(item, self._spellings))
        return self._key_of_item.setdefault(place, key)

    def _key(self, term: Term, spelling: Term) -> int:
        if spelling not in self._spelled:
            self.keys.append(term)
        return _interned(self._spelled, spelling)

    def _all_keys(self) -> list[tuple[int, ...]]:
        for place, item in enumerate(self._items):
            if self.is_distinct or isinstance(item, ColumnBinding) or self._is_key(item):
                self._item_key(place)
        return [tuple(range(len(self.keys)))]

    def _is_key(self, item: Node) -> bool:
        """For GROUP BY ALL."""
        return not self._is_above(item) and _names_a_column(self._spellings.item(item))

    def _is_above(self, item: Node, seen: tuple[Node, ...] = ()) -> bool:
        """Whether it has an aggregate or a window, itself or by way of an alias."""
        if not is_of_one_row(item):
            return True
        for path in (node["column_names"] for node in nodes_of("COLUMN_REF", item, queries=False)):
            aliased = self._names.aliases.get(path[0].lower()) if len(path) == 1 else None
            if not aliased:
                continue
            column = self.rows.scope.find(path)
            is_alias = column is None or (column.may_be_derived and _may_be_named_for(aliased, path[0]))
            if is_alias and aliased not in (item, *seen) and self._is_above(aliased, (*seen, item)):
                if column:
                    self.context.assume_absent(path[0], True)
                return True
        return False

    def _is_no_column(self, name: str) -> bool:
        return self.rows.scope.find([name]) is None

    def _listed_keys(self, query: Node) -> list[tuple[int, ...]]:
        before, keys, by_alias = dict(self.context.absent), [], {}
        for node in query["group_expressions"]:
            if (place := place_of(node)) is not None and 0 <= place < len(self._items):
                keys.append(self._item_key(place))
                continue
            keys.append(self._key(term := self._names.term(node), self._spellings.term(node)))
            path = node.get("column_names", ())
            if len(path) == 1 and path[0] in self.context.absent and term is self._names.alias(path[0]):
                by_alias[path[0]] = term
                self._item_key(self._items.index(self._names.aliases[path[0].lower()]))
        # Had the table such a column, the query would be valid only if the other keys gave the alias's value.
        for name, term in by_alias.items():
            others = dict.fromkeys((key for key in self.keys if key != term), NULL)
            self.context.absent[name] = before.get(name, False) or term.substituted(others).is_constant
        if len(query["group_sets"]) > 1 and len(set(keys)) < len(keys):  # which DuckDB reads in its own way
            twice = next(self.keys[key] for key in keys if keys.count(key) > 1)
            raise Unsupported(
                f"The grouping sets name {twice.quoted} in two ways. Write it the same way in each."
            )
        return [tuple(keys[place] for place in own) for own in query["group_sets"]] or [()]

    def _above(self, query: Node) -> Node:
        """The same SELECT, to be given the grouping as its FROM."""
        return query | {
            "select_list": [self._output(place, item) for place, item in enumerate(self._items)],
            "where_clause": self._lifted(query["having"]),
            "qualify": self._lifted(query["qualify"]),
            "modifiers": self._without_ties(list(map(self._modifier, query["modifiers"]))),
            "having": None,
            "group_expressions": [],
            "group_sets": [],
            "aggregate_handling": "STANDARD_HANDLING",
        }

    def _output(self, place: int, item: Node | ColumnBinding) -> Node:
        name = output_name(item, self.rows.scope, self.context.binder)
        if place in self._key_of_item:
            return column_node(self.key_name(self._key_of_item[place]), name)
        if isinstance(item, ColumnBinding) or item["class"] == "CONSTANT":
            if (spelling := _meaning(item, self._columns)) in self._spelled:
                return column_node(self.key_name(self._spelled.index(spelling)), name)
            if isinstance(item, ColumnBinding):
                raise _ungrouped(name)
        lifted: Node = self._lifted(item)
        return lifted if lifted == item else lifted | {"alias": name}

    def _without_ties(self, modifiers: list[Node]) -> list[Node]:
        """So that a LIMIT keeps the same groups when they are judged as when they are returned."""
        kinds = [each["type"] for each in modifiers]
        if not self.keys or kinds[-1:] != ["LIMIT_MODIFIER"] or "DISTINCT_MODIFIER" in kinds:
            return modifiers
        orders = modifiers[0].get("orders", [])
        if any(each["expression"]["class"] == "STAR" for each in orders):
            return modifiers
        keys = ", ".join(map(self.key_name, range(len(self.keys))))
        (by_keys,) = parse_select(f"SELECT 1 ORDER BY {keys}")["modifiers"]
        return [by_keys | {"orders": [*orders, *by_keys["orders"]]}, modifiers[-1]]

    def _modifier(self, modifier: Node) -> Node:
        if orders := modifier.get("orders"):
            orders = [each | {"expression": self._ordering(each["expression"])} for each in orders]
            return modifier | {"orders": orders}
        if targets := modifier.get("distinct_on_targets"):
            return modifier | {"distinct_on_targets": list(map(self._ordering, targets))}
        return dict(self._lifted(modifier))

    def _ordering(self, node: Node) -> Node:
        """Here an alias comes before a column."""
        if node["class"] == "COLLATE" and self._ordering(node["child"])["class"] == "CONSTANT":
            return node | {"child": self._ordering(node["child"])}
        path = node.get("column_names", ())
        if len(path) == 1 and (item := self._names.aliases.get(path[0].lower())):
            place = next(place for place, own in enumerate(self._items) if own is item)
            return expression_node(str(place + 1))
        if node["class"] == "POSITIONAL_REFERENCE" or (node["class"] == "STAR" and not node["expr"]):
            return node
        return dict(self._lifted(node))

    def _lifted(self, tree: Any) -> Any:
        """With the grouping's columns in place of keys and aggregates."""

        def change(node: Node) -> Node | None:
            if name := self._column_for(node):
                return column_node(name, node["alias"])
            if node["class"] == "SUBQUERY":
                return self._subquery(node)
            self._require_plain(node)
            return None

        return replaced(tree, change)

    def _column_for(self, node: Node) -> str | None:
        if is_aggregate(node):
            # Here a name that is both a column and an alias is taken for the column.
            aliases = [item for name, item in self._names.aliases.items() if self._is_no_column(name)]
            found = _read_call(node, TermBinder(self.rows.scope, self.context, aliases))
            return f"{self.prefix}aggregate{_interned(self.calls, found)}"
        if node["type"] == "GROUPING_FUNCTION":
            terms = list(map(self._spellings.term, node["children"]))
            if not set(terms) <= set(self._spelled):
                raise _ungrouped(quoted(node))
            number = _interned(self.groupings, tuple(map(self._spelled.index, terms)))
            return f"{self.prefix}grouping{number}"
        if self.keys and is_of_one_row(node):
            with suppress(Unsupported):
                if _names_a_column(term := self._columns.term(node)) and term in self._spelled:
                    return self.key_name(self._spelled.index(term))
        return None

    def _subquery(self, node: Node) -> Node:
        try:
            query = self.context.alone(node["subquery"]["node"])[0]
        except Unbound as error:
            raise Unsupported(
                f"{quoted(node)} depends on each group, or is wrong ({error.cause}). "
                "Put the aggregation in a CTE, and ask this of that."
            ) from None
        return node | {"subquery": node["subquery"] | {"node": query}, "child": self._lifted(node["child"])}

    def _require_plain(self, node: Node) -> None:
        """That DuckDB will read it above the grouping as it would have in the SELECT."""
        if node["class"] == "COLUMN_REF":
            path = node["column_names"]
            is_niladic = path[0].lower() in NILADIC and self._is_no_column(path[0])
            if len(path) > 1 or not (path[0].lower() in self._names.aliases or is_niladic):
                if _names_a_column(self._columns.name(path)):
                    raise _ungrouped(quoted(node))
                raise self._names.refusal(node)
        elif node["class"] == "FUNCTION":
            if function_kind(name := function_of(node)) == "opaque" or owner_of(node):
                raise Unsupported(
                    f"{quoted(node)} {FUNCTION_KINDS['opaque']}. "
                    "Write it out, or call it in a query around the aggregation."
                )
            self._names.called([name])
        elif node["class"] in ("STAR", "LAMBDA", "POSITIONAL_REFERENCE", "PARAMETER"):
            raise Unsupported(
                f"{quoted(node)} is not followed here. Put it in a query around the aggregation."
            )


def _meaning(item: Node | ColumnBinding, names: TermBinder) -> Term:
    return names.meaning(item) if isinstance(item, ColumnBinding) else names.item(item)


def _names_a_column(spelling: Term) -> bool:
    return not spelling.is_constant or spelling.has("spelled")


def _may_be_named_for(item: Node, name: str) -> bool:
    """Whether a model's column of an output's name may be a derived one: not in `sum(price) AS price`."""
    return all(node["column_names"][-1].lower() != name.lower() for node in nodes_of("COLUMN_REF", item))


def _interned(items: list[Any], item: object) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


def _ungrouped(name: str) -> Unsupported:
    return Unsupported(f"{name} is neither grouped by nor aggregated. Add it to GROUP BY.")


def _read_call(node: Node, names: TermBinder) -> Call:
    written, session = function_of(node), names.binder.session
    aggregate, given, orders = aggregate_called(written), arguments(node), node["order_bys"]["orders"]
    function = aggregate.functions[written] if aggregate else written
    names.called([written])
    if owner := owner_of(node):
        names.called([*owner, written])
        given = [column_node("") | {"column_names": owner}, *given]
    is_quantile = function.startswith("quantile_")
    if is_quantile and len(given) == len(orders) == 1 and not session.descends(orders[0]):  # WITHIN GROUP
        given, orders = [orders[0]["expression"], *given], []
    if not aggregate or node["export_state"]:
        raise Unsupported(
            f"{quoted(node)} is an aggregate that no model answers. Use count, sum, avg, min, max, "
            "a variance or a quantile."
        )
    expected = (written != "count_star") + is_quantile
    if len(given) != expected or orders or any(each["alias"] for each in given):
        raise Unsupported(f"{quoted(node)} has arguments or an order that no model follows. Leave them out.")
    argument, *fractions = list(map(names.term, given)) or [ONE]
    counts_true = written in ("count_if", "countif")
    if written.startswith("bool_") or counts_true:
        argument = cast(argument, "BOOLEAN")
    if counts_true:
        argument = cast(argument, "INTEGER")
    if node["filter"]:
        argument = operator("CASE", names.term(node["filter"]), argument, NULL)
    is_distinct = (node["distinct"] and function not in ("min", "max")) or written == "approx_count_distinct"
    estimator = written if written.startswith("approx_") and not node["distinct"] else ""
    return Call(function, argument, is_distinct, fractions[0] if fractions else None, estimator)


def fractions_of(aggregate: Call, session: Session) -> tuple[str, ...]:
    """A quantile's, as text."""
    if (term := aggregate.fractions) is None:
        return ("0.5",) if aggregate.function == "median" else ()
    each = term.operands if term.is_call("list_value") else [term]
    if (found := numbers_of(each, session)) and all(own is not None and 0 <= own <= 1 for own in found):
        return tuple(map(repr, found))
    raise Unsupported(f"A quantile cannot be at {term.quoted}. Write fractions from 0 to 1, as literals.")
