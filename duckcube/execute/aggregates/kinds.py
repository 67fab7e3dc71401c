"""Every aggregate that a model answers."""

from duckcube.execute.aggregates.base import Aggregate, Call, Statistic
from duckcube.execute.aggregates.extremes import Max, Min
from duckcube.execute.aggregates.quantiles import Quantile
from duckcube.execute.aggregates.sums import Count, Sum
from duckcube.execute.aggregates.values import Distinct
from duckcube.execute.aggregates.variance import Variance
from duckcube.execute.request import Need

AGGREGATE_KINDS: list[Aggregate] = [Count(), Sum(), Variance(), Min(), Max(), Quantile(), Distinct()]


def aggregate_for(need: Need) -> Aggregate:
    return next(own for own in AGGREGATE_KINDS if own.kind == need.kind)


def aggregate_called(function: str, is_distinct: bool = False) -> Aggregate | None:
    """By any of its names."""
    found = next((own for own in AGGREGATE_KINDS if function in own.functions), None)
    return Distinct() if found and is_distinct else found


def aggregate_of(call: Call) -> Aggregate:
    found = aggregate_called(call.function, call.is_distinct)
    assert found
    return found


def statistics() -> dict[str, Statistic]:
    """By NAME, each approx_NAME but those of COUNT, SUM and AVG, which have kernels of their own."""
    return {name: statistic for own in AGGREGATE_KINDS for name, statistic in own.statistics.items()}
