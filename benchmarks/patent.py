"""The patent's claims, on mixtures of Gaussians with diagonal covariances, as it describes them."""

import numpy as np
import pyarrow as pa

import duckcube
from benchmarks.common import connect, seconds
from duckcube.gaussian.em import Mixture, converge, summarise
from duckcube.gaussian.grow import grow_gaussians
from duckcube.gaussian.points import Points

ROWS, TABLES = 300_000, 5
# Gaussians, columns, and how far their means lie from 0. Their deviations are from 0.5 to 2.
MIXTURES = {
    "4 apart": (4, 4, 25),
    "16 apart": (16, 4, 25),
    "64 apart": (64, 4, 25),
    "200 apart": (200, 4, 40),
    "16 in ten columns": (16, 10, 10),
    "16 that overlap": (16, 4, 5),
    "8 that overlap in two columns": (8, 2, 8),
}


def mixture(name, rows=ROWS, seed=0):
    rng, (clusters, columns, spread) = np.random.default_rng(seed), MIXTURES[name]
    means, deviations = (
        rng.uniform(-spread, spread, (clusters, columns)),
        rng.uniform(0.5, 2, (clusters, columns)),
    )
    cluster = rng.integers(clusters, size=rows)
    return rng.normal(means[cluster], deviations[cluster])


def as_table(values):
    return pa.table({f"x{j}": column for j, column in enumerate(values.T)})


def kmeans_plus_plus(values: np.ndarray, clusters: int, rng: np.random.Generator) -> np.ndarray:
    """(N,) each row's nearest seed."""
    norms = (values**2).sum(axis=1)
    nearest, distance = np.zeros(len(values), dtype=int), np.full(len(values), np.inf)
    for k in range(clusters):
        odds = distance / distance.sum() if k else None
        tried = rng.choice(len(values), 2 + int(np.log(clusters)), p=odds)
        distances = np.maximum(norms[tried, None] - 2 * values[tried] @ values.T + norms, 0)
        best = distances[np.minimum(distances, distance).sum(axis=1).argmin()]
        nearest[best < distance] = k
        distance = np.minimum(distance, best)
    return nearest


def fit_at_known_k(points, clusters, seed):
    """As scikit-learn does: greedy k-means++, then EM until a step gains less than 0.001 for each row."""
    start = Mixture.start(points, "diagonal")
    points = start.units.standardise(points)
    nearest = kmeans_plus_plus(points.values, clusters, np.random.default_rng(seed))
    return converge(summarise(start, points, nearest)[0], points)[0]


def finding_k(name):
    """Growth against a fit that is told K, with the same EM on the same rows. Means over several tables."""
    results = []
    for seed in range(TABLES):
        points, fits = Points(mixture(name, seed=seed), np.empty((ROWS, 0), dtype=int), ()), []
        told = seconds(lambda p=points, s=seed, f=fits: f.append(fit_at_known_k(p, MIXTURES[name][0], s)))
        growth = seconds(lambda p=points, f=fits: f.append(grow_gaussians(p, most_clusters=1000)[0]))
        scores = [converge(fit, fit.units.standardise(points), most_steps=1)[1] for fit in fits]
        results.append((told, growth, len(fits[1]), scores[1] - scores[0]))
    told, growth, found, gain = np.mean(results, axis=0)
    return {
        f"{name}: K found": found,
        f"{name}: time / a fit that is told K": growth / told,
        f"{name}: log likelihood gained for each row": gain,
    }


def errors(name, argument, values, others=""):
    """cube_check's median COUNT error, and a sample's of the same bytes, as one argument varies."""
    con, figures = connect(), {}
    con.from_arrow(as_table(mixture(name))).create("t")
    for value in values:
        fit = f"cube_fit('t', method := 'gaussian', totals := [], {argument} := {value}{others})"
        con.execute(f"CREATE OR REPLACE TABLE m AS FROM {fit}")
        found = con.execute(
            "SELECT 100 * median_error, 100 * sample_median_error, clusters, outliers "
            "FROM cube_check('m', 't'), cube_info('m') WHERE aggregate = 'count'"
        ).fetchone()
        kinds = ("error, %", "a sample's, %", "clusters", "outliers")
        figures |= {
            f"{name}, {argument} {value}: {kind}": each for kind, each in zip(kinds, found, strict=True)
        }
    return figures


def time_against_rows():
    figures = {}
    for millions in (2, 8, 32):
        table = as_table(mixture("16 apart", millions * 10**6))
        for how, data in (("two scans", table), ("one scan", table.to_reader(max_chunksize=100_000))):
            took = seconds(lambda data=data: duckcube.fit(data, method="gaussian", progress=False))
            figures[f"{millions}M rows, {how}: seconds"] = took
            figures[f"{millions}M rows, {how}: time / that of 2M"] = (
                took / figures[f"2M rows, {how}: seconds"]
            )
    return figures


def measure():
    figures = {key: value for name in MIXTURES for key, value in finding_k(name).items()}
    figures |= errors("16 apart", "clusters", (1, 2, 4, 8, 16, 32), ", outliers := 0")
    figures |= errors("200 apart", "budget", ("'10KB'", "'16KB'", "'32KB'", "'256KB'", "'2MB'"))
    return figures | time_against_rows()
