"""The causes of an estimate's error, and the traits that they vary by: see model/calibration.py."""

from typing import NamedTuple

import numpy as np

from duckcube.mixture.bounds import TINY, ErrorTerms, under_cliffs, within_bins
from duckcube.mixture.tables import BinRange
from duckcube.model.calibration import (
    AGGREGATES,
    CAUSE_OF_COLUMN_TRAIT,
    CAUSES,
    COLUMN_TRAITS,
    KINDS,
    TRAITS,
    Weights,
)
from duckcube.model.marginal import firm_marginal
from duckcube.model.part import Part
from duckcube.rollups.estimator import RakedFigures, RakedMixture
from duckcube.rollups.margins import LocatedBoxes
from duckcube.values.arrays import Floats, Ints
from duckcube.values.boxes import Choices, chosen_boxes

# A range is narrow under the first share of a column's rows, and a tail within the second of either end.
# Wide ranges are sparse if they meet in under the third, or their trait "below" passes the fourth. Stored
# weights depend on these, and on each trait's scale, which keeps it within a few units of 0.
NARROW, OUTER, SPARSE, SHUNNED = 0.04, 0.02, 0.002, 0.1
RESIDUE = 1e-3  # rows. An estimate far below this is what rounding left of none, and its mean is noise

# The commonest labels among about so many rows were listed, so a larger part's choice was partly by chance.
SAMPLED_ROWS = 750_000
# The share of the listed labels that are taken as the rarest. The very rarest may be in by luck.
RAREST = 0.1


class Evidence(NamedTuple):
    """About one aggregate in B boxes."""

    causes: Floats  # (CAUSES, B) variances, in the terms' unit squared
    traits: Floats  # (TRAITS, B)
    column_traits: dict[int, Floats]  # by position, (COLUMN_TRAITS, B)
    terms: ErrorTerms

    def variance(self, weights: Weights) -> Floats:
        logs = weights.shared @ self.traits
        for j, traits in self.column_traits.items():
            np.add.at(logs, CAUSE_OF_COLUMN_TRAIT, weights.by_column[j, :, None] * traits)
        return np.asarray((self.causes * np.exp(logs)).sum(axis=0))


class FilterShape(NamedTuple):
    """What B boxes take of one column. All are 0 where it keeps no row out."""

    filters: Floats  # 1 or 0
    thin: Floats  # grows as it takes fewer of the rows
    narrow: Floats  # the same, but only under NARROW
    value: Floats  # 1 for single values that share a bin with others
    point: Floats  # 1 for a narrow choice of single numbers, with or without bins of their own
    number: Floats  # 1 unless it is a label or a time
    tail: Floats
    fine: Floats  # the share of its rows that lie in cells which it takes only a part of
    cut: Floats  # the relative variance of the marginal's own count

    @classmethod
    def of(cls, bin_range: BinRange, is_measure: bool) -> "FilterShape":
        marginal, spans, before = bin_range.marginal, bin_range.spans, bin_range.marginal.rows_before_bin
        filters = bin_range.filters(is_measure)
        thin = np.clip(np.log(before[-1] / np.maximum(bin_range.rows, 1)), 0, 4) / 2 - 1
        narrow = np.clip(np.log(NARROW * before[-1] / np.maximum(bin_range.rows, 1)), 0, 8) / 4
        is_single = bin_range.per_box(1 * (spans.low != spans.high)) == 0
        value = is_single & (bin_range.maybe_rows > bin_range.sure_rows)
        number = np.full(bin_range.boxes, marginal.column.is_numeric)
        point = is_single & number & (narrow > 0)
        valued = max(before[-1] - marginal.nulls, 1)
        start, end = ((before[bins] - marginal.nulls) / valued for bins in bin_range.touched)
        is_outer = bin_range.per_box(1 * ((end > OUTER) & (start < 1 - OUTER))) == 0
        tail = is_outer & ~spans.null & (not marginal.column.is_label)
        edges, (first, after) = marginal.edge_bins, bin_range.contained
        first, after = edges[np.searchsorted(edges, first)], edges[np.searchsorted(edges, after, "right") - 1]
        in_whole_cells = bin_range.per_box(np.maximum(before[after] - before[first], 0))
        fine = np.clip(1 - (in_whole_cells + spans.null * marginal.nulls) / (bin_range.rows + TINY), 0, 1)
        cut = within_bins(bin_range) / (bin_range.rows**2 + TINY)
        return cls(*(np.array([filters, thin, narrow, value, point, number, tail, fine, cut]) * filters))


def open_places(figures: RakedFigures) -> Ints:
    """The boxes that neither totals nor bounds settle."""
    count, total, _ = figures.bounds
    return np.flatnonzero(~figures.known & ((count[0] < count[1]) | (total[0] != total[1])))


class ErrorModel:
    """About B of a part's boxes, at some of its `open_places`."""

    def __init__(
        self,
        raked: RakedMixture,
        located: LocatedBoxes,
        measure: int | None,
        figures: RakedFigures,
        places: Ints,
    ) -> None:
        self.raked, self.measure = raked, measure
        self.boxes, self.located = chosen_boxes(located.every, places), located.take(places)
        self.count, self.total, (least, greatest) = figures.bounds[:, :, places]
        self.is_constant = least == greatest
        self.rows = np.maximum(figures.estimate[0, places], 0)
        self.estimated_total = figures.estimate[1, places]
        self.shapes = {
            j: FilterShape(*self.located.per_box(j, np.array(FilterShape.of(bin_range, j == measure))))
            for j, bin_range in located.bin_ranges.items()
        }
        self.every = every = FilterShape(*np.sum(list(self.shapes.values()), axis=0))
        # As for a draw without replacement from the rows that totals leave open.
        fewest, most = figures.told[:, places]
        drawn = np.maximum(self.rows - fewest, 0)
        self.open_rows = drawn * np.clip(1 - drawn / np.maximum(most - fewest, 1), 0, 1)
        # Totals that fit a range exactly leave no doubt about the bins that it cuts.
        is_cut = {j: ~raked.resolves(self.located, j) for j in self.shapes}
        self.cuts = {j: shape.cut / (every.cut + TINY) * is_cut[j] for j, shape in self.shapes.items()}
        self.cliff = self._cliff()
        self.unscaled = np.array([self.rows, self.estimated_total])  # by the density alone
        if not raked.totalled.isdisjoint(located.bin_ranges):
            self.unscaled = raked.clustered.estimate(self.boxes, measure)[:2]
        self._traits = self._shared_traits()
        self._column_traits = {j: self._traits_of(j) for j in self.shapes}
        is_sparse = (self.rows < SPARSE * raked.rows) | (self._traits["below"] > SHUNNED)
        found = {
            "value": every.value > 0,
            "tail": every.tail > 0,
            "point": every.point > 0,
            "groups": every.number == 0,
            "narrow": every.narrow > 0,
            "sparse": (every.filters > 1) & is_sparse,
            "ranges": every.filters > 1,
        }
        self.kind: Ints = np.select(list(found.values()), list(map(KINDS.index, found)), KINDS.index("range"))

    def evidence(self, aggregate: str, centre: Floats) -> Evidence:
        """An average's is about the sum of the measure less `centre` (B,) for each row."""
        terms, measure = self.raked.clustered.error_terms(self.boxes, self.measure, centre), self.measure
        drawn = self.open_rows * np.maximum(1 - self.rows / self.raked.rows, 0)
        spread, own = self.count[1] - self.count[0], 0 * drawn
        if measure is not None:
            terms = terms._replace(one_row=self._one_row(terms, measure, centre))
            most = np.sqrt(terms.one_row) * self.count[1]
            spread = np.fmin((self.total[1] - self.total[0]) / terms.unit, most)
            own = self.shapes[measure].filters
        causes = {
            "dependence": terms.dependence,
            "bins": terms.within_bins * sum(self.cuts.values()),
            "chance": terms.one_row * (np.minimum(drawn, spread / 4) if measure is None else drawn),
            "shape": terms.one_row * drawn**2 * (self.every.filters - own + (measure is not None) > 1),
            "bounds": spread**2,
            "one row": terms.one_row / 4,
            "cliff": terms.one_row * self.cliff**2,
            "moved": (self._moved(aggregate) / terms.unit) ** 2,
        }
        traits = self._traits | {name: np.full(len(drawn), float(name == aggregate)) for name in AGGREGATES}
        traits["spread"] = np.log1p(spread**2 / (terms.one_row + TINY)) / 8 - 1
        traits["avg rows"] = traits["avg"] * traits["rows"]
        traits["own sum"], traits["own avg"] = own * traits["sum"], own * traits["avg"]
        by_trait = np.array([traits[name] for name in TRAITS], dtype=float)
        return Evidence(np.array([causes[name] for name in CAUSES]), by_trait, self._column_traits, terms)

    @property
    def ageing(self) -> Floats:
        """(B,) how far each box relies on detail that updates blur, from 0 to 1.

        An update is calibrated on its own batch, whose days the model still knows better than earlier ones.
        """
        return np.asarray(self.raked.part.stale * self._traits["fine"] * (self.every.filters > 1))

    def _cliff(self) -> Floats:
        """(B,) the rows that are misplaced under cliffs, which soft bins show and firm ones may hide."""
        clustered, located = self.raked.clustered, self.located
        is_firm = clustered.soft.isdisjoint(located.bin_ranges)
        bin_ranges = located.bin_ranges if is_firm else clustered.bin_ranges(located.every)
        shares = (
            located.per_box(j, under_cliffs(bin_range) / (bin_range.rows + TINY)) * (self.cuts[j] > 0)
            for j, bin_range in bin_ranges.items()
        )
        return np.asarray(self.rows * sum(shares))

    def _moved(self, aggregate: str) -> Floats:
        """(B,) how far totals have moved the density's estimate. An average's is times the rows."""
        rows, total = self.unscaled
        if aggregate == "avg":
            return np.where(rows > 0, self.estimated_total - total * (self.rows / rows), 0.0)
        return np.asarray(self.rows - rows if aggregate == "count" else self.estimated_total - total)

    def _one_row(self, terms: ErrorTerms, measure: int, centre: Floats) -> Floats:
        """Where the density expects no row in the measure's range, its ends say more than its moments."""
        bin_range = self.located.bin_ranges[measure]
        ends = (self.located.per_box(measure, np.array(bin_range.extremes)) - centre) / terms.unit
        is_empty = (self.located.per_box(measure, bin_range.rows) < 1) & (ends[0] <= ends[1])
        return np.where(is_empty, (ends**2).mean(axis=0), terms.one_row)

    def worst_error(self, centre: Floats) -> Floats:
        """(B,) that the bounds allow: of the count, or of the sum less `centre` for each row."""
        rows, total = self.count[1] - self.count[0], self.total[1] - self.total[0]
        return np.asarray(rows if self.measure is None else total + np.abs(centre) * rows)

    def _shared_traits(self) -> dict[str, Floats]:
        raked, located, rows, every = self.raked, self.located, self.rows, self.every
        shares = [located.per_box(j, own.rows / raked.rows) for j, own in located.bin_ranges.items()]
        lift = np.log((rows + 1) / (raked.rows * np.prod(shares, axis=0) + 1))  # over independent columns
        only = 1.0 * (every.filters == 1)
        return {
            "any": np.ones(len(rows)),
            "rows": np.log1p(rows) / 4 - 1,
            "many": np.maximum(np.log1p(rows) / 4 - 1.5, 0),
            "level": self._level(),
            "spare": np.log1p(np.maximum(self.count[1] - self.count[0], 0)) / 4 - 1,
            "scaling": np.log((rows + 0.1) / (np.maximum(self.unscaled[0], 0) + 0.1)).clip(-3, 3),
            "open": np.log((self.open_rows + 1) / (rows + 1)) / 2,
            "above": lift.clip(0, 4) / 2,
            "below": -lift.clip(-4, 0) / 2,
            "ties": 2 * self._strongest_tie(),
            "filters": np.minimum(every.filters, 5) - 2,
            "groups": 1.0 * (every.number == 0),
            "several": 1.0 * (every.filters > 1),
            "fine": np.max([shape.fine for shape in self.shapes.values()], axis=0),
            **{name: np.minimum(getattr(every, name), 3) for name in ("narrow", "point", "value", "tail")},
            **{f"only {name}": only * getattr(every, name) for name in ("narrow", "value", "tail")},
        }

    def _level(self) -> Floats:
        """(B,) the measure's mean in each box against its mean without the other filters."""
        if self.measure is None:
            return np.zeros(len(self.rows))
        bin_range = self.located.bin_ranges[self.measure]
        usual = self.located.per_box(self.measure, bin_range.total / bin_range.rows)
        level = np.nan_to_num(np.log(self.estimated_total / self.rows / usual)).clip(-2, 2)
        return np.asarray(level * self.rows / (self.rows + RESIDUE))

    def _traits_of(self, column: int) -> Floats:
        shape, cut = self.shapes[column], self.cuts[column]
        traits = shape._asdict() | {"cut": cut, "cut value": cut * shape.value, "cut tail": cut * shape.tail}
        traits["measure"] = np.full(len(cut), float(column == self.measure))
        return np.array([traits[name] for _, name in COLUMN_TRAITS])

    def _strongest_tie(self) -> Floats:
        """(B,) between any two of the columns that filter, and the measure."""
        involved = {j: (shape.filters > 0) | (j == self.measure) for j, shape in self.shapes.items()}
        found = np.zeros(len(self.rows))
        for (i, j), tie in self.raked.part.subclusters.ties.items():
            if i in involved and j in involved:
                found = np.maximum(found, tie * (involved[i] & involved[j]))
        return found


def most_unlisted_rows(part: Part, located: LocatedBoxes) -> Floats:
    """(B,) the most rows that the labels which each box names, and the part does not know, may well have."""
    found = np.zeros(len(located))
    for j, choices in located.every.columns.items():
        if not isinstance(choices, Choices) or not (rows := part.unlisted_rows(j)):
            continue
        marginal, known = firm_marginal(part.marginals[j]), set().union(*part.labels(j))
        listed = [place for place, label in enumerate(marginal.labels) if label is not None]
        rarest = np.quantile(marginal.count[listed], RAREST, method="higher") if listed else rows
        # Updates list a label only if it comes at twice the rate of the rarest.
        usual, stands_for = max(rarest * (1 + part.stale), rows / marginal.unlisted), part.rows / SAMPLED_ROWS
        most = usual + 3 * (np.sqrt(usual * stands_for) + stands_for)
        # A label that would take much of the room goes unlisted, however common it is.
        too_long = sum(len(label.encode()) for label in marginal.labels if label) / 4
        labels = choices.label
        each = [0 if label in known else rows if len(label.encode()) > too_long else most for label in labels]
        found += located.per_box(j, np.minimum(np.bincount(choices.box, each, len(choices.null)), rows))
    return found
