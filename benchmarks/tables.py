"""The automatic estimator and the classifier beside mclust and scikit-learn, on labelled tables.

Run as `python -m benchmarks.tables {clusters,classes,few_labels,gates} FOLDER`. Each CSV file in
the folder has numeric columns, a `label`, and except for `gates` a `fold`. No clustering sees the
labels. The peers' figures are read from the folder's peers.csv if it has one, and are otherwise
measured.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.peers import PeerUnavailable, r_mclust

# A column with more than this share of its cells at its minimum has a floor there.
FLOOR_SHARE = 0.01
SMALLEST_PROBABILITY = 1e-15
LABELLED_EVERY = 8
MOST_COMPONENTS = 9  # mclust's default


def read(path):
    """Return standardised rows, their labels as numbers, and their folds."""
    data = pd.read_csv(path)
    labels, folds = pd.factorize(data.pop("label"))[0], data.pop("fold").to_numpy()
    return ((data - data.mean()) / data.std(ddof=0)).to_numpy(), labels, folds


def automatic(X, n_clusters=None, **options):
    return st.AutoSkewTMixture(n_clusters, random_state=0, progressbar=False, **options).fit(X)


def normal(X, n_clusters=None):
    counts = [n_clusters] if n_clusters else range(1, MOST_COMPONENTS + 1)
    fits = (GaussianMixture(g, tol=1e-5, n_init=3, random_state=0).fit(X) for g in counts)
    return min(fits, key=lambda fit: fit.bic(X))


def clustering(fit, X, labels, folds):
    held_out = sum(fit(X[folds != k]).score_samples(X[folds == k]).sum() for k in set(folds))
    return {
        "score": held_out / len(X),
        "ari_free": adjusted_rand_score(labels, fit(X).predict(X)),
        "ari_given": adjusted_rand_score(labels, fit(X, labels.max() + 1).predict(X)),
    }


def named(peer, figures):
    return {f"{peer}_{name}": value for name, value in figures.items()}


def mclust(task, *table):
    try:
        return named("mclust", r_mclust(task, *table))
    except PeerUnavailable as reason:
        print(reason)
        return {}


def clusters(path, with_peers):
    X, *_ = table = read(path)
    found, start = clustering(automatic, *table), time.process_time()
    fit = automatic(X)
    found |= {"seconds": time.process_time() - start, "clusters": fit.n_clusters_}
    if with_peers:
        found |= named("sklearn", clustering(normal, *table)) | mclust("clusters", *table)
    return found


def classes(path, with_peers):
    X, labels, folds = table = read(path)
    shares = np.empty((len(X), labels.max() + 1))
    for k in set(folds):
        fit = st.SkewTClassifier(random_state=0).fit(X[folds != k], labels[folds != k])
        shares[folds == k] = fit.predict_proba(X[folds == k])
    true = shares[np.arange(len(X)), labels].clip(SMALLEST_PROBABILITY)
    found = {"error": np.mean(shares.argmax(1) != labels), "log_loss": -np.log(true).mean()}
    return found | (mclust("classes", *table) if with_peers else {})


def few_labels(path, with_peers):
    """Return the shares of the unlabelled rows that are named rightly, given every eighth label."""
    X, truth, _ = read(path)
    known = np.arange(len(X)) % LABELLED_EVERY == 0
    steered = st.AutoSkewTMixture(random_state=0, progressbar=False)
    steered.fit(X, labels=np.where(known, truth, -1))
    classifier = st.SkewTClassifier(random_state=0).fit(X[known], truth[known])
    return {
        "automatic": np.mean(steered.label_names_[steered.predict(X[~known])] == truth[~known]),
        "classifier": classifier.score(X[~known], truth[~known]),
    }


def f_measure(gates, found):
    """FlowCAP's: the mean over cells of their gate's best F1 with any cluster."""
    both = pd.crosstab(gates, found).to_numpy()
    f1 = 2 * both / np.add.outer(both.sum(1), both.sum(0))
    return np.average(f1.max(1), weights=both.sum(1))


def gates(path, with_peers):
    data = pd.read_csv(path)
    labels, X = data.pop("label").astype(str).to_numpy(), data.to_numpy(float)
    gated, lowest = labels != "0", X.min(0)  # a label of 0 is no gate
    lower = np.where(np.equal(X, lowest).mean(0) > FLOOR_SHARE, lowest, -np.inf)
    count, start = len(set(labels[gated])), time.process_time()
    found = automatic(X, count, lower=lower).predict(X[gated])
    figures = {"f": f_measure(labels[gated], found), "seconds": time.process_time() - start}
    if with_peers:
        Z = (X - X.mean(0)) / X.std(0)
        figures["sklearn_f"] = f_measure(labels[gated], normal(Z, count).predict(Z[gated]))
    return figures


def main():
    tasks = {task.__name__: task for task in (clusters, classes, few_labels, gates)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--measure-peers", action="store_true", help="ignore peers.csv")
    options = parser.parse_args()
    stored = options.folder / "peers.csv"
    paths = sorted(set(options.folder.glob("*.csv*")) - {stored})
    if not paths:
        parser.error(f"{options.folder} holds no CSV file")
    with_peers = options.measure_peers or not stored.exists()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        rows = {path.name.split(".")[0]: tasks[options.task](path, with_peers) for path in paths}
    found = pd.DataFrame(rows).T
    if not with_peers:
        peers = pd.read_csv(stored, index_col="table")
        found = found.join(peers[[name for name in peers if name.split("_", 1)[1] in found]])
    if options.task == "clusters":
        found["gain"] = found.score - found.filter(like="_score").max(axis=1)
    print(pd.concat([found, found.agg(["mean", "median"])]).round(3).to_string())


if __name__ == "__main__":
    main()
