"""`queries :=`: what a model must hold to answer some SQL, whatever its literals."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from duckcube.cells.request import Request
from duckcube.model.grouping import Wish
from duckcube.parse.derived import Recogniser, expression_of
from duckcube.parse.evaluate import declared
from duckcube.parse.session import Session
from duckcube.parse.trees import Node, nodes
from duckcube.rewrite.catalog import Catalog, Columns, Unbound
from duckcube.rewrite.deriving import Deriver
from duckcube.rewrite.grouping import Grouping
from duckcube.rewrite.place import Place
from duckcube.rewrite.statement import Options, Statement
from duckcube.rewrite.tables import Known, Modelled, Models, Path, source_in
from duckcube.rewrite.wishing import wishes_of
from duckcube.values.collation import for_equality
from duckcube.values.column import INTEGER_RANGES, Column
from duckcube.values.errors import CubeError, Unsupported
from duckcube.values.text import sql_name

Source = Mapping[str, Column | CubeError]  # each of its columns, or why that one cannot be fitted

_NAMING = ("=", "<>", "IN", "IS NULL", "IS NOT DISTINCT FROM")


@dataclass(frozen=True)
class Advice:
    cols: list[str]  # in the source's order
    derived: list[Column]
    categorical: list[str]
    requests: list[Request]  # with derived columns in place of their expressions

    def wishes(self, columns: Sequence[Column], session: Session) -> tuple[Wish, ...]:
        """Of the requests that a model with these columns could answer."""
        by_name = {each.name: each for each in columns}
        usable = (own for own in self.requests if all(term.columns <= by_name.keys() for term in own.terms))
        return tuple(wish for request in usable for wish in wishes_of(request, by_name, session))


class _Advised(Statement):
    """Of a query on a source that has no model yet, and whose other tables may not be there."""

    is_lenient = True
    source: dict[str, Column]

    def known(self, table: Modelled) -> Known:
        types = {name: (own.plain_type, for_equality(own.collation)) for name, own in self.source.items()}
        return Known(types, is_whole=True, fitted=None)

    def grouping_sql(self, grouping: Grouping) -> str:
        types = grouping.aggregation.known.types
        columns = (f"NULL::{declared(*own)} AS {sql_name(name)}" for name, own in types.items())
        return grouping.from_rows(f"SELECT {', '.join(columns)}")

    def alone(self, query: Node, place: Place) -> tuple[Node, str, Columns]:
        try:
            return super().alone(query, place)
        except Unbound as error:
            if not error.cause.startswith(("Table with name", "No files found")):
                raise
        # It is taken to have whatever the query names and the source lacks.
        ours, alias = set(map(str.lower, self.source)), query.get("from_table", {}).get("alias", "").lower()
        paths = [each["column_names"] for each in nodes(self.query) if "column_names" in each]
        names = [path[-1] for path in paths if path[0].lower() == alias or path[-1].lower() not in ours]
        names += [name for each in nodes(self.query) for name in each.get("using_columns", ())]
        aliases = {
            item["alias"].lower() for each in nodes(self.query) for item in each.get("select_list", ())
        }
        theirs = dict.fromkeys(map(str.lower, [*names, "?"]))  # a table has at least one column
        return query, "SELECT NULL", [(name, "DOUBLE") for name in theirs if name not in aliases]


def advise(
    queries: Sequence[Node],
    name: str,
    source: Source,
    derived: Sequence[Column],
    catalog: Catalog,
    session: Session,
    home: Path,
) -> Advice:
    """`name` is the source's, and `derived` are the columns that the user has derived already."""
    models, requests = Models(dict.fromkeys(source_in(queries, name, home)), home), []
    usable = {name: own for name, own in source.items() if isinstance(own, Column)}
    statements = [_Advised(query, models, catalog, session, Options()) for query in queries]
    catalog.require(probe for statement in statements for probe in statement.likely_probes())
    for statement in statements:
        statement.source = usable
        with suppress(Unsupported):
            statement.rewritten()
            requests += [slot.grouping.request for slot in statement.slots]
    deriver = Deriver(source, derived, session)
    for request in requests:
        deriver.serve(request)
    recogniser = Recogniser({each.name: expression_of(each) for each in deriver.derived})
    named = {name for request in requests for term in request.terms for name in term.columns}
    requests = [request.changed(recogniser.applied) for request in requests]
    return Advice(
        [name for name in usable if name in named], deriver.derived, _codes(requests, usable), requests
    )


def _codes(requests: Sequence[Request], source: Mapping[str, Column]) -> list[str]:
    """Whole numbers that are grouped or joined by, and never measured or compared for size."""
    grouped, uses, namings = set[str](), Counter[str](), Counter[str]()
    for request in requests:
        listed = [*request.keys, *(need.term for need in request.needs if need.kind == "distinct")]
        counted = [need.term for need in request.needs if need.kind == "count"]
        grouped.update(term.text for term in listed if term.kind == "column")
        namings.update(term.text for term in (*listed, *counted) if term.kind == "column")
        for part in (part for term in request.terms for part in term.walk()):
            uses.update([part.text] if part.kind == "column" else [])
            namings.update(
                each.text for each in part.operands if each.kind == "column" and part.is_call(*_NAMING)
            )
    return [
        name
        for name, own in source.items()
        if name in grouped and own.sql_type in INTEGER_RANGES and uses[name] == namings[name]
    ]
