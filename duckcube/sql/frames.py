"""Python objects that DuckDB finds by name but cannot scan, of which its own errors give no remedy."""

from typing import Any

from duckcube.rewrite.catalog import Catalog, Unbound
from duckcube.sql.rounds import written_in_rounds
from duckcube.sql.sources import source_sql
from duckcube.values.errors import CubeError

# By words of DuckDB's error.
_CAUSES = {
    'of type "DataFrame" found': "is a Dask frame or the like. Name the result of its .compute()",
    "Unsupported Internal Arrow Type e": "has a float16 column. Cast that to float32",
}


def if_scannable(source: str, sql: str) -> str:
    """SQL that runs this, or refuses such a source. Its probe cannot see that a CTE has taken the name."""
    return _unless_unscannable([source, sql]) if source.isidentifier() else sql


@written_in_rounds
def _unless_unscannable(catalog: Catalog, arguments: Any) -> str:
    source, sql = arguments
    try:
        catalog.columns(f"FROM {source_sql(source)}")
    except Unbound as error:
        for words, cause in _CAUSES.items():
            if words in error.cause:
                raise CubeError(
                    f"DuckDB cannot read {source!r}, which {cause}, or pass it to duckcube.fit or "
                    "Cube.update. If a CTE of that name is meant, rename it."
                ) from None
    return str(sql)
