"""The patent's claim: finding K by growth costs at most about twice a fit that is told K.

Both fits use the same EM code on the same rows, and end by the same rule: steps on every row until
the log likelihood per row moves by less than 0.001. The fit at known K starts from greedy k-means++
seeds, as scikit-learn's does. `likelihood_gain` shows whether the two reach equally good models.
"""

import time

import numpy as np

from duckcube.gaussian.em import Mixture, converge, summarise
from duckcube.gaussian.grow import grow_gaussians
from duckcube.gaussian.points import Points


def gaussians(rows: int, columns: int, clusters: int, seed: int) -> Points:
    rng = np.random.default_rng(seed)
    means = rng.uniform(-25, 25, (clusters, columns))
    deviations = rng.uniform(0.5, 2, (clusters, columns))
    cluster = rng.integers(clusters, size=rows)
    values = rng.normal(means[cluster], deviations[cluster])
    return Points(values, np.empty((rows, 0), dtype=int), ())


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


def fit_gaussians(points: Points, clusters: int, seed: int) -> tuple[Mixture, float]:
    start = Mixture.start(points, "diagonal")
    points = start.units.standardise(points)
    nearest = kmeans_plus_plus(points.values, clusters, np.random.default_rng(seed))
    return converge(summarise(start, points, nearest)[0], points)


def grow_to_convergence(points: Points, seed: int) -> tuple[Mixture, float]:
    mixture = grow_gaussians(points, most_clusters=1000, seed=seed)[0]
    return converge(mixture, mixture.units.standardise(points))


def measure(rows: int = 300_000, columns: int = 4, clusters: int = 16, tables: int = 5) -> dict[str, float]:
    """Means over several tables. `ratio` is the time to grow over the time at known K."""
    results = []
    for seed in range(tables):
        points = gaussians(rows, columns, clusters, seed)
        began = time.perf_counter()
        _, known_score = fit_gaussians(points, clusters, seed)
        between = time.perf_counter()
        grown, grown_score = grow_to_convergence(points, seed)
        results.append(
            (between - began, time.perf_counter() - between, len(grown), grown_score - known_score)
        )
    known, growth, found, gain = np.mean(results, axis=0).tolist()
    return {
        "ratio": growth / known,
        "known_k_seconds": known,
        "growth_seconds": growth,
        "true_clusters": float(clusters),
        "found_clusters": found,
        "likelihood_gain": gain,
    }
