"""cube_check on a relation, scanned from here since it does not give away its connection."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from duckcube.api.inputs import Relation
from duckcube.api.relations import chosen, draw, rows_of
from duckcube.evaluate.check import Check
from duckcube.learn.context import Progress
from duckcube.model.part import Part
from duckcube.sql.passes import Checking
from duckcube.sql.scan_sql import CHECKING_SEED
from duckcube.sql.storage import StoredSize, plain_types
from duckcube.values.column import sources_of
from duckcube.values.errors import CubeError
from duckcube.values.text import sql_name


def check_table(parts: Sequence[Part], source: Relation | Iterator[Relation], progress: Progress) -> pa.Table:
    if not isinstance(source, Relation):
        raise CubeError(
            "A check reads its source twice, which a stream cannot give. Pass a relation, a file, "
            "or a frame that is in memory."
        )
    columns, sources = parts[0].columns, sources_of(parts[0].columns)
    source = chosen(source, [column.name for column in sources])
    casts = zip(map(sql_name, source.columns), plain_types(sources), strict=True)
    typed = source.project(", ".join(f"TRY_CAST({name} AS {ours}) AS {name}" for name, ours in casts))
    task = Checking(parts, StoredSize(plain_types(columns)), progress, Check)
    progress("sampling", None)
    is_sampled = task.between(draw(typed, columns, CHECKING_SEED, task.first))
    for rows in rows_of(source, columns):  # which refuses a value that the cast has changed
        if is_sampled:
            task.second(rows)
    return task.finish()
