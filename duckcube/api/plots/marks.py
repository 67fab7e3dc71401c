"""The model's own clusters and outliers, on a heat map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from duckcube.api.plots.scales import OrderedScale, Scale
from duckcube.model.part import Part
from duckcube.values.arrays import Floats
from duckcube.values.errors import CubeError
from duckcube.values.keys import as_keys, to_numbers
from duckcube.values.rows import Rows

ORANGE, RED = "#f6ad55", "#c53030"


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
