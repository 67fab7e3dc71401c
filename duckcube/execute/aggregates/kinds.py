"""Every aggregate that a model answers."""

from duckcube.execute.aggregates.base import Aggregate, Call, Statistic
from duckcube.execute.aggregates.sums import Count, Sum, Variance
from duckcube.execute.aggregates.values import Distinct, Max, Min, Quantile
from duckcube.execute.request import PartialAggregate

AGGREGATE_KINDS: list[Aggregate] = [Count(), Sum(), Variance(), Min(), Max(), Quantile(), Distinct()]


def aggregate_for(need: PartialAggregate) -> Aggregate:
    return next(own for own in AGGREGATE_KINDS if own.kind == need.kind)


def aggregate_called(function: str) -> Aggregate | None:
    """By any of its names."""
    return next((own for own in AGGREGATE_KINDS if function in own.functions), None)


def aggregate_of(call: Call) -> Aggregate:
    found = Distinct() if call.is_distinct else aggregate_called(call.function)
    assert found
    return found


def statistics() -> dict[str, Statistic]:
    """By NAME, each approx_NAME but those of COUNT, SUM and AVG, which have kernels of their own."""
    return {name: statistic for own in AGGREGATE_KINDS for name, statistic in own.statistics.items()}
