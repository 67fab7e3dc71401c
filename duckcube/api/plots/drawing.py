"""Bars, histograms, lines and heat maps, with the model's own clusters and outliers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, colors, pyplot, ticker
from matplotlib.axes import Axes

from duckcube.api.plots.scales import PLAIN_TEXT, LabelScale, OrderedScale, Scale, nothing_in, ordered_scale
from duckcube.ask.crosstab import crosstab
from duckcube.ask.dimensions import Dimension
from duckcube.ask.model import Model
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.boxes import Boxes, Choices
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, from_text, to_numbers
from duckcube.values.rows import Rows
from duckcube.values.text import printable

MOST_LABELS = 24
LEAST_AVERAGED = 0.5  # rows; with fewer, a bucket is likelier empty than not

# About how many buckets, set by eye: a year has weekly bars and a daily line.
BARS, POINTS, CELLS = 100, 200, (90, 60)
HAZE = 0.1  # rows in a cell, under which it shows the model's blur rather than data
BLUE, GREY, INK = "#2b6cb0", "#4a5568", "#1a202c"
SHADES = colors.ListedColormap(colormaps["Blues"](np.linspace(0.06, 1, 48)))
ORANGE, RED = "#f6ad55", "#c53030"


class PlotFigures(NamedTuple):
    """Arrays with an axis for each column. An average of no rows is NaN."""

    rows: Floats
    estimate: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class PlotQuestion:
    model: Model
    boxes: Boxes
    aggregate: str
    measure: int | None

    @property
    def name(self) -> str:
        if self.measure is None:
            return "rows"
        measure = printable(self.model.columns[self.measure].name)
        return f"{measure}, {'total' if self.aggregate == 'sum' else 'average'}"

    def figures(self, groups: Sequence[Dimension], bounded: bool = False) -> PlotFigures:
        """Without each column's last group, of NULLs. Unless `bounded`, `low` and `high` are the estimate."""
        measures = [] if self.measure is None else [self.measure]
        # A bucket that seems empty has an interval too, if it may not be.
        indices, found = crosstab(self.model, groups, self.boxes, measures, bounded, 0 if bounded else 1e-9)
        is_average, shown = self.aggregate == "avg", found[("count", "sum", "avg").index(self.aggregate)]
        missing = np.nan if is_average else 0.0
        table = np.full([4, *(len(each.selection.null) for each in groups)], missing)
        table[0] = 0
        table[0][indices] = found[0][0] if bounded else found[0]
        for own, figures in zip(table[1:], shown[:3] if bounded else [shown] * 3, strict=True):
            own[indices] = figures.filled(missing)
        if is_average:
            table[1:, table[0] < LEAST_AVERAGED] = np.nan
        table[1:][np.isinf(table[1:])] = np.nan
        return PlotFigures(*table[(slice(None), *(slice(len(each.names)) for each in groups))])

    def label_scale(self, position: int) -> LabelScale:
        """Those with the largest sums, or else the most rows. Text goes by its figure, and ids ascend."""
        column, labels = self.model.columns[position], sorted(self.model.schema.labels[position])
        if not labels:
            raise nothing_in(column)
        found = self.figures([_groups_of(position, labels)])
        sizes = np.abs(found.estimate) if self.aggregate == "sum" else found.rows
        largest = np.argsort(-sizes, kind="stable")
        shown = largest[found.rows[largest] > 0][:MOST_LABELS] if found.rows.any() else largest[:1]
        order = (
            from_text(column, [labels[i] for i in shown]) if column.categorical else -found.estimate[shown]
        )
        return LabelScale(
            column, _groups_of(position, [labels[i] for i in shown[np.argsort(order, kind="stable")]])
        )


def _groups_of(position: int, labels: list[str]) -> Dimension:
    """The last group takes every other row, since a cross-tab's groups are made to add up to its total."""
    box, is_rest = (
        np.minimum(np.arange(2 * len(labels)), len(labels)),
        np.arange(len(labels) + 1) == len(labels),
    )
    return Dimension(position, Choices(box, labels * 2, is_rest, is_rest), labels)


def draw(
    model: Model,
    names: Sequence[str],
    boxes: Boxes,
    ax: Axes | None,
    measures: Mapping[str, str | None],
    bucket: Any,
    clusters: bool,
    outliers: bool,
) -> Axes:
    question, is_map = _question(model, boxes, measures), len(names) == 2
    if (clusters or outliers) and (boxes.columns or not is_map):
        raise CubeError("Clusters and outliers are marked on a heat map of all rows. Pass y, and no ranges.")
    scales = _scales(question, names, bucket)
    found = question.figures([scale.groups for scale in scales], bounded=not is_map)
    if ax is None:
        ax = pyplot.subplots(figsize=(8, 4.8 if is_map else 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if is_map:
        _heat_map(ax, question, scales[0], scales[1], found)
        for mark in [mark_outliers] * outliers + [mark_clusters] * clusters:
            mark(ax, model.parts, scales)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(
                loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0, handletextpad=0
            )
    else:
        if isinstance(scales[0], LabelScale):
            _bars(ax, question, scales[0], found)
        else:
            (_line if _is_line(question, scales[0].groups.column) else _histogram)(
                ax, question, scales[0], found
            )
        ax.set_title(
            "exact" if _is_exact(found) else "with 95% intervals", loc="right", fontsize="medium", color=GREY
        )
    rows = float(model.count(boxes)[0])
    hidden = f", {rows - found.rows.sum():,.0f} not shown" if rows - found.rows.sum() >= 1 else ""
    ax.set_title(f"{rows:,.0f} rows{hidden}", loc="left", fontsize="medium", color=GREY)
    return ax


def _question(model: Model, boxes: Boxes, measures: Mapping[str, str | None]) -> PlotQuestion:
    asked = [
        (aggregate, model.schema.measure(name)) for aggregate, name in measures.items() if name is not None
    ]
    if len(asked) > 1:
        raise CubeError("A plot shows one figure. Pass sum or avg, not both.")
    return PlotQuestion(model, boxes, *(asked[0] if asked else ("count", None)))


def _scales(question: PlotQuestion, names: Sequence[str], bucket: Any) -> list[Scale]:
    model = question.model
    positions = [model.schema.position(str(name)) for name in names]
    if len(set(positions)) < len(positions):
        raise CubeError("x and y are the same column. Leave y out to see its distribution.")
    if bucket is not None and model.columns[positions[0]].is_label:
        raise CubeError(f"Column {names[0]!r} holds labels, which have no buckets. Leave out bucket.")
    is_series = question.measure is not None and model.columns[positions[0]].is_temporal
    sizes = CELLS if len(positions) == 2 else [POINTS if is_series else BARS]
    return [
        question.label_scale(j)
        if model.columns[j].is_label
        else ordered_scale(model, j, question.boxes, about, own)
        for j, about, own in zip(positions, sizes, [bucket, None], strict=False)
    ]


def _is_line(question: PlotQuestion, position: int) -> bool:
    return question.aggregate == "avg" or (
        question.aggregate == "sum" and question.model.columns[position].is_temporal
    )


def _is_exact(found: PlotFigures) -> bool:
    return np.allclose(found.low, found.high, rtol=1e-9, atol=0, equal_nan=True)


def _bars(ax: Axes, question: PlotQuestion, scale: LabelScale, found: PlotFigures) -> None:
    places = np.arange(len(found.rows))
    ax.barh(places, found.estimate, color=BLUE)
    if not _is_exact(found):
        ax.hlines(places, found.low, found.high, color=INK, linewidth=1.2)
    ax.margins(y=0.01)
    scale.mark(ax.yaxis)
    ax.set_xlabel(question.name, **PLAIN_TEXT)
    ax.xaxis.set_major_formatter(_short)


def _histogram(ax: Axes, question: PlotQuestion, scale: OrderedScale, found: PlotFigures) -> None:
    # Squeezed bars differ in width, and only a logarithm shows a long tail.
    heights, low, high = np.array(found[1:]) / (np.diff(scale.edges) if scale.squeeze else 1)
    ax.stairs(heights, scale.edges, fill=True, color=BLUE)
    scale.mark(ax.xaxis)
    if scale.squeeze and (heights > 0).any() and (heights >= 0).all():
        ax.set_yscale("log")
        filled = heights[(found.rows >= min(0.5, found.rows.max())) & (heights > 0)]
        ax.set_ylim(bottom=filled.min(initial=heights.max()) / 2, top=np.nanmax(high) * 1.5)
    if not _is_exact(found):
        ax.fill_between(
            scale.edges,
            np.append(low, 0),
            np.append(high, 0),
            step="post",
            color=INK,
            alpha=0.25,
            linewidth=0,
        )
    ax.set_xlim(*scale.edges[[0, -1]])
    ax.set_ylabel(f"{question.name} per {scale.bucket}", **PLAIN_TEXT)
    ax.yaxis.set_major_formatter(_short)


def _line(ax: Axes, question: PlotQuestion, scale: OrderedScale, found: PlotFigures) -> None:
    """In the next colour of the axes, so that several can share them."""
    is_drawn = np.pad(~np.isnan(found.estimate), 1)
    is_dotted = (~is_drawn[:-2] & ~is_drawn[2:]) | (len(found.rows) < 40)  # a line needs two neighbours
    (line,) = ax.plot(scale.places, found.estimate, linewidth=1.3, marker=".", markevery=is_dotted.tolist())
    if not _is_exact(found):
        limits = ax.dataLim.frozen()
        ax.fill_between(scale.places, found.low, found.high, color=line.get_color(), alpha=0.2, linewidth=0)
        # A few very wide intervals run off the picture, rather than flatten the line.
        ax.dataLim.set(limits)
        reach = 2 * np.median(np.nan_to_num(found.high - found.low)[is_drawn[1:-1]])
        for end in (np.fmax(found.low, found.estimate - reach), np.fmin(found.high, found.estimate + reach)):
            ax.update_datalim(np.column_stack([scale.places, end]))
    scale.mark(ax.xaxis)
    ax.margins(x=0.01)
    if question.aggregate == "sum":
        ax.update_datalim([(scale.places[0], 0)])
    ax.set_ylabel(question.name + ("" if scale.squeeze else f" per {scale.bucket}"), **PLAIN_TEXT)
    ax.yaxis.set_major_formatter(_short)


def _heat_map(ax: Axes, question: PlotQuestion, x: Scale, y: Scale, found: PlotFigures) -> None:
    is_added = question.aggregate != "avg"
    shades = found.estimate / (np.outer(x.widths, y.widths) if is_added else 1)
    shades = np.ma.masked_where((found.rows < HAZE) | np.isnan(shades), shades)
    mesh = ax.pcolormesh(
        x.edges, y.edges, shades.T, rasterized=True, **_colouring(shades.compressed(), is_added)
    )
    bar = ax.figure.colorbar(mesh, ax=ax, format=ticker.FuncFormatter(_short), aspect=30, pad=0.02)
    bar.set_label(question.name + (" per cell" if is_added else ""), **PLAIN_TEXT)
    bar.minorticks_off()
    bar.ax.spines[:].set_visible(False)
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.set_xlim(*x.edges[[0, -1]])
    ax.set_ylim(*y.edges[[-1, 0] if isinstance(y, LabelScale) else [0, -1]])


def _colouring(shades: np.ndarray, is_added: bool) -> dict[str, Any]:
    """Logarithmic for totals that differ a hundredfold, and in two colours about 0 if both signs occur."""
    if not len(shades):
        return {"cmap": SHADES, "norm": colors.Normalize(0, 1)}
    low, high = np.quantile(shades, [0.01, 0.99])  # so that a few cells do not wash out the rest
    if low < 0 < high:
        return {"cmap": "RdBu", "norm": colors.CenteredNorm(halfrange=max(-low, high))}
    if not is_added:
        return {"cmap": SHADES, "norm": colors.Normalize(low, high)}
    if shades.max() > 100 * low > 0:
        return {"cmap": SHADES, "norm": colors.LogNorm(max(shades.max() / 1e5, low), shades.max(), clip=True)}
    return {"cmap": SHADES, "norm": colors.Normalize(min(shades.min(), 0), max(shades.max(), 0))}


def _short(number: float, _position: float | None) -> str:
    for size, letter in ((1e9, "B"), (1e6, "M"), (1e3, "k")):
        if 1e5 <= abs(number) < 1e15 and abs(number) >= size:
            return f"{number / size:,.9g}{letter}"
    return f"{number:z,.12g}"


def mark_outliers(ax: Axes, parts: Sequence[Part], scales: Sequence[Scale]) -> None:
    outliers = Rows.concat([part.outliers for part in parts])
    x, y = (scale.place(outliers.columns[scale.groups.column]) for scale in scales)
    ax.scatter(x, y, s=5, color=RED, linewidths=0, label="outliers")


def mark_clusters(ax: Axes, parts: Sequence[Part], scales: Sequence[Scale]) -> None:
    ordered = [scale for scale in scales if isinstance(scale, OrderedScale)]
    if len(ordered) < 2:
        raise CubeError("A cluster is drawn at its mean, and labels have none. Plot two ordered columns.")
    if clustered := [part for part in parts if part.clustered_rows]:
        x, y = (np.concatenate([_centres(part, scale) for part in clustered]) for scale in ordered)
        rows = np.concatenate([part.clusters.n for part in clustered])
        sizes = 8 + 110 * rows / rows.max()
        ax.scatter(x, y, s=sizes, facecolors=ORANGE, edgecolors="white", linewidths=0.6, label="clusters")


def _centres(part: Part, scale: OrderedScale) -> Floats:
    j, clusters = scale.groups.column, part.clusters
    means = clusters.means[:, j] + to_numbers(scale.column, as_keys([clusters.shifts[j]]))[0]
    return np.where(clusters.valued[:, j] > 0, scale.on_axis(means), np.nan)
