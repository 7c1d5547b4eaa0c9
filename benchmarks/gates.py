"""How well one sample's gates are carried to the others: our classifier beside a random forest.

    python -m benchmarks.gates FOLDER

Each CSV file is a study, with markers, a `sample` and a `label`, of which 0 means ungated. Columns
named `condition` and `batch` are left out. Times are CPU seconds on one thread.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import f1_score
from threadpoolctl import threadpool_limits

import pymc_skewt as st
from benchmarks.report import table, timed

NOT_MARKERS = ["label", "sample", "condition", "batch"]
UNGATED = "0"
METHODS = {
    "SkewTClassifier": partial(st.SkewTClassifier, random_state=0, progressbar=False),
    "Random forest": partial(RandomForestClassifier, random_state=0),
}


def reference_sample(cells):
    """Return the sample that has the most gates, and among those the fullest smallest gate."""
    counts = pd.crosstab(cells["sample"], cells["label"]).drop(columns=UNGATED, errors="ignore")
    merits = pd.DataFrame({"gates": (counts > 0).sum(axis=1), "least": counts.min(axis=1)})
    return merits.sort_values(["gates", "least"], kind="stable").index[-1]


def carry(method, X, labels, known):
    return method().fit(X[known], labels[known]).predict(X[~known])


def study_row(path, with_ungated):
    cells = pd.read_csv(path, dtype={"label": str})
    if not with_ungated:
        cells = cells[cells["label"] != UNGATED]
    X = cells.drop(columns=NOT_MARKERS, errors="ignore").to_numpy(float)
    labels = cells["label"].to_numpy(str)
    known = (cells["sample"] == reference_sample(cells)).to_numpy()
    gates = np.setdiff1d(labels, [UNGATED])
    row = [path.name.split(".")[0], cells["sample"].nunique(), len(gates), f"{known.sum():,}"]
    for method in METHODS.values():
        seconds, predicted = timed(partial(carry, method, X, labels, known))
        f1 = f1_score(labels[~known], predicted, labels=gates, average="macro")
        row.append(f"{f1:.2f}, {seconds:.1f} s")
    return row


def main():
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gates",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    paths = sorted(set(folder.glob("*.csv*")) - {folder / "peers.csv"})
    if not paths:
        parser.error(f"{folder} holds no CSV file")
    athletes = st.datasets.load_ais()
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        METHODS["SkewTClassifier"]().fit(athletes[["BMI", "Bfat"]], athletes["sex"])  # compiles
        for with_ungated, cells in {True: "all cells", False: "the gated cells alone"}.items():
            table(
                f"The gates' mean F1 in the other samples, on {cells}.",
                ["Study", "Samples", "Gates", "Cells learned from", *METHODS],
                (study_row(path, with_ungated) for path in paths),
            )


if __name__ == "__main__":
    main()
