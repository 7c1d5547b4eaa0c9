"""What each rule of the automatic search earns: every table is fitted with one rule switched off.

    python -m benchmarks.ablation FOLDER [FOLDER ...] [--rules NAME ...] [--most-rows N]

A folder holds CSV files with a `label` column, in which 0 marks a row that has no label.
A few simulated tables are added. Each fit sees two thirds of a table, and is judged on the rest.
"""

import argparse
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.report import table
from pymc_skewt.model.clusters import merging
from pymc_skewt.search.automatic import election
from pymc_skewt.search.automatic.models import ModelSearch
from pymc_skewt.search.partitions import fragments
from pymc_skewt.search.tuning import TUNING


def nothing(*_):
    pass


def no_pairs(groups):
    return np.zeros_like(groups.pairs)


def best_by_score(search, n_clusters):
    return search.best(n_clusters)


def uncompressed(*arguments):
    return fragments.Points(*arguments)


# What to replace, and by what.
RULES = {
    "merges": (ModelSearch, "_merge", nothing),
    "splits": (ModelSearch, "_split", nothing),
    "other shapes": (ModelSearch, "reshape", nothing),
    "one skewed component a cluster": (ModelSearch, "_simplify", nothing),
    "further directions of skew": (ModelSearch, "_widen", nothing),
    "more proposals on small tables": (TUNING, "most_proposals", 1),
    "pulling far cells in": (fragments.Points, "compressed", uncompressed),
    "emphasis on separating columns": (TUNING, "most_emphasis", 1.0),
    "floors under crowded ends": (TUNING, "crowded_floor", 0.0),
    "blurring crowded ends": (TUNING, "crowded_blur", 0.0),
    "choosing by crisp clusters": (election, "elect", best_by_score),
    "merging strays": (merging, "_strays", no_pairs),
    "merging by overlap": (merging, "_overlapping", no_pairs),
    "merging what is surely one mode": (merging, "_surely_one_mode", no_pairs),
}


def simulated():
    rng = np.random.default_rng(0)
    labels = rng.integers(3, size=1500)
    groups = rng.normal(size=(1500, 6)) + 5 * np.eye(6)[labels]
    yield "clipped", np.maximum(groups, 0), labels
    yield "skewed", rng.gamma(2, size=(1500, 3)) + 7 * np.eye(3)[labels], labels
    strays = 10 ** rng.uniform(1, 2, (1500, 1)) * (rng.random((1500, 1)) < 0.02)
    yield "strays", groups + strays * rng.normal(size=groups.shape), labels


def read(folders, most_rows):
    for path in sorted(path for folder in folders for path in folder.glob("*.csv*")):
        data = pd.read_csv(path).drop(columns="fold", errors="ignore")
        if "label" in data:
            data = data.sample(min(len(data), most_rows), random_state=0)
            labels = data.pop("label").astype(str).to_numpy()
            yield path.name.split(".")[0], data.to_numpy(float), labels


def judge(X, labels):
    """Return the held-out score, the index with the number free and given, and the seconds."""
    train, test = np.arange(len(X)) % 3 > 0, np.arange(len(X)) % 3 == 0
    known = test & (labels != "0")
    start = time.process_time()
    free, given = (
        st.AutoSkewTMixture(count, random_state=0, progressbar=False).fit(X[train])
        for count in (None, len(set(labels[labels != "0"])))
    )
    indices = [adjusted_rand_score(labels[known], fit.predict(X[known])) for fit in (free, given)]
    return free.score(X[test]), *indices, time.process_time() - start


def measure(tables, rule=None):
    with ExitStack() as stack:
        if rule is not None:
            stack.enter_context(patch.object(*RULES[rule]))
        results = {name: judge(X, labels) for name, X, labels in tables}
    return pd.DataFrame(results, ["score", "free", "given", "seconds"]).T


def row(rule, tables, whole):
    without = measure(tables, rule)
    earned = (whole - without).drop(columns="seconds")
    cells = [
        f"{earned[k].mean():+.3f} ({earned[k].max():.2f} on {earned[k].idxmax()})" for k in earned
    ]
    return [rule, *cells, f"{whole.seconds.sum() / without.seconds.sum():.2f}"]


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.ablation",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--most-rows", type=int, default=15_000)
    options = parser.parse_args()
    tables = [*read(options.folders, options.most_rows), *simulated()]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        judge(*tables[0][1:])  # compiles
        whole = measure(tables)
        table(
            f"What each rule earns on {len(tables)} tables: the mean, and the most on any.",
            ["Rule", "Held-out score", "ARI, number free", "ARI, number given", "Time with it"],
            (row(rule, tables, whole) for rule in options.rules),
        )


if __name__ == "__main__":
    main()
