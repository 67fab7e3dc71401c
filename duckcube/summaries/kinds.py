"""Every kind of summary."""

from duckcube.model.settings import Settings
from duckcube.summaries.base import Summary
from duckcube.summaries.gaussians import GaussianMixture
from duckcube.summaries.histograms import HistogramMixture
from duckcube.summaries.lookups import LookupSummary
from duckcube.summaries.mixture import MixtureSummary
from duckcube.summaries.outliers import OutlierSummary
from duckcube.summaries.top_lists import TopListSummary
from duckcube.summaries.totals import RollupSummary

# In the order in which they see a row, and take their share of the budget. The mixture has what is left.
SUMMARIES: list[Summary] = [
    LookupSummary(),
    RollupSummary(),
    TopListSummary(),
    OutlierSummary(),
    HistogramMixture(),
    GaussianMixture(),
]


def summaries_of(settings: Settings) -> list[Summary]:
    return [summary for summary in SUMMARIES if summary.serves(settings)]


def mixture_of(settings: Settings) -> MixtureSummary:
    return next(summary for summary in summaries_of(settings) if isinstance(summary, MixtureSummary))
