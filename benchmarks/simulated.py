"""The automatic estimator on simulated mixtures, whose truth is known.

Run as `python -m benchmarks.simulated`.
"""

import itertools
import time
import warnings

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.mixture import GaussianMixture

from benchmarks.report import number, table
from benchmarks.tables import automatic

ROWS, NEW_ROWS = 500, 20_000
NORMAL_NU = 1e9


def mixture(g, p, rng, apart, skew=0.0, nu=NORMAL_NU, unevenness=0.3):
    """Return a function that draws rows. A component's root is I plus noise of that sd."""
    centers = np.zeros((g, p))
    while g > 1 and pdist(centers).min() < apart:
        centers = rng.normal(0, apart * g ** (1 / p), (g, p))
    roots, deltas = np.eye(p) + rng.normal(0, unevenness, (g, p, p)), rng.normal(size=(g, p))
    deltas *= skew / np.linalg.norm(deltas, axis=1, keepdims=True)
    weights = rng.dirichlet(np.full(g, 8))

    def draw(n):
        k = rng.choice(g, n, p=weights)
        rows = (roots[k] @ rng.normal(size=(n, p, 1)))[..., 0]
        rows += deltas[k] * np.abs(rng.normal(size=(n, 1)))
        return centers[k] + rows / np.sqrt(rng.gamma(nu / 2, 2 / nu, (n, 1)))

    return draw


def normal_row(columns, unevenness):
    rng, gains = np.random.default_rng(0), []
    for g, p, apart in itertools.product(range(1, 5), columns, (3, 6)):
        draw = mixture(g, p, rng, apart, unevenness=unevenness)
        X, new = draw(ROWS), draw(NEW_ROWS)
        peer = GaussianMixture(g, n_init=5, random_state=0).fit(X)
        gains.append(automatic(X).score(new) - peer.score(new))
    return [columns, unevenness, len(gains), f"{np.median(gains):.3f}", f"{min(gains):.3f}"]


def count_row(n):
    rng, cases = np.random.default_rng(n), list(itertools.product(range(1, 6), (2, 4), (4, 10)))
    found = [automatic(mixture(g, p, rng, 16, 3, nu)(n)).n_clusters_ == g for g, p, nu in cases]
    return [n, f"{sum(found)} of {len(found)}"]


def size_row(n, p):
    X, start = mixture(3, p, np.random.default_rng(0), 10, 3, 6)(n), time.process_time()
    return [f"{n:,} x {p}", automatic(X).n_clusters_, number(time.process_time() - start)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table(
        f"Held-out score less that of GaussianMixture with the true number, on {ROWS} normal rows.",
        ["Columns", "Unevenness", "Tables", "Median", "Worst"],
        itertools.starmap(normal_row, (((2, 3, 5), 0.3), ((2, 3, 5), 1), ((8, 10), 0.3))),
    )
    table(
        "Separated skew-t mixtures of 1 to 5 components.",
        ["Rows", "Right number of clusters"],
        map(count_row, (300, 2000)),
    )
    table(
        "Three skew-t clusters.",
        ["Size", "Clusters found", "CPU seconds"],
        itertools.starmap(size_row, ((10**6, 4), (600, 30))),
    )
