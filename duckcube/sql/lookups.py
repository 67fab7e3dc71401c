"""The tables that a model's lookups read: SQL that hands them to a UDF, and what that makes of them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from duckcube.model.lookups import MOST_LOOKUP_ROWS, LookupTable, LookupTables, type_difference
from duckcube.model.settings import is_name
from duckcube.plan.catalog import (
    Catalog,
    ModelledTable,
    Unbound,
    columns_probe,
    looked_up_columns,
    qualified,
    rows_sql,
)
from duckcube.sql.censuses import NUMBER_SQL
from duckcube.sql.models import unpacked
from duckcube.values.column import Column, Lookup, lookups_of
from duckcube.values.errors import CubeError
from duckcube.values.text import brief, built_in_calls, sql_name

# By lookup: its table, and the types that are read.
TableTypes: TypeAlias = Mapping[str, tuple[Sequence[str], Mapping[str, str]]]


def tables_to_read(lookups: Iterable[Lookup], fitted: Collection[str], catalog: Catalog) -> TableTypes:
    """For a model with these names, in lower case."""
    catalog.require(columns_probe(rows_sql(own.table)) for own in lookups)
    found = {}
    for own in lookups:
        try:
            found[own.name] = own.table, looked_up_columns(own, fitted, catalog)
        except Unbound:
            raise CubeError(
                f"The model looks each row up in {brief('.'.join(own.table))}, which is not there. "
                "Create that table, or pass the rows as a table or a relation of the database that has it."
            ) from None
    return found


def tables_of_model(model: str, catalog: Catalog) -> TableTypes:
    """None for what is no model, which is refused later."""
    table = ModelledTable((), model)
    lookups = table.lookups(catalog) if is_name(model) else []
    return tables_to_read(lookups, table.known(catalog, False).fitted or (), catalog) if lookups else {}


def lookup_rows_sql(path: Sequence[str], names: Iterable[str], gate: str = "") -> str:
    """Those columns and each row's number, up to one past the limit; none if the query `gate` has none."""
    rows = f"SELECT {''.join(f'{sql_name(name)}, ' for name in names)} {NUMBER_SQL} FROM {qualified(path)}"
    rows += gate and f" SEMI JOIN ({gate}) ON true"
    return f"FROM ({rows}) WHERE __duckcube_number <= {MOST_LOOKUP_ROWS + 1}"


def packed_sql(tables: TableTypes, gate: Callable[[str], str] = lambda _: "") -> str:
    """A list of each one's rows, as `lookup_tables` takes them."""
    each = (lookup_rows_sql(path, types, gate(name)) for name, (path, types) in tables.items())
    packed = (f"(SELECT list(__duckcube_pack(__duckcube_row)) FROM ({rows}) __duckcube_row)" for rows in each)
    return built_in_calls(f"[{', '.join(packed)}]::BLOB[][]")


def unpacked_table(
    columns: Sequence[Column], name: str, types: Mapping[str, str], packed: Sequence[bytes | None] | None
) -> LookupTable:
    chunks = unpacked(packed or ())
    return lookup_table(columns, name, types, pa.chunked_array(chunks).flatten() if chunks else [])


def lookup_table(
    columns: Sequence[Column], name: str, types: Mapping[str, str], arrays: Sequence[pa.ChunkedArray]
) -> LookupTable:
    """For a model with these columns, from what `lookup_rows_sql` gave; or from no arrays, for no rows."""
    lookup, theirs = lookups_of(columns)[name], [Column(*own) for own in types.items()]
    if difference := type_difference(lookup, columns, theirs):
        raise CubeError(f"{brief('.'.join(lookup.table))} {difference}. Fit the model again.")
    *values, numbers = arrays or [pa.chunked_array([pa.nulls(0)])] * (len(theirs) + 1)
    if len(numbers) and (np.diff(numbers := numbers.to_numpy()) < 0).any():
        values = [own.take(np.argsort(numbers, kind="stable")) for own in values]
    return LookupTable(lookup, theirs, values)


def lookup_tables(columns: Sequence[Column], tables: TableTypes, packed: Sequence[Any]) -> LookupTables:
    """All that a model with these columns needs."""
    each, wanted = dict(zip(tables, packed, strict=True)), lookups_of(columns)
    if not wanted.keys() <= each.keys():
        raise CubeError("The model's table has lost the fields that describe its lookups. Fit it again.")
    return {name: unpacked_table(columns, name, tables[name][1], each[name]) for name in wanted}
