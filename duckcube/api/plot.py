"""Pictures of a model: one column's distribution, or two columns' density."""

from collections.abc import Sequence

import numpy as np

from duckcube.ask.boxes import Boxes
from duckcube.ask.crosstab import crosstab
from duckcube.ask.model import Model
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, to_numbers
from duckcube.values.rows import Rows

try:
    from matplotlib import colormaps, colors, pyplot
    from matplotlib.axes import Axes
except ImportError:
    raise CubeError(
        "Plotting needs matplotlib. In duckcube's checkout, run: pip install '.[plot]'."
    ) from None

from duckcube.api.plot_scale import LabelScale, OrderedScale, Scale, scale_of

BARS, CELLS = 100, (110, 70)
BLUE, ORANGE, RED, GREY = "#2b6cb0", "#f6ad55", "#c53030", "#4a5568"
SHADES = colors.ListedColormap(colormaps["Blues"](np.linspace(0.06, 1, 48)))
_NUMBERS = "{x:,.12g}"


def draw(model: Model, names: Sequence[str], boxes: Boxes, ax: Axes | None) -> Axes:
    positions = [model.schema.position(str(name)) for name in names]
    if len(set(positions)) < len(positions):
        raise CubeError("x and y are the same column. Leave y out to see its distribution.")
    buckets = CELLS if len(positions) == 2 else (BARS,)
    scales = [scale_of(model, j, boxes, most) for j, most in zip(positions, buckets, strict=True)]
    counts = _counts(model, scales, boxes)
    if ax is None:
        ax = pyplot.subplots(figsize=(8, 4.8 if len(scales) == 2 else 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    if len(scales) == 2:
        _density(ax, scales[0], scales[1], counts)
        if not boxes.columns:  # the marks stand for all the rows
            _marks(ax, [part for part in model.parts if part.clustered_rows], scales)
    elif isinstance(scales[0], LabelScale):
        _bars(ax, scales[0], counts)
    else:
        _histogram(ax, scales[0], counts)
    rows = float(model.count(boxes)[0])
    hidden = f", {rows - counts.sum():,.0f} not shown" if rows - counts.sum() >= 1 else ""
    ax.set_title(f"{rows:,.0f} rows{hidden}", loc="left", fontsize="medium", color=GREY)
    return ax


def _counts(model: Model, scales: Sequence[Scale], boxes: Boxes) -> Floats:
    indices, (found,) = crosstab(model, [scale.groups for scale in scales], boxes, [], False, 1e-9)
    counts = np.zeros([len(scale.groups.selection.null) for scale in scales])
    counts[indices] = found
    return counts[tuple(slice(len(scale.widths)) for scale in scales)]  # without the NULLs


def _bars(ax: Axes, scale: LabelScale, counts: Floats) -> None:
    ax.barh(np.arange(len(counts)), counts, color=BLUE)
    ax.margins(y=0.01)
    scale.mark(ax.yaxis)
    ax.set_xlabel("rows")
    ax.xaxis.set_major_formatter(_NUMBERS)


def _histogram(ax: Axes, scale: OrderedScale, counts: Floats) -> None:
    # Squeezed bars differ in width, and only a logarithm shows a long tail.
    heights = counts / np.diff(scale.edges) if scale.squeeze else counts
    ax.stairs(heights, scale.edges, fill=True, color=BLUE)
    scale.mark(ax.xaxis)
    if scale.squeeze and counts.any():
        ax.set_yscale("log")
        ax.set_ylim(bottom=heights[counts >= min(0.5, counts.max())].min() / 2)
    ax.set_xlim(*scale.edges[[0, -1]])
    ax.set_ylabel("rows per unit" if scale.squeeze else f"rows per {scale.bucket}")
    ax.yaxis.set_major_formatter(_NUMBERS)


def _density(ax: Axes, x: Scale, y: Scale, counts: Floats) -> None:
    density = counts / np.outer(x.widths, y.widths)
    top = max(float(density.max()), 10.0)
    # Under a tenth of a row is the model's haze rather than data.
    mesh = ax.pcolormesh(
        x.edges,
        y.edges,
        np.ma.masked_where(counts < 0.1, density).T,
        cmap=SHADES,
        norm=colors.LogNorm(max(top / 1e5, 0.3), top),
        rasterized=True,
    )
    bar = ax.figure.colorbar(mesh, ax=ax, label="rows per cell", format=_NUMBERS, aspect=30, pad=0.02)
    bar.minorticks_off()
    bar.ax.spines[:].set_visible(False)
    x.mark(ax.xaxis)
    y.mark(ax.yaxis)
    ax.set_xlim(*x.edges[[0, -1]])
    ax.set_ylim(*y.edges[[-1, 0] if isinstance(y, LabelScale) else [0, -1]])


def _marks(ax: Axes, parts: Sequence[Part], scales: Sequence[Scale]) -> None:
    if not parts:
        return
    outliers = Rows.concat([part.outliers for part in parts])
    if len(outliers):
        x, y = (scale.place(outliers.columns[scale.groups.column]) for scale in scales)
        ax.scatter(x, y, s=5, color=RED, linewidths=0, label="outliers")
    ordered = [scale for scale in scales if isinstance(scale, OrderedScale)]
    if len(ordered) == 2:  # labels have no mean
        x, y = (np.concatenate([_centres(part, scale) for part in parts]) for scale in ordered)
        rows = np.concatenate([part.clusters.n for part in parts])
        sizes = 8 + 110 * rows / rows.max()
        ax.scatter(x, y, s=sizes, facecolors=ORANGE, edgecolors="white", linewidths=0.6, label="clusters")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0, handletextpad=0
        )


def _centres(part: Part, scale: OrderedScale) -> Floats:
    j, clusters = scale.groups.column, part.clusters
    means = clusters.means[:, j] + to_numbers(scale.column, as_keys([clusters.shifts[j]]))[0]
    return np.where(clusters.valued[:, j] > 0, scale.on_axis(means), np.nan)
