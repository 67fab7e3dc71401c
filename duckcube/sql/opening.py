"""The UDFs of the macro __duckcube_model, which turns a table into a handle without reading all of it.

A first scan of a few small columns gives a ticket. A second scan fetches the rows whose `kind` sorts after
that: all of them if the model is not in the cache, and otherwise none, which DuckDB tells without reading.
"""

import hashlib
from collections.abc import Sequence

import pyarrow as pa

from duckcube.ask.model import Model
from duckcube.model.format.read import NOT_A_MODEL, RESTORE, read_parts
from duckcube.parse.derived import require_safe
from duckcube.sql import cache
from duckcube.sql.udf import Udf
from duckcube.values.errors import CubeError

_ALL_ROWS, _NO_ROWS = " ", "zzz"  # a ticket is a handle behind one of these


def _ticket(name: object, rows: int, checksums: int, digest: object) -> str:
    if not rows:
        return f"{_NO_ROWS}{cache.REFUSED}The model table has no rows. Fill it from cube_fit."
    if not checksums:  # no model, and perhaps far too large to fetch
        return f"{_NO_ROWS}{cache.REFUSED}{NOT_A_MODEL}"
    named = hashlib.blake2b(f"{digest} {name}".encode(), digest_size=16).hexdigest()
    handle = f"{cache.HANDLE}{named}-{rows}"
    return (_NO_ROWS if cache.find(handle) else _ALL_ROWS) + handle


def _pack(rows: pa.ChunkedArray) -> pa.Array:
    """A chunk of rows as one BLOB, beside the first. A join of whole rows takes far longer to set up."""
    table, packed = pa.table({"rows": rows}), pa.BufferOutputStream()
    with pa.ipc.new_stream(packed, table.schema) as writer:
        writer.write_table(table)
    return pa.array([packed.getvalue().to_pybytes(), *[None] * (len(rows) - 1)], pa.binary())


def _open_packed(ticket: str, packed: list[bytes | None]) -> str:
    if ticket.startswith(_NO_ROWS):
        return ticket.removeprefix(_NO_ROWS)
    chunks = [chunk for blob in packed if blob for chunk in pa.ipc.open_stream(blob).read_all()[0].chunks]
    return _decode(ticket.removeprefix(_ALL_ROWS), chunks)


def _decode(handle: str, chunks: Sequence[pa.StructArray]) -> str:
    """The handle, now that its model is in the cache; or a refusal."""
    try:
        if not chunks or "row" not in chunks[0].type.names:
            raise CubeError(NOT_A_MODEL)
        rows = pa.chunked_array(chunks)
        if len(rows) < int(handle.rpartition("-")[2]):
            raise CubeError(f"The model is damaged: some rows have no kind. {RESTORE}")
        model = Model(read_parts(pa.Table.from_struct_array(rows)))
        require_safe(model.columns)
        cache.keep(handle, model)
    except CubeError as error:
        return f"{cache.REFUSED}{error}"
    return handle


UDFS = [
    Udf("__duckcube_ticket", _ticket, pa.string(), arrow=False),
    Udf("__duckcube_pack", _pack, pa.binary()),
    Udf("__duckcube_open_packed", _open_packed, pa.string(), arrow=False),
]
