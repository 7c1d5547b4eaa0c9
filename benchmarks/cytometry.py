"""The automatic fit beside FlowSOM, k-means and GaussianMixture, on many markers and populations.

Needs `pip install flowsom`. Times are CPU seconds on one thread, of a fit and its labels.

    python -m benchmarks.cytometry gated FOLDER    CSV files of markers and a `label`; 0 is ungated
    python -m benchmarks.cytometry study FOLDER    deepcytof's MultiCenter_16sample, pooled
    python -m benchmarks.cytometry million         simulated: 25 populations in 40 markers
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq, linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.report import number, table

POPULATIONS = 25
MARKERS = 40
RAREST = 0.001
BLOCK_ROWS = 20_000  # simulated at once, so that the peak of memory is the table itself


def ours(X, n_clusters, seed):
    return st.AutoSkewTMixture(n_clusters, random_state=seed, progressbar=False).fit_predict(X)


def flowsom(X, n_clusters, seed):
    from flowsom.models import FlowSOMEstimator

    return FlowSOMEstimator(n_clusters=n_clusters, seed=seed).fit_predict(X)


def kmeans(X, n_clusters, seed):
    return KMeans(n_clusters, random_state=seed).fit_predict(X)


def normal(X, n_clusters, seed):
    return GaussianMixture(n_clusters, random_state=seed).fit_predict(X)


METHODS = {"Ours": ours, "FlowSOM": flowsom, "k-means": kmeans, "GaussianMixture": normal}


def matched_f1(gates, clusters):
    """Weber and Robinson's: the mean F1 of the gates, matched one to one with clusters."""
    counts = pd.crosstab(gates, clusters).to_numpy()
    f1 = 2 * counts / np.add.outer(counts.sum(1), counts.sum(0))
    return f1[linear_sum_assignment(f1, maximize=True)].sum() / len(f1)


def timed(method, *arguments):
    start = time.process_time()
    clusters = np.asarray(method(*arguments))
    return clusters, time.process_time() - start


def gated_row(path, n_seeds):
    data = pd.read_csv(path)
    gates = data.pop("label").astype(str).to_numpy()
    gated = gates != "0"
    X = data.to_numpy(float)
    n_gates = len(set(gates[gated]))
    cells = [path.name.split(".")[0], f"{len(X):,} x {X.shape[1]}", n_gates]
    for method in METHODS.values():
        runs = [timed(method, X, n_gates, seed) for seed in range(n_seeds)]
        scores = [matched_f1(gates[gated], clusters[gated]) for clusters, _ in runs]
        seconds = np.median([seconds for _, seconds in runs])
        spread = f"{min(scores):.2f} to {max(scores):.2f}"
        cells.append(f"{np.mean(scores):.2f} ({spread}), {seconds:.1f} s")
    return cells


def simulate(n_rows, seed=0):
    """Return skew-t populations whose sizes fall geometrically, and each row's population."""
    rng = np.random.default_rng(seed)
    steps = np.arange(POPULATIONS)
    ratio = brentq(lambda ratio: 1 / (ratio**steps).sum() - RAREST, 1, 3)
    populations = rng.choice(POPULATIONS, n_rows, p=RAREST * ratio**steps)
    X = np.empty((n_rows, MARKERS))
    for k in range(POPULATIONS):
        center = 3.0 * (rng.random(MARKERS) < 0.3)
        root = 0.35 * (np.eye(MARKERS) + rng.normal(0, 0.5 / MARKERS**0.5, (MARKERS, MARKERS)))
        delta = rng.normal(0, 0.35, MARKERS)
        nu = rng.uniform(4, 10)
        members = np.flatnonzero(populations == k)
        for rows in np.array_split(members, 1 + len(members) // BLOCK_ROWS):
            noise = rng.normal(size=(len(rows), MARKERS)) @ root
            noise += np.abs(rng.normal(size=(len(rows), 1))) * delta
            X[rows] = center + noise / np.sqrt(rng.gamma(nu / 2, 2 / nu, (len(rows), 1)))
    return X, populations


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def million_rows(n_rows):
    X, populations = simulate(n_rows)
    before = peak_megabytes()
    clusters, seconds = timed(ours, X, None, 0)
    memory = f"{peak_megabytes() - before:.0f} MB"
    f1 = f"{matched_f1(populations, clusters):.3f}"
    yield ["Ours, number unknown", len(set(clusters)), f1, number(seconds), memory]
    for name in ("FlowSOM", "k-means"):
        clusters, seconds = timed(METHODS[name], X, POPULATIONS, 0)
        f1 = f"{matched_f1(populations, clusters):.3f}"
        yield [f"{name}, number given", len(set(clusters)), f1, number(seconds)]


def read_study(folder):
    """Return the cells of sampleN.csv as arcsinh(x / 5), and the gates of labelsN.csv."""
    numbers = range(1, len(list(folder.glob("sample*.csv"))) + 1)
    cells, gates = (
        pd.concat([pd.read_csv(folder / f"{name}{n}.csv", header=None) for n in numbers])
        for name in ("sample", "labels")
    )
    return np.arcsinh(cells.to_numpy(float) / 5), gates[0].to_numpy()


def study_rows(folder):
    """The ungated cells count as one more cluster to ask for, but not in the F1."""
    X, gates = read_study(folder)
    count = len(set(gates))

    def f1(clusters):
        return f"{matched_f1(gates[gates != 0], clusters[gates != 0]):.3f}"

    clusters, peer_seconds = timed(flowsom, X, count, 0)
    yield ["FlowSOM, number given", count, f1(clusters), number(peer_seconds), 1]
    for name, n_clusters in (("Ours, number given", count), ("Ours, number unknown", None)):
        fit = st.AutoSkewTMixture(n_clusters, random_state=0, progressbar=False)
        clusters, seconds = timed(fit.fit_predict, X)
        times = number(seconds), number(seconds / peer_seconds)
        yield [name, fit.n_clusters_, f1(clusters), *times, f"{fit.log_likelihood_ / len(X):.3f}"]
    modes = fit.regroup("modes")
    yield ["Its modes", modes.n_clusters_, f1(modes.predict(X))]


def compile_all():
    X, _ = simulate(2000)
    for method in METHODS.values():
        method(X, 3, 0)


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.cytometry",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    tasks = parser.add_subparsers(dest="task", required=True)
    gated = tasks.add_parser("gated")
    gated.add_argument("folder", type=Path)
    gated.add_argument("--seeds", type=int, default=5)
    tasks.add_parser("study").add_argument("folder", type=Path)
    tasks.add_parser("million").add_argument("--rows", type=int, default=10**6)
    options = parser.parse_args()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        compile_all()
        if options.task == "million":
            header = ["Method", "Clusters", "Matched F1", "Seconds", "Peak beyond the data"]
            table(f"{options.rows:,} simulated cells.", header, million_rows(options.rows))
            return
        if options.task == "study":
            header = ["Method", "Clusters", "Matched F1", "Seconds", "Over FlowSOM", "Score a row"]
            table("All cells of a study.", header, study_rows(options.folder))
            return
        paths = sorted(set(options.folder.glob("*.csv*")) - {options.folder / "peers.csv"})
        table(
            f"Matched F1 over {options.seeds} seeds, with the number of gates given.",
            ["File", "Size", "Gates", *METHODS],
            (gated_row(path, options.seeds) for path in paths),
        )


if __name__ == "__main__":
    main()
