"""The UDFs behind cube_open, and behind cube_count, cube_sum and cube_avg, which take one call at a time."""

from typing import Any

import pyarrow as pa

from duckcube.ask.answer import answer_single
from duckcube.parse.ranges import read_text_ranges
from duckcube.sql.cache import model_of, opened_model
from duckcube.sql.refusals import noting_refusals
from duckcube.values.errors import CubeError


@noting_refusals("__duckcube_handle", pa.string(), arrow=False)
def _handle(handle: str) -> str:
    model_of(handle)
    return handle


@noting_refusals("__duckcube_opened", pa.float64(), arrow=False)
def _answer(
    handle: Any,
    question: str,
    text: str | None,
    ranges_type: str,
    time_zone: str,
    calendar: str,
    measure: Any,
) -> float | None:
    model = opened_model(handle)
    if calendar != "gregorian" and ("TIME ZONE" in ranges_type or "TIMESTAMPTZ" in ranges_type):
        raise CubeError(
            f"cube_{question} cannot read a TIMESTAMPTZ under Calendar = {calendar!r}. "
            f"RESET Calendar, or use approx_{question}."
        )
    return answer_single(
        model, question, read_text_ranges(model.schema, text, ranges_type, time_zone), measure
    )


UDFS = [_handle, _answer]
