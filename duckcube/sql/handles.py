"""The UDFs behind cube_open, and behind cube_count, cube_sum and cube_avg, which take one call at a time."""

from typing import Any

import pyarrow as pa

from duckcube.ask.answer import answer_single
from duckcube.model.calibration import AGGREGATES
from duckcube.parse.ranges import read_text_ranges
from duckcube.parse.session import read_session
from duckcube.sql.cache import model_of, opened_model
from duckcube.sql.refusals import noting_refusals
from duckcube.sql.udf import Udf


@noting_refusals("__duckcube_handle", pa.string(), arrow=False)
def _handle(handle: str) -> str:
    model_of(handle)
    return handle


def _answering(aggregate: str) -> Udf:
    @noting_refusals(f"__duckcube_opened_{aggregate}", pa.float64(), arrow=False)
    def answer(
        handle: Any, text: str | None, ranges_type: str, settings: str, measure: Any = None
    ) -> float | None:
        model, session = opened_model(handle), read_session(settings)
        if text and ("TIME ZONE" in ranges_type or "TIMESTAMPTZ" in ranges_type):
            session.require_gregorian(
                f"cube_{aggregate} cannot read a TIMESTAMPTZ", f"use approx_{aggregate}"
            )
        query = read_text_ranges(model.schema, text, ranges_type, session)
        return answer_single(model, query.of(aggregate, measure))

    return answer


UDFS = [_handle, *map(_answering, AGGREGATES)]
