"""Every aggregate that a model answers."""

from duckcube.execute.aggregates.base import Aggregate, Call, Statistic
from duckcube.execute.aggregates.distinct import Distinct, DistinctCount
from duckcube.execute.aggregates.quantiles import Quantile
from duckcube.execute.aggregates.sums import Count, Sum, Variance
from duckcube.execute.aggregates.values import Max, Min
from duckcube.execute.request import PartialAggregate

AGGREGATE_KINDS: list[Aggregate] = [
    Count(),
    Sum(),
    Variance(),
    Min(),
    Max(),
    Quantile(),
    Distinct(),
    DistinctCount(),
]


def aggregate_for(need: PartialAggregate) -> Aggregate:
    return next(own for own in AGGREGATE_KINDS if own.kind == need.kind)


def aggregate_called(function: str) -> Aggregate | None:
    """By any of its names."""
    return next((own for own in AGGREGATE_KINDS if function in own.functions), None)


def aggregate_of(call: Call, goes_by_text: bool = False) -> Aggregate:
    """`goes_by_text` if its argument is the model's own, and its equal values have the same text."""
    if call.is_distinct:
        return DistinctCount() if call.function == "count" and goes_by_text else Distinct()
    found = aggregate_called(call.function)
    assert found
    return found


def statistics() -> dict[str, Statistic]:
    """By NAME, each approx_NAME but those of COUNT, SUM and AVG, which have kernels of their own."""
    return {name: statistic for own in AGGREGATE_KINDS for name, statistic in own.statistics.items()}
