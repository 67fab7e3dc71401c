"""What cube_audit needs of DuckDB: the caller's clocks, and a chart as the query that draws it exactly."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from duckcube.evaluate.audit.charts import Among, Axis, Between, Chart
from duckcube.parse.scratch import select
from duckcube.parse.session import Session
from duckcube.values.arrays import Ints
from duckcube.values.arrow import keys_to_arrow
from duckcube.values.column import Column
from duckcube.values.keys import as_keys, key_range
from duckcube.values.text import sql_name, sql_text, sql_texts


@dataclass(frozen=True)
class ChartSql:
    table: str  # as FROM takes it
    columns: tuple[Column, ...]
    session: Session

    def in_utc(self, seconds: Ints) -> Ints:
        """From seconds since 1970 by the session's clocks."""
        moments = {"moment": pa.array(seconds * 10**6, pa.timestamp("us"))}
        return np.asarray(select("epoch_us(moment::TIMESTAMPTZ) // 1000000", moments, self.session)[0])

    def write(self, chart: Chart) -> str:
        selected = [*map(self._group, chart.axes), "count(*)"]
        if chart.measure is not None:
            selected += [f"{aggregate}({self._summed(chart.measure)})" for aggregate in ("sum", "avg")]
        tests = [self._between(f) if isinstance(f, Between) else self._among(f) for f in chart.filters]
        where = f" WHERE {' AND '.join(tests)}" if tests else ""
        return f"SELECT {', '.join(selected)} FROM {self.table}{where}{' GROUP BY ALL' if chart.axes else ''}"

    def _group(self, axis: Axis) -> str:
        name, bucket = self._name(axis.column), axis.bucket
        if bucket is None:
            return name
        if isinstance(bucket, str):
            return f"date_trunc('{bucket}', {name})"
        width = (
            bucket.numerator if bucket.denominator == 1 and bucket < 2**63 else f"{float(bucket)!r}::DOUBLE"
        )
        return f"floor({name}::DOUBLE / {width}) * {width}"

    def _summed(self, position: int) -> str:
        """DuckDB's sum of 128-bit numbers may overflow, and a model's answers are DOUBLEs anyway."""
        return self._name(position) + "::DOUBLE" * (key_range(self.columns[position])[1] >= 2**64)

    def _among(self, test: Among) -> str:
        name = self._name(test.column)
        return f"{name} IS NULL" if test.null else f"{name} IN ({sql_texts(test.labels)})"

    def _between(self, test: Between) -> str:
        name, column = self._name(test.column), self.columns[test.column]
        low = self._literal(column, test.low)
        if test.low == test.high:
            return f"{name} = {low}"
        if test.high == key_range(column)[1]:
            return f"{name} >= {low}"
        if column.is_temporal:  # whose periods end where the next begins
            return f"{name} >= {low} AND {name} < {self._literal(column, test.high + 1)}"
        return f"{name} BETWEEN {low} AND {self._literal(column, test.high)}"

    def _literal(self, column: Column, key: int) -> str:
        """Text takes the column's type, where a bare number might be rounded on its way there."""
        value = {"value": keys_to_arrow(column, as_keys([key]))}
        text = str(select("value::VARCHAR", value, self.session)[0][0])
        return text if column.is_numeric and not column.is_float else sql_text(text)

    def _name(self, position: int) -> str:
        return sql_name(self.columns[position].name)
